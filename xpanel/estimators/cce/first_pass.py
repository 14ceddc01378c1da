"""The first pass: the sums, period by period, behind the cross-sectional averages."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.calendar import Calendar
from xpanel.data.tile import Tile
from xpanel.engine.sums import add
from xpanel.errors import ModelError
from xpanel.estimators.cce.averaging import Averaging
from xpanel.fitting.row_counts import MIN_UNITS, RowCounts
from xpanel.kernels.extent import Extent
from xpanel.model.sample import Evaluator, Sample


class PeriodSums(NamedTuple):
    """Both (series, period): the series of the estimation sample, then the model's other series."""

    totals: Floats
    counts: Floats


@dataclass(frozen=True)
class CompleteSums:
    """Sums over the units that have every period which any unit has.

    Those periods are known only once all tiles are in, so a tile's sums lapse when another tile
    brings a period that it lacks.
    """

    periods: Mask
    sums: PeriodSums

    def __add__(self, other: "CompleteSums") -> "CompleteSums":
        periods = self.periods | other.periods
        parts = (
            PeriodSums(*np.multiply(p.sums, (p.periods == periods).all())) for p in (self, other)
        )
        return CompleteSums(periods, add(*parts))


class FirstPass(NamedTuple):
    sums: PeriodSums
    complete: CompleteSums | None
    squares: Floats  # per series, the sum of squares
    unit_mean_squares: Floats  # the part of it that the units' own means account for
    counts: RowCounts
    common: list[Extent]  # of each observed factor
    changes: list[Extent]  # of each regressor's change from the period before

    @property
    def averaged(self) -> PeriodSums:
        return self.sums if self.complete is None else self.complete.sums

    @property
    def noise(self) -> Floats:
        """Per series, how far from zero an average can be through rounding alone.

        Float64 sums blur the level in its last digits, and data demeaned in float32 keep
        averages of about 1e-6 of their variation.
        """
        count = np.maximum(self.sums.counts.sum(axis=1), 1)
        within = np.maximum(self.squares - self.unit_mean_squares, 0)
        return 1e-14 * np.sqrt(self.squares / count) + 1e-6 * np.sqrt(within / count)


def averaged_samples(averaging: Averaging, evaluator: Evaluator) -> list[Sample]:
    """The estimation sample, then each other series on its own rows."""
    estimation = evaluator.sample(averaging.in_sample, averaging.rows)
    return [estimation, *(evaluator.sample([series]) for series in averaging.other_series)]


def first_pass_sums(averaging: Averaging, tile: Tile) -> FirstPass:
    evaluator = Evaluator(tile)
    samples = averaged_samples(averaging, evaluator)
    observed = samples[0].observed
    complete = None
    if averaging.average_units == "complete":
        periods = np.logical_or.reduce(observed, axis=1)
        units = np.logical_and.reduce(observed[periods])
        complete = CompleteSums(periods, _period_sums([s.where(units) for s in samples], tile))
    squares, unit_mean_squares = [], []
    for sample in samples:
        lengths = np.maximum(_count(sample.observed, axis=0), 1)
        for values in sample.series:
            unit_sums = np.ones(len(values)) @ values
            squares.append(np.vdot(values, values))
            unit_mean_squares.append(unit_sums @ (unit_sums / lengths))
    return FirstPass(
        _period_sums(samples, tile),
        complete,
        np.array(squares),
        np.array(unit_mean_squares),
        RowCounts.of(observed, evaluator, averaging.formula.dependent),
        [Extent.of(evaluator.values(term.expression)) for term in averaging.common],
        [
            Extent.of_changes(evaluator.values(e, averaging.rows))
            for e in averaging.formula.expressions[1:]
        ],
    )


def _count(observed: Mask, axis: int) -> Floats:
    if observed.all():
        return np.full(observed.shape[1 - axis], float(observed.shape[axis]))
    return observed.sum(axis=axis, dtype=np.int32).astype(np.float64)


def _period_sums(samples: list[Sample], tile: Tile) -> PeriodSums:
    sums = np.zeros((2, sum(len(sample.series) for sample in samples), tile.n_periods))
    rows = iter(sums.swapaxes(0, 1))
    for sample in samples:
        counts = _count(sample.observed, axis=1)
        for values in sample.series:
            next(rows)[:, tile.n_periods - len(counts) :] = values.sum(axis=1), counts
    return PeriodSums(*sums)


def check_first_pass(averaging: Averaging, first_pass: FirstPass, calendar: Calendar) -> None:
    if not first_pass.counts.n_units:
        raise ModelError(
            f"No row has every term of {averaging.formula.text!r}. See ds.panel.describe() for "
            "what is missing, and for the calendar that lags follow."
        )
    if first_pass.counts.n_units < MIN_UNITS:
        raise ModelError(
            f"CCE needs at least {MIN_UNITS} units with usable rows, and the sample has "
            f"{first_pass.counts.n_units}. Check that unit and time name the right columns."
        )
    if not first_pass.averaged.counts[0].any():
        raise ModelError(
            "No unit is observed in every period, so average_units='complete' has nothing to "
            "average. Use average_units='all'."
        )
    for term, extent in zip(averaging.common, first_pass.common, strict=True):
        if (differs := extent.differs_across_units).any():
            raise ModelError(
                f"{term.label!r} is not common to all units: they differ in period "
                f"{calendar.name(int(differs.argmax()))}. List it in extra_averages instead."
            )
    # The projection alone would miss these: on an unbalanced panel the average of a unit's age
    # moves with the mix of units, and what is left of it identifies a meaningless coefficient.
    for term, change in zip(averaging.formula.regressors, first_pass.changes, strict=True):
        if change.is_nonzero and not change.differs_across_units.any():
            raise ModelError(
                f"{term.label!r} is common to all units, up to a constant, so its effect cannot be "
                "told from the factors'. Take it out of the formula; common=[...] or trend=True "
                "controls for it."
            )
