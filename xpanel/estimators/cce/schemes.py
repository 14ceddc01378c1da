"""The choices of `average_units`: which sums each takes, and how averages follow from those.

A group's sums are (row, place). Each sample has a row that adds up weights, and then one for each
of its series. A cell is a group, or for spanning averages a group's units with the same first and
last period: all who share a set of averages.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xpanel.arrays import AnyArray, Floats, Ints, Keys, Mask
from xpanel.errors import ModelError
from xpanel.estimators.cce.averaging import Averaging
from xpanel.estimators.cce.members import Members
from xpanel.fitting.sampling import unit_weights
from xpanel.kernels.groups import first_rows, last_rows
from xpanel.model.expressions import longest_lag
from xpanel.model.sample import Evaluator, Sample, masked
from xpanel.model.series import lagged

MAX_SUMS = 4_000_000


class Presence(NamedTuple):
    """The periods in which each group has anyone to average."""

    keys: Keys
    periods: Mask  # (group, period)


class Entries(NamedTuple):
    """What the columns of a tile add to the sums. Arrays end with the calendar's last period."""

    samples: list[Sample]
    weights: list[Floats | None]  # for each sample, (period or 1, column)
    places: Ints | None = None  # (period, column), unless a period is its own place

    def rows(self) -> Iterator[tuple[AnyArray, Floats | None]]:
        for sample, weights in zip(self.samples, self.weights, strict=True):
            for values in (sample.observed, *sample.series):
                yield values, weights


@dataclass(frozen=True)
class Scheme(ABC):
    averaging: Averaging
    n_periods: int
    presence: Presence | None = None  # None until the data show that it matters

    @staticmethod
    def of(averaging: Averaging, n_periods: int) -> "Scheme":
        kinds = {"all": All, "complete": Complete, "chained": Chained, "spanning": Spanning}
        return kinds[averaging.average_units](averaging, n_periods)  # type: ignore[abstract]

    @property
    @abstractmethod
    def lengths(self) -> list[int]:
        """How many series each sample has."""

    @property
    @abstractmethod
    def sources(self) -> list[int]:
        """For each averaged column, the series that it comes from."""

    @abstractmethod
    def samples(self, members: Members, estimation: Sample | None = None) -> list[Sample]:
        """The series, on the rows that may be averaged. `estimation` saves making it again."""

    @abstractmethod
    def entries(self, members: Members, samples: list[Sample]) -> Entries: ...

    @abstractmethod
    def _columns(self, means: Floats) -> Floats:
        """From (group, series, place) to (cell, column, period). It is linear."""

    @abstractmethod
    def _columns_back(self, slopes: Floats) -> Floats:
        """The transpose of `_columns`."""

    @property
    def n_places(self) -> int:
        return self.n_periods

    @property
    def n_sums(self) -> int:
        return (len(self.lengths) + sum(self.lengths)) * self.n_places

    @property
    def spans(self) -> Ints | None:
        """A unit's cell within its group by its first and last period, if a group has several."""
        return None

    def check_size(self, n_groups: int) -> None:
        if n_groups * self.n_sums <= MAX_SUMS:
            return
        cures = ["average_units='chained'"] * isinstance(self, Spanning)
        cures += ["fewer groups in averages_by"] * bool(self.averaging.groups)
        raise ModelError(
            f"These averages need over {MAX_SUMS:,} sums, {self.n_sums:,} for each group. Use "
            f"{' or '.join(cures) or 'fewer averages'}."
        )

    def knowing(self, presence: Presence) -> "Scheme | None":
        """The scheme for another pass, if these periods are not those that this one assumed."""
        periods = presence.periods
        within = (
            np.maximum.accumulate(periods, 1) & np.maximum.accumulate(periods[:, ::-1], 1)[:, ::-1]
        )
        return replace(self, presence=presence) if (within != periods).any() else None

    def pooled(self, sums: Floats) -> Floats:
        """The sums behind the averages at each place."""
        return sums

    def _pooled_back(self, slopes: Floats) -> Floats:
        return slopes

    def sizes(self, counts: Floats) -> Floats:
        """From a row of the sums, (group, place), to its pooled values by (cell, period)."""
        return counts

    def reach(self, sums: Floats, present: Mask) -> Ints | None:
        """(group, first period): the last period to which a unit's averages can go on."""
        return None

    def averages(self, sums: Floats, present: Mask) -> Floats:
        """(cell, column, period), NaN where there is none."""
        totals, counts = self.split(self.pooled(sums))
        return self._columns(totals / np.where(counts > 0, counts, np.nan))

    def sums_back(self, slopes: Floats, sums: Floats) -> Floats:
        """From the slopes of something in the `averages` to its slopes in the `sums`."""
        totals, counts = self.split(self.pooled(sums))
        counts = np.where(counts > 0, counts, np.inf)
        in_totals = self._columns_back(slopes) / counts
        in_counts, ends = -in_totals * totals / counts, np.cumsum(self.lengths)[:-1]
        samples = zip(np.split(in_counts, ends, 1), np.split(in_totals, ends, 1), strict=True)
        rows = [part for own, series in samples for part in (own.sum(1, keepdims=True), series)]
        return self._pooled_back(np.hstack(rows))

    def split(self, sums: Floats) -> tuple[Floats, Floats]:
        """Each series' totals, and the weights that they are over."""
        firsts = np.cumsum([0, *self.lengths[:-1]]) + np.arange(len(self.lengths))
        return np.delete(sums, firsts, axis=1), sums[:, np.repeat(firsts, self.lengths)]

    def _eligible(self, evaluator: Evaluator, sample: Sample) -> Sample:
        if self.averaging.condition is None:
            return sample
        holds = evaluator.holds(self.averaging.condition.expression)
        return sample.where(holds[self.n_periods - len(sample.observed) :])

    def _present(self, members: Members, n_rows: int) -> Mask:
        """(period, column or 1): whether the column's group has anyone to average."""
        if self.presence is None:
            return np.ones((n_rows, 1), bool)
        places = members.places_in(self.presence.keys)
        return self.presence.periods[:, self.n_periods - n_rows :].T[
            :, [0] if places is None else places
        ]


