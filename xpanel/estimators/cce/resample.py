"""A CCE fit on resampled units, with averages of their own."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg.lapack import dpstrf

from xpanel.arrays import Floats, Ints
from xpanel.data.tile import Tile
from xpanel.engine.resample import Statistic
from xpanel.estimators.cce.bias_corrected import BiasCorrected
from xpanel.estimators.cce.design import Blueprint
from xpanel.estimators.cce.first_pass import Sums, packed_sums
from xpanel.estimators.cce.members import ONE_GROUP
from xpanel.estimators.cce.schemes import All, Entries, Scheme
from xpanel.estimators.cce.shared_draws import pooled_features, sums_of_averages
from xpanel.estimators.cce.sums import by_column
from xpanel.fitting.estimator import Refit, Solution
from xpanel.fitting.linear.design import Design
from xpanel.fitting.linear.pooled import Pooled
from xpanel.fitting.linear.regression import Regression
from xpanel.kernels.groups import KeyedSums
from xpanel.kernels.moments import n_pairs, pair_index
from xpanel.model.expressions import Expression, split_lag
from xpanel.model.sample import Evaluator, Sample, masked

_MAX_STACKED_SERIES = 96  # longer, and a draw is cheaper as a pass of its own


@dataclass(frozen=True)
class OwnAverages:
    """The full-sample fit, as far as its draws need it."""

    blueprint: Blueprint
    regression: Regression
    regressor_noise: list[Floats]  # by projection

    def in_two_passes(self, n_groups: int) -> Refit:
        """The draw's averages, then its own projection of every unit that it picked."""
        scheme = self.blueprint.scheme
        if isinstance(scheme, All) and not scheme.averaging.groups:
            return Refit(Statistic(partial(_entries, scheme)), self._after_entries)
        size, jointly = n_groups * scheme.n_sums, partial(sums_of_averages, scheme)
        statistic = Statistic(partial(packed_sums, scheme), size=size, jointly=jointly)
        return Refit(statistic, self._after_packed)  # type: ignore[arg-type]

    def in_one_pass(self, stack: "Stack") -> Refit:
        return Refit(stack.statistic, partial(self._from_stack, stack))

    def _with_averages(self, sums: Sums) -> Regression:
        return replace(self.regression, design=self.blueprint.build(sums)[0])

    def _after_entries(self, sums: Floats) -> Refit:
        own = _of_one_group(sums.reshape(-1, self.blueprint.scheme.n_periods))
        return self._second_pass(own)

    def _after_packed(self, packed: KeyedSums) -> Refit:
        sums = Sums.unpacked(self.blueprint.scheme, packed.keys, packed.sums)
        return self._second_pass(sums)

    def _second_pass(self, sums: Sums) -> Refit:
        regression = self._with_averages(sums)
        statistic, solve = regression.refit(self.regressor_noise)
        if self.shares_work:
            jointly = partial(pooled_features, self.regression)
            statistic = replace(statistic, jointly=jointly, given=regression.design)
        return Refit(statistic, solve)

    @property
    def shares_work(self) -> bool:
        own = self.regression
        is_plain = own.design.correction is None and not own.centres_on_mean
        return type(own) in (Pooled, BiasCorrected) and is_plain

    def _from_stack(self, stack: "Stack", sums: Floats) -> Solution:
        regression = self._with_averages(_of_one_group(stack.period_sums(sums)))
        design = regression.design
        features = regression.own_features(design.projections(stack.stand_in_units(sums, design)))
        return regression.solve_draw(self.regressor_noise, features.sum(axis=1))


def _entries(scheme: Scheme, tile: Tile) -> Floats:
    members = scheme.averaging.members(tile)
    return by_column(scheme.entries(members, scheme.samples(members)), scheme.n_periods)


def _of_one_group(sums: Floats) -> Sums:
    return Sums(ONE_GROUP, sums[np.newaxis], sums[:1] > 0)


@dataclass(frozen=True)
class Stack:
    """A unit's underlying series end to end, after a one.

    On a balanced panel a pooled estimate depends on the units only through the Gram matrix of
    these stacks, so a whole draw is one weighted sum.
    """

    scheme: Scheme
    design: Design

    @classmethod
    def if_possible(cls, scheme: Scheme, design: Design) -> "Stack | None":
        stack, averaging = cls(scheme, design), scheme.averaging
        is_plain = averaging.average_units == "all" and not averaging.condition
        return stack if is_plain and stack.size <= _MAX_STACKED_SERIES else None

    @cached_property
    def _periods(self) -> Ints:
        return self.design.rows.start + np.flatnonzero(self.design.active)

    @cached_property
    def _segments(self) -> dict[Expression, Ints]:
        """The periods in which each underlying series is needed."""
        segments: dict[Expression, Ints] = {}
        for series, lag in map(split_lag, self.scheme.averaging.in_sample):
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
                for series, lag in map(split_lag, self.scheme.averaging.in_sample)
            ]
        )

    @property
    def size(self) -> int:
        return 1 + sum(len(periods) for periods in self._segments.values())

    @property
    def statistic(self) -> Statistic:
        return Statistic(self._features, n_paired=self.size)

    def _features(self, tile: Tile) -> Floats:
        evaluator, others = Evaluator(tile), self._others(tile)
        features = np.empty((len(others) + self.size, tile.n_units))
        features[: len(others)] = others
        stack, offset = features[len(others) :], 1
        stack[0] = 1
        for series, periods in self._segments.items():
            values, segment = evaluator.values(series), stack[offset : offset + len(periods)]
            np.take(values, periods, axis=0, out=segment, mode="clip")
            segment -= values[periods[0]]  # a large level would cancel in the Gram matrix
            offset += len(periods)
        in_sample = ~np.isnan(stack.sum(axis=0))
        if tile.kept is not None:
            in_sample &= tile.kept[self._periods].all(axis=0)
        if not in_sample.all():
            stack[:] = masked([stack], in_sample).series[0]
        if tile.weights is not None:
            stack *= np.sqrt(tile.weights[self._periods[0] if len(tile.weights) > 1 else 0])
        return features

    def _others(self, tile: Tile) -> Floats:
        """The entries of the series that are not the estimation sample's."""
        scheme = self.scheme
        if not scheme.averaging.other_series:
            return np.empty((0, tile.n_units))
        members = scheme.averaging.members(tile)
        samples, weights, _ = scheme.entries(members, scheme.samples(members))
        return by_column(Entries(samples[1:], weights[1:]), scheme.n_periods)

    def period_sums(self, sums: Floats) -> Floats:
        others, packed = np.split(sums, [len(sums) - n_pairs(self.size)])
        places = self._places[self.scheme.averaging.own_series]
        own = np.zeros((1 + len(places), self.scheme.n_periods))
        own[0, self._periods], own[1:, self._periods] = packed[0], packed[places]
        return np.vstack([own, others.reshape(-1, self.scheme.n_periods)])

    def stand_in_units(self, sums: Floats, design: Design) -> Sample:
        """A few made-up units with the draw's Gram matrix, to run the usual projection on."""
        gram = sums[len(sums) - n_pairs(self.size) :][pair_index(self.size)]
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        factor, order, rank, _ = dpstrf(gram / np.outer(scale, scale))
        stacks = np.empty((self.size, rank))
        stacks[order - 1] = np.triu(factor[:rank]).T
        places = self._places[: len(design.formula.terms)]
        series = np.zeros((len(places), self.scheme.n_periods, rank))
        series[:, self._periods] = (stacks * scale[:, np.newaxis])[places]
        observed = design.active[:, np.newaxis]
        return Sample(list(series[:, design.rows] * observed), observed)
