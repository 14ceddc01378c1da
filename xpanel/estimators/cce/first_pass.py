"""The first pass: the sums behind the cross-sectional averages, and what checks the sample."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from xpanel.arrays import AnyArray, Floats, Keys, Mask
from xpanel.data.calendar import Calendar
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.errors import ModelError
from xpanel.estimators.cce import reforms
from xpanel.estimators.cce.averaging import Averaging
from xpanel.estimators.cce.composition import bearable_variance, moved_series, turnover_sums
from xpanel.estimators.cce.members import Members
from xpanel.estimators.cce.schemes import MAX_SUMS, Entries, Presence, Scheme
from xpanel.estimators.cce.sums import Adder, adder_for
from xpanel.fitting.groupings import unlabelled
from xpanel.fitting.row_counts import MIN_UNITS, RowCounts
from xpanel.fitting.sampling import unit_weights
from xpanel.kernels.extent import Extent
from xpanel.kernels.groups import KeyedSums, row_counts
from xpanel.model.sample import Evaluator, Sample

Further: TypeAlias = Callable[[Averaging, Tile], Any]  # more sums for the same pass

_GLANCE_UNITS = 32
_MOST_WIDTH = 100  # this pass holds the series, but not their products


class Sums(NamedTuple):
    """All that the averages follow from, in the sample or in a bootstrap draw."""

    keys: Keys  # of the groups, sorted
    sums: Floats  # (group, row, place)
    present: Mask  # (group, period): whether there is anyone to average

    @classmethod
    def unpacked(cls, scheme: Scheme, keys: Keys, packed: Floats) -> "Sums":
        sums, eligible = np.split(packed, [scheme.n_sums], axis=1)
        return cls(keys, sums.reshape(len(keys), -1, scheme.n_places), eligible > 0)


class FirstPass(NamedTuple):
    packed: KeyedSums  # `Sums`
    sizes: KeyedSums | None  # with weights: counts and squared weights, as a row of the sums each
    turnover: KeyedSums | None
    squares: Floats  # per series, the number of rows, the sum of squares and its part in unit means
    counts: RowCounts
    n_unlabelled: int  # rows that have the outcome but no group
    n_varying: int  # tiles in which some unit's weight varies
    not_dummies: Floats  # per regressor, positive if it has other values than 0 and 1
    switches: Floats
    common: list[Extent]  # of each observed factor
    changes: list[Extent]  # of each regressor's change from the period before
    further: Any = None

    def sums(self, scheme: Scheme) -> Sums:
        return Sums.unpacked(scheme, self.packed.keys, self.packed.sums)

    @property
    def _within(self) -> Floats:
        """Per series, the variance around the unit means."""
        count, squares, of_means = self.squares.T
        return np.maximum(squares - of_means, 0) / np.maximum(count, 1)

    @property
    def noise(self) -> Floats:
        """Per series, how far from zero an average can be through rounding alone."""
        count, squares, _ = self.squares.T
        return rounding_of_averages(squares / np.maximum(count, 1), self._within)

    def moved(self, scheme: Scheme) -> list[str]:
        """The averages that entry and exit move."""
        if self.turnover is None or self.turnover.is_merged:
            return []
        sums = self.sums(scheme).sums[np.searchsorted(self.packed.keys, self.turnover.keys)]
        totals, counts = scheme.split(sums)
        turnover = self.turnover.sums.reshape(*totals.shape[:2], -1, 2, scheme.n_periods)
        bearable = bearable_variance(self._within, self.counts.n_units, len(self.turnover))
        moved = moved_series(turnover, totals, counts, bearable)
        labels = {column.series: column.label for column in reversed(scheme.averaging.columns)}
        return [labels[series] for series in moved if series in labels]


def rounding_of_averages(mean_square: AnyArray, variance: AnyArray) -> AnyArray:
    """Float64 sums blur the level in its last digits, and data demeaned in float32 keep averages
    of about 1e-6 of their variation.
    """
    return 1e-14 * np.sqrt(mean_square) + 1e-6 * np.sqrt(variance)


def take_first_pass(
    source: Source, averaging: Averaging, further: Further | None = None
) -> tuple[Scheme, FirstPass]:
    """One pass, or more if "auto" lags or a gap that all units have were not as it assumed."""
    n_periods = len(source.panel.calendar)

    def take(scheme: Scheme) -> tuple[Scheme, FirstPass]:
        scheme.check_size(1)
        width = max(len(scheme.averaging.in_sample), len(scheme.averaging.columns)) ** 2
        sums = partial(_first_pass, scheme, further)
        found = source.reduce(sums, "Cross-sectional averages", min(width, _MOST_WIDTH))
        scheme.check_size(len(found.packed) + found.packed.is_merged)
        return scheme, found

    guess = averaging.with_lags_for(max(n_periods - averaging.rows.start, 1))
    scheme, found = take(Scheme.of(guess, n_periods))
    settled = averaging.with_lags_for(max(found.counts.n_periods, 1))
    if settled.average_lags != guess.average_lags:
        scheme = Scheme.of(settled, n_periods)
        if further or settled.average_units not in ("all", "complete"):
            scheme, found = take(scheme)
    sums = found.sums(scheme)
    informed = scheme.knowing(Presence(sums.keys, sums.present))
    return take(informed) if informed else (scheme, found)


def packed_sums(scheme: Scheme, tile: Tile) -> KeyedSums:
    members = scheme.averaging.members(tile)
    samples = scheme.samples(members)
    return _packed(scheme, members, samples, scheme.entries(members, samples))[0]


def _packed(
    scheme: Scheme, members: Members, samples: list[Sample], entries: Entries
) -> tuple[KeyedSums, Adder]:
    keys, groups = members.keys, members.groups
    scheme.check_size(len(keys))
    observed, adder = samples[0].observed, adder_for(entries, groups, len(keys), scheme.n_places)
    eligible = Adder(groups, len(keys), scheme.n_periods, len(observed)).total(observed, None)
    sums = np.hstack([adder.sums(entries).reshape(len(keys), scheme.n_sums), eligible])
    return KeyedSums.of(keys, sums, MAX_SUMS // scheme.n_sums), adder


def _first_pass(scheme: Scheme, further: Further | None, tile: Tile) -> FirstPass:
    averaging = scheme.averaging
    members = averaging.members(tile)
    evaluator, keys, formula = Evaluator(members.tile), members.keys, averaging.formula
    estimation = evaluator.sample(averaging.in_sample, averaging.rows)
    samples = scheme.samples(members, estimation)
    entries = scheme.entries(members, samples)
    packed, adder = _packed(scheme, members, samples, entries)

    sizes, turnover, n_varying = None, None, 0
    if tile.weights is not None:
        observed, weights = entries.samples[0].observed, entries.weights[0]
        powers = [adder.total(observed, w) for w in (None, np.square(weights))]  # type: ignore[arg-type]
        sizes = KeyedSums.of(keys, np.hstack(powers), packed.most)
        by_unit = members.by_unit(estimation.observed)
        n_varying = int(unit_weights(tile.weights, averaging.rows, by_unit)[1] is not None)
    is_full = all(sample.observed.all() for sample in samples)
    if averaging.average_units == "all" and averaging.columns and len(keys) and not is_full:
        own = turnover_sums(entries, members.groups, len(keys), scheme.n_periods)
        turnover = KeyedSums.of(keys, own.reshape(len(keys), -1), max(MAX_SUMS // own[0].size, 1))

    counts = RowCounts.of(estimation.observed, evaluator, formula.dependent)
    n_unlabelled = 0
    if averaging.groups:
        n_units = np.count_nonzero(members.by_unit(estimation.observed.any(axis=0)))
        counts = counts._replace(n_units=int(n_units))
        has = ~np.isnan(evaluator.values(formula.dependent.expression)[:, : tile.n_units])
        lacks = has & unlabelled(tile, averaging.groups)
        n_unlabelled = int(np.count_nonzero(lacks if tile.kept is None else lacks & tile.kept))
    wider = Evaluator(averaging.reaching_back(members.tile))
    kept = None if members.tile.kept is None else members.tile.kept[averaging.rows]
    is_dummy = [_is_dummy(values) for values in estimation.series[1 : len(formula.terms)]]
    return FirstPass(
        packed,
        sizes,
        turnover,
        np.array([row for sample in samples for row in _squares(sample)]).reshape(-1, 3),
        counts,
        n_unlabelled,
        n_varying,
        1.0 - np.array(is_dummy),
        reforms.switches(averaging, estimation, is_dummy),
        [Extent.of(wider.kept_values(series)) for _, series, _ in averaging.common_columns],
        [
            Extent.of_changes(evaluator.values(e, averaging.rows), kept)
            for e in formula.expressions[1:]
        ],
        further and further(averaging, tile),
    )


def _squares(sample: Sample) -> list[tuple[Any, Any, Any]]:
    observed = sample.observed
    lengths = np.full(1, len(observed)) if observed.all() else row_counts(observed)
    count, shares = np.count_nonzero(observed), 1 / np.maximum(lengths, 1)
    sums = (np.ones(len(values)) @ values for values in sample.series)
    return [
        (count, np.vdot(v, v), s @ (s * shares)) for v, s in zip(sample.series, sums, strict=True)
    ]


def _is_dummy(values: Floats) -> bool:
    return all((part * part == part).all() for part in (values[:, :_GLANCE_UNITS], values))


def check_first_pass(scheme: Scheme, first_pass: FirstPass, calendar: Calendar) -> None:
    averaging, sums = scheme.averaging, first_pass.sums(scheme)
    if not first_pass.counts.n_units:
        and_group = f" and a value of {':'.join(averaging.groups)!r}" if averaging.groups else ""
        raise ModelError(
            f"No row has every term of {averaging.formula.text!r}{and_group}. See "
            "ds.panel.describe() for what is missing, and for the calendar that lags follow."
        )
    if first_pass.counts.n_units < MIN_UNITS:
        raise ModelError(
            f"CCE needs at least {MIN_UNITS} units with usable rows, and the sample has "
            f"{first_pass.counts.n_units}. Check that unit and time name the right columns."
        )
    if averaging.condition and not sums.present.any():
        raise ModelError(
            f"No usable row meets average_where={averaging.condition.label!r}, so there is "
            "nothing to average. Check the condition."
        )
    if not sums.sums[:, 0].any():
        lack = {
            "complete": "No unit is observed in every period",
            "spanning": "No unit has all that is averaged, without a gap",
        }.get(averaging.average_units, "No unit has all that is averaged in two periods in a row")
        raise ModelError(
            f"{lack}, so average_units={averaging.average_units!r} has nothing to average. Use "
            "average_units='all'."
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
