"""A CCE fit on resampled units, with averages of their own."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg.lapack import dpstrf

from xpanel.arrays import Floats, Ints, Mask
from xpanel.data.tile import Tile
from xpanel.engine.resample import Statistic
from xpanel.estimators.cce.averaging import Averaging
from xpanel.estimators.cce.design import CceDesign
from xpanel.estimators.cce.first_pass import FirstPass, PeriodSums, averaged_samples
from xpanel.fitting.estimator import Refit, Solution
from xpanel.fitting.linear.design import Design
from xpanel.fitting.linear.regression import Regression
from xpanel.kernels.moments import n_pairs, pair_index
from xpanel.model.expressions import Expression, split_lag
from xpanel.model.sample import Evaluator, Sample, masked

_MAX_STACKED_SERIES = 96  # longer, and a draw is cheaper as a pass of its own


@dataclass(frozen=True)
class OwnAverages:
    """The full-sample fit, as far as its draws need it."""

    averaging: Averaging
    regression: Regression
    average_noise: Floats
    regressor_noise: list[Floats]  # by projection

    def in_two_passes(self, first_pass: FirstPass) -> Refit:
        """The draw's averages, then its own projection of every unit that it picked."""
        periods = None if first_pass.complete is None else first_pass.complete.periods
        features = partial(_average_features, self.averaging, periods)
        return Refit(Statistic(features), self._after_averages)

    def in_one_pass(self, stack: "Stack") -> Refit:
        return Refit(stack.statistic, partial(self._from_stack, stack))

    def _with_averages(self, sums: PeriodSums) -> Regression:
        design = CceDesign.build(self.averaging, sums, self.average_noise)
        return replace(self.regression, design=design)

    def _after_averages(self, sums: Floats) -> Refit:
        totals, counts = sums.reshape(2, len(self.average_noise), -1)
        return self._with_averages(PeriodSums(totals, counts)).refit(self.regressor_noise)

    def _from_stack(self, stack: "Stack", sums: Floats) -> Solution:
        regression = self._with_averages(stack.period_sums(sums))
        design = regression.design
        features = regression.own_features(design.projections(stack.stand_in_units(sums, design)))
        return regression.solve_draw(self.regressor_noise, features.sum(axis=1))


def _average_features(averaging: Averaging, complete_periods: Mask | None, tile: Tile) -> Floats:
    samples = averaged_samples(averaging, Evaluator(tile))
    if complete_periods is not None:
        complete = np.logical_and.reduce(samples[0].observed[complete_periods])
        samples = [sample.where(complete) for sample in samples]
    return _by_unit(samples, tile)


def _by_unit(samples: list[Sample], tile: Tile) -> Floats:
    """Each unit's part in `PeriodSums`, flattened."""
    series = [(values, sample.observed) for sample in samples for values in sample.series]
    parts = np.zeros((2, len(series), tile.n_periods, tile.n_units))
    for index, (values, observed) in enumerate(series):
        parts[0, index, -len(values) :], parts[1, index, -len(values) :] = values, observed
    return parts.reshape(-1, tile.n_units)


@dataclass(frozen=True)
class Stack:
    """A unit's underlying series end to end, after a one.

    On a balanced panel a pooled estimate depends on the units only through the Gram matrix of
    these stacks, so a whole draw is one weighted sum.
    """

    averaging: Averaging
    design: Design
    n_periods: int  # of the calendar

    @classmethod
    def if_possible(cls, averaging: Averaging, design: Design, n_periods: int) -> "Stack | None":
        stack = cls(averaging, design, n_periods)
        applies = averaging.average_units == "all" and stack.size <= _MAX_STACKED_SERIES
        return stack if applies else None

    @cached_property
    def _periods(self) -> Ints:
        return self.design.rows.start + np.flatnonzero(self.design.active)

    @cached_property
    def _segments(self) -> dict[Expression, Ints]:
        """The periods in which each underlying series is needed."""
        segments: dict[Expression, Ints] = {}
        for series, lag in map(split_lag, self.averaging.in_sample):
            needed = self._periods - lag
            segments[series] = np.union1d(segments.get(series, needed), needed)
        return segments

    @cached_property
    def _places(self) -> Ints:
        """(term, estimation period): where in the stack that value is."""
        lengths = [len(periods) for periods in self._segments.values()]
        starts = dict(zip(self._segments, np.cumsum([1, *lengths]), strict=False))
        return np.array(
            [
                starts[series] + np.searchsorted(self._segments[series], self._periods - lag)
                for series, lag in map(split_lag, self.averaging.in_sample)
            ]
        )

    @property
    def size(self) -> int:
        return 1 + sum(len(periods) for periods in self._segments.values())

    @property
    def statistic(self) -> Statistic:
        return Statistic(self._features, n_paired=self.size)

    def _features(self, tile: Tile) -> Floats:
        evaluator = Evaluator(tile)
        others = _by_unit([evaluator.sample([s]) for s in self.averaging.other_series], tile)
        features = np.empty((len(others) + self.size, tile.n_units))
        features[: len(others)] = others
        stack, offset = features[len(others) :], 1
        stack[0] = 1
        for series, periods in self._segments.items():
            values, segment = evaluator.values(series), stack[offset : offset + len(periods)]
            np.take(values, periods, axis=0, out=segment, mode="clip")
            segment -= values[periods[0]]  # a large level would cancel in the Gram matrix
            offset += len(periods)
        if not (in_sample := ~np.isnan(stack.sum(axis=0))).all():
            stack[:] = masked([stack], in_sample).series[0]
        return features

    def period_sums(self, sums: Floats) -> PeriodSums:
        others, packed = np.split(sums, [len(sums) - n_pairs(self.size)])
        terms = np.zeros((2, len(self._places), self.n_periods))
        terms[0][:, self._periods], terms[1][:, self._periods] = packed[self._places], packed[0]
        return PeriodSums(*np.hstack([terms, others.reshape(2, -1, self.n_periods)]))

    def stand_in_units(self, sums: Floats, design: Design) -> Sample:
        """A few made-up units with the draw's Gram matrix, to run the usual projection on."""
        gram = sums[len(sums) - n_pairs(self.size) :][pair_index(self.size)]
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        factor, order, rank, _ = dpstrf(gram / np.outer(scale, scale))
        stacks = np.empty((self.size, rank))
        stacks[order - 1] = np.triu(factor[:rank]).T
        places = self._places[: len(design.formula.terms)]
        series = np.zeros((len(places), self.n_periods, rank))
        series[:, self._periods] = (stacks * scale[:, np.newaxis])[places]
        observed = design.active[:, np.newaxis]
        return Sample(list(series[:, design.rows] * observed), observed)