class All(Scheme):
    """Each period's average is over whoever is there, and a lagged average is an earlier one."""

    @property
    def lengths(self) -> list[int]:
        return [len(self.averaging.own_series), *[1] * len(self.averaging.other_series)]

    @property
    def sources(self) -> list[int]:
        return [column.series for column in self.averaging.columns]

    def samples(self, members: Members, estimation: Sample | None = None) -> list[Sample]:
        averaging, evaluator = self.averaging, Evaluator(members.tile)
        series, observed = estimation or evaluator.sample(averaging.in_sample, averaging.rows)
        own = Sample([series[place] for place in averaging.own_series], observed)
        wider = Evaluator(averaging.reaching_back(members.tile))
        others = [self._eligible(wider, wider.sample([s])) for s in averaging.other_series]
        return [self._eligible(evaluator, own), *others]

    def entries(self, members: Members, samples: list[Sample]) -> Entries:
        own, others = members.tile.weights, self.averaging.reaching_back(members.tile).weights
        if own is not None and len(own) > 1:
            own = own[self.averaging.rows]
        return Entries(samples, [own, *[others] * (len(samples) - 1)])

    def knowing(self, presence: Presence) -> Scheme | None:
        return None

    def _columns(self, means: Floats) -> Floats:
        columns = np.empty((len(means), len(self.sources), self.n_periods))
        for index, column in enumerate(self.averaging.columns):
            columns[:, index] = lagged(means[:, column.series].T, column.lag, np.nan).T
        return columns

    def _columns_back(self, slopes: Floats) -> Floats:
        back = np.zeros((len(slopes), sum(self.lengths), self.n_periods))
        for index, column in enumerate(self.averaging.columns):
            back[:, column.series] += lagged(slopes[:, index].T, -column.lag, 0).T
        return back


class Complete(All):
    """Over the units that have every period which any unit of their group has."""

    def entries(self, members: Members, samples: list[Sample]) -> Entries:
        observed = samples[0].observed
        complete = np.logical_and.reduce(observed | ~self._present(members, len(observed)))
        return super().entries(members, [sample.where(complete) for sample in samples])

    def knowing(self, presence: Presence) -> Scheme | None:
        is_full = presence.periods[:, self.averaging.rows].all()
        return None if is_full else replace(self, presence=presence)


class _SameUnits(Scheme):
    """All columns are over the same units, so a lagged average is the average of their lags."""

    @property
    def lengths(self) -> list[int]:
        return [len(self.averaging.columns)]

    @property
    def sources(self) -> list[int]:
        return list(range(len(self.averaging.columns)))

    @cached_property
    def start(self) -> int:
        expressions = (*self.averaging.in_sample, *(c.expression for c in self.averaging.columns))
        return min(longest_lag(*expressions), self.n_periods - 1)

    def samples(self, members: Members, estimation: Sample | None = None) -> list[Sample]:
        averaged = [column.expression for column in self.averaging.columns]
        needed = list(dict.fromkeys([*self.averaging.in_sample, *averaged]))
        evaluator = Evaluator(members.tile)
        if estimation is None or len(needed) > len(estimation.series):
            estimation = evaluator.sample(needed, slice(self.start, None))
        series = [estimation.series[needed.index(expression)] for expression in averaged]
        return [self._eligible(evaluator, Sample(series, estimation.observed))]

    def _weights(self, members: Members, observed: Mask) -> list[Floats | None]:
        """A unit keeps its first weight, since a change of weights would move the averages."""
        if members.tile.weights is None:
            return [None]
        first, _ = unit_weights(members.tile.weights, slice(self.start, None), observed)
        return [first[np.newaxis]]


