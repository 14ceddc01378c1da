"""Units in groups: which they are in, and sums by group."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xpanel.arrays import AnyArray, Floats, Ints, Keys, Mask

NO_GROUP = -1


def row_counts(rows: Mask) -> Ints:
    """How many rows of each unit are true. Adding in a small type is several times as fast."""
    return np.add.reduce(rows.view(np.uint8), dtype=np.min_scalar_type(len(rows))).astype(np.int64)


def first_rows(rows: Mask) -> Ints:
    """Each unit's first true row, or the last row if it has none. Much faster than `argmax`."""
    countdown = np.arange(len(rows))[::-1].astype(np.min_scalar_type(len(rows)))
    return len(rows) - 1 - (rows * countdown[:, np.newaxis]).max(axis=0).astype(np.int64)


def last_rows(rows: Mask) -> Ints:
    return len(rows) - 1 - first_rows(rows[::-1])


def at_first_row(values: AnyArray, rows: Mask) -> AnyArray:
    """From (period or 1, unit) to (unit,)."""
    if len(values) == 1:
        return values[0]
    first, units = first_rows(rows), np.arange(rows.shape[1])
    if values.shape == rows.shape and values.flags.c_contiguous:
        return values.take(first * len(units) + units)
    return values[first, units]


class Memberships(NamedTuple):
    """A column for each unit in its first group, then one for each further group of a mover."""

    units: Ints
    groups: Ints  # NO_GROUP for a unit that has no row with a group
    rows: Mask  # (period, membership)

    @classmethod
    def of(cls, groups: AnyArray, rows: Mask) -> "Memberships":
        """`groups` is (period or 1, unit), and only `rows` count. Floats have NaN for no group."""
        none = np.nan if groups.dtype.kind == "f" else NO_GROUP
        has_group = ~np.isnan(groups) if groups.dtype.kind == "f" else groups != NO_GROUP
        units, rows, parts = np.arange(groups.shape[1]), rows & has_group, []
        while True:
            first = np.where(rows.any(axis=0), at_first_row(groups, rows), none)
            elsewhere = rows & (groups != first)
            parts.append((units, first, rows ^ elsewhere))
            if not len(movers := np.flatnonzero(elsewhere.any(axis=0))):
                return cls(*map(np.hstack, zip(*parts, strict=True)))
            units, groups, rows = (a.take(movers, axis=-1) for a in (units, groups, elsewhere))


def sums_by(groups: Ints, values: AnyArray, n_groups: int) -> Floats:
    """From (sum, unit) to (group, sum). Units with NO_GROUP are left out."""
    places, sums = groups + 1, np.empty((n_groups, len(values)))
    for column, row in zip(sums.T, values, strict=True):
        column[:] = np.bincount(places, row, n_groups + 1)[1:]
    return sums


@dataclass(frozen=True)
class KeyedSums:
    """Sums by label that add across tiles, whichever labels each has.

    Beyond `most` labels, those with the same remainder of their key share one sum. Which those
    are does not depend on the order of the additions.
    """

    keys: Keys  # sorted
    sums: Floats  # (key, sum)
    most: int
    is_merged: bool = False

    @classmethod
    def of(cls, keys: Keys, sums: Floats, most: int) -> "KeyedSums":
        order = np.argsort(keys)
        found = cls(keys[order], sums[order], most)
        return found._merged() if len(keys) > most else found

    def __len__(self) -> int:
        return len(self.keys)

    def __add__(self, other: "KeyedSums") -> "KeyedSums":
        if self.is_merged != other.is_merged:
            return self._merged() + other._merged()
        if np.array_equal(self.keys, other.keys):
            return KeyedSums(self.keys, self.sums + other.sums, self.most, self.is_merged)
        keys = np.sort(np.concatenate([self.keys, other.keys]), kind="stable")
        keys = keys[np.append(True, keys[1:] != keys[:-1])]
        sums = np.zeros((len(keys), self.sums.shape[1]))
        sums[np.searchsorted(keys, self.keys)] = self.sums
        sums[np.searchsorted(keys, other.keys)] += other.sums
        total = KeyedSums(keys, sums, self.most, self.is_merged)
        return total._merged() if len(keys) > self.most else total

    def _merged(self) -> "KeyedSums":
        if self.is_merged:
            return self
        sums = sums_by((self.keys % self.most).astype(np.int64), self.sums.T, self.most)
        return KeyedSums(np.arange(self.most, dtype=np.uint64), sums, self.most, is_merged=True)
