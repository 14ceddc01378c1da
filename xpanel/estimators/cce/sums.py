"""Adding a tile's entries into the sums behind the averages, and the reverse."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xpanel.arrays import Floats, Ints, Mask
from xpanel.estimators.cce.schemes import Entries


@dataclass(frozen=True)
class Adder:
    groups: Ints | None  # each column's, unless all are one; a column in none has no entry
    n_groups: int
    n_places: int
    n_rows: int  # of the longest entries
    places: Ints | None = None

    @cached_property
    def _index(self) -> Ints | None:
        """(period, column): where each entry goes in a row of the sums of all groups."""
        if self.groups is None:
            return self.places
        periods = np.arange(self.n_places - self.n_rows, self.n_places)[:, np.newaxis]
        offsets = np.maximum(self.groups, 0) * self.n_places
        return offsets + (periods if self.places is None else self.places)

    def total(self, values: Floats | Mask, weights: Floats | None) -> Floats:
        """(group, place) of (period, column)."""
        if self._index is not None:
            index = self._index[self.n_rows - len(values) :].ravel()
            return self._binned(index, (values if weights is None else values * weights).ravel())
        sums = np.zeros((1, self.n_places))
        own = sums[0, self.n_places - len(values) :]
        if weights is not None:
            own[:] = values @ weights[0] if len(weights) == 1 else np.vecdot(values, weights)
        elif values.dtype == bool:
            own[:] = [np.count_nonzero(row) for row in values]
        else:
            own[:] = values.sum(axis=1)
        return sums

    def sums(self, entries: Entries) -> Floats:
        """(group, row, place)."""
        if self._index is None:
            return np.stack([self.total(*row) for row in entries.rows()], axis=1)
        sums = []
        for (series, observed), weights in zip(entries.samples, entries.weights, strict=True):
            cells = np.flatnonzero(observed)  # in a register, most others are empty
            index = self._index[self.n_rows - len(observed) :].take(cells)
            own = None if weights is None else np.broadcast_to(weights, observed.shape).take(cells)
            sums.append(self._binned(index, own))
            for values in series:
                taken = values.take(cells)
                sums.append(self._binned(index, taken if own is None else taken * own))
        return np.stack(sums, axis=1)

    def _binned(self, index: Ints, values: Floats | Mask | None) -> Floats:
        size = self.n_groups * self.n_places
        sums = np.asarray(np.bincount(index, values, size)[:size], np.float64)
        return sums.reshape(self.n_groups, self.n_places)

    def by_draw(self, values: Floats | Mask, weights: Floats | None, counts: Floats) -> Floats:
        """`total` for (column, draw) counts: (group, place, draw)."""
        from scipy.sparse import csc_array  # slow to import

        index = self._index
        if index is None:
            index = np.arange(self.n_places - self.n_rows, self.n_places)[:, np.newaxis]
        index = np.broadcast_to(index[self.n_rows - len(values) :], values.shape).T
        weighted = (values if weights is None else values * weights).T
        counted = weighted != 0
        ends = np.append(0, np.cumsum(np.count_nonzero(counted, axis=1)))
        shape = (self.n_groups * self.n_places, len(counts))
        matrix = csc_array((weighted[counted], index[counted], ends), shape, np.float64)
        return (matrix @ counts).reshape(self.n_groups, self.n_places, counts.shape[1])

    def effects(self, entries: Entries, slopes: Floats) -> Floats:
        """(k, column): what each column's entries add to k things with these slopes in the sums.

        `slopes` is (row, k, group and place).
        """
        effects = np.zeros((slopes.shape[1], entries.samples[0].observed.shape[1]))
        for (values, weights), own in zip(entries.rows(), slopes, strict=True):
            weighted = values if weights is None else values * weights
            if self._index is None:
                effects += own[:, self.n_places - len(values) :] @ weighted
                continue
            index = self._index[self.n_rows - len(values) :]
            for effect, row in zip(effects, own, strict=True):
                effect += np.einsum("tn,tn->n", row.take(index), weighted)
        return effects


def by_column(entries: Entries, n_places: int) -> Floats:
    """(sum, column): each column's own part in the sums of a scheme whose places are periods."""
    rows = list(entries.rows())
    parts = np.zeros((len(rows), n_places, rows[0][0].shape[1]))
    for part, (values, weights) in zip(parts, rows, strict=True):
        part[n_places - len(values) :] = values if weights is None else values * weights
    return parts.reshape(-1, parts.shape[-1])


def adder_for(entries: Entries, groups: Ints | None, n_groups: int, n_places: int) -> Adder:
    n_rows = max(len(sample.observed) for sample in entries.samples)
    return Adder(groups, n_groups, n_places, n_rows, entries.places)