class Chained(_SameUnits):
    """The sum of the mean changes of the units that are there in one period and the one before."""

    def entries(self, members: Members, samples: list[Sample]) -> Entries:
        ((series, observed),) = samples
        present, rows = self._present(members, len(observed)), np.arange(len(observed))[:, None]
        latest = np.maximum.accumulate(present * rows)[:-1]  # a gap that all have is stepped over

        def before(values: np.ndarray) -> np.ndarray:
            return values[:-1] if self.presence is None else np.take_along_axis(values, latest, 0)

        changes = masked([v[1:] - before(v) for v in series], observed[1:] & before(observed))
        return Entries([changes], self._weights(members, observed))

    def sizes(self, counts: Floats) -> Floats:
        return np.where(counts > 0, counts, lagged(counts.T, -1, 0).T)

    def reach(self, sums: Floats, present: Mask) -> Ints | None:
        periods = np.arange(self.n_periods)
        breaks = np.where(present & (sums[:, 0] <= 0), periods, self.n_periods)
        following = np.minimum.accumulate(lagged(breaks.T, -1, self.n_periods)[::-1])[::-1]
        return following.T - 1

    def averages(self, sums: Floats, present: Mask) -> Floats:
        return np.where(present[:, np.newaxis], super().averages(sums, present), np.nan)

    def _columns(self, means: Floats) -> Floats:
        return np.nancumsum(means, axis=2)

    def _columns_back(self, slopes: Floats) -> Floats:
        return np.cumsum(slopes[..., ::-1], axis=2)[..., ::-1]


class Spanning(_SameUnits):
    """A unit's averages are over all who have no gap and are there for as long as it is.

    For each period, the places form a table by the first period, which is no later, and the last.
    """

    @property
    def _n_rows(self) -> int:
        return self.n_periods - self.start

    @property
    def n_places(self) -> int:
        return self._n_rows * (self._n_rows + 1) * (self._n_rows + 2) // 6

    @cached_property
    def spans(self) -> Ints:
        spans = np.zeros((self.n_periods,) * 2, np.int64)
        upper = np.triu_indices(self._n_rows)
        spans[self.start :, self.start :][upper] = np.arange(len(upper[0]))
        return spans

    @cached_property
    def _places(self) -> Ints:
        """(period, cell), or -1 for a period outside the cell's."""
        size, (first, last) = self._n_rows, np.triu_indices(self._n_rows)
        rows = np.arange(size)[:, np.newaxis]
        areas = (rows + 1) * (size - rows)
        places = np.cumsum(areas, axis=0) - areas + first * (size - rows) + last - rows
        return np.where((first <= rows) & (rows <= last), places, -1)

    def entries(self, members: Members, samples: list[Sample]) -> Entries:
        observed = samples[0].observed
        first, last = first_rows(observed), last_rows(observed)
        places = self._places.take(self.spans[self.start + first, self.start + last], axis=1)
        gaps = (places >= 0) & ~observed
        if self.presence is not None:
            gaps &= self._present(members, len(observed))
        whole = samples[0].where(~np.logical_or.reduce(gaps))
        return Entries([whole], self._weights(members, observed), np.maximum(places, 0))

    def pooled(self, sums: Floats) -> Floats:
        return self._cumulated(sums, 1)

    def _pooled_back(self, slopes: Floats) -> Floats:
        return self._cumulated(slopes, -1)

    def _cumulated(self, sums: Floats, step: int) -> Floats:
        """With a step of one, over earlier first periods and later last ones."""
        pooled, offset, order = (
            sums.copy(),
            0,
            (..., slice(None, None, step), slice(None, None, -step)),
        )
        for row in range(self._n_rows):
            shape = (row + 1, self._n_rows - row)
            own = slice(offset, offset := offset + shape[0] * shape[1])
            table = sums[..., own].reshape(*sums.shape[:-1], *shape)[order]
            pooled[..., own] = table.cumsum(-2).cumsum(-1)[order].reshape(*sums.shape[:-1], -1)
        return pooled

    def sizes(self, counts: Floats) -> Floats:
        return np.nan_to_num(self._columns(self.pooled(counts[:, np.newaxis]))[:, 0])

    def reach(self, sums: Floats, present: Mask) -> Ints | None:
        served = self.sizes(sums[:, 0]).any(axis=1).reshape(len(sums), -1)[:, self.spans]
        return (np.triu(served) * np.arange(1, self.n_periods + 1)).max(axis=2) - 1

    def _columns(self, means: Floats) -> Floats:
        places = np.pad(self._places, [(self.start, 0), (0, 0)], constant_values=-1).T
        padded = np.pad(means, [(0, 0), (0, 0), (0, 1)], constant_values=np.nan)
        return padded[..., places].swapaxes(1, 2).reshape(-1, means.shape[1], self.n_periods)

    def _columns_back(self, slopes: Floats) -> Floats:
        rows, cells = np.nonzero(self._places >= 0)
        by_group = slopes.reshape(-1, self._places.shape[1], *slopes.shape[1:]).swapaxes(1, 2)
        back = np.empty((*by_group.shape[:2], self.n_places))
        back[..., self._places[rows, cells]] = by_group[..., cells, self.start + rows]
        return back
