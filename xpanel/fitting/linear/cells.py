"""Which period effect each row has: that of its period, or one for each group that it is in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from xpanel.arrays import AnyArray, Floats, Ints
from xpanel.data.labels import MISSING, Keys, Labels, Levels
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.errors import ModelError, listed
from xpanel.fitting.groupings import Grouping, labels_of, read_groupings
from xpanel.model.sample import Sample

MAX_CELLS = 1_000_000


def read_time_by(panel: Panel, time_by: Sequence[str | Sequence[str]]) -> tuple[Grouping, ...]:
    groupings = read_groupings(panel, time_by, "time_by")
    for name in (name for grouping in groupings for name in grouping):
        if not panel.varies_by_unit(name):
            raise ModelError(f"{name!r} is the same for all units. Take it out of time_by.")
    return groupings


@dataclass(frozen=True)
class Cells:
    """A cell is a group in a period. With no grouping variable, all units are one group."""

    rows: slice
    levels: Mapping[Grouping, Keys] = field(default_factory=dict)  # sorted

    @classmethod
    def find(cls, panel: Panel, rows: slice, groupings: Sequence[Grouping]) -> "Cells":
        """Reads the grouping variables alone."""
        if not groupings:
            return cls(rows)
        source = Source(panel, [name for grouping in groupings for name in grouping])
        found = source.reduce(partial(_levels_in, groupings), "Finding the groups")
        cells = cls(rows, {grouping: levels.keys for grouping, levels in found.items()})
        if cells.size > MAX_CELLS:
            raise ModelError(
                f"time_by={listed(repr(':'.join(names)) for names in groupings)} makes over "
                f"{MAX_CELLS:,} period effects. Name variables that hold categories, such as a "
                "region."
            )
        return cells

    @property
    def in_words(self) -> list[str]:
        by = self.levels.items()
        return [f"period by {':'.join(names)} ({len(of):,} groups)" for names, of in by] or [
            "period"
        ]

    @property
    def shape(self) -> tuple[int, int]:
        """(group, period)."""
        n_groups = sum(len(levels) for levels in self.levels.values())
        return max(n_groups, 1), self.rows.stop - self.rows.start

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def place(self, sample: Sample, tile: Tile) -> tuple[Sample, list[Ints]]:
        """The rows that have every group, and for each grouping variable their cells."""
        n_periods, first, places = self.shape[1], 0, []
        for grouping, levels in self.levels.items():
            found = labels_of(tile, grouping).places_in(levels)
            found = found if len(found) == 1 else found[self.rows]
            sample = sample.where(found != MISSING)
            groups = np.where(found == MISSING, 0, first + found)
            places.append(groups * n_periods + np.arange(n_periods)[:, np.newaxis])
            first += len(levels)
        return sample, places

    def sums(self, values: AnyArray, places: list[Ints]) -> Floats:
        """From (period, unit) to (cell,)."""
        if not places:
            return values.sum(axis=1, dtype=np.float64)
        return np.sum([np.bincount(p.ravel(), values.ravel(), self.size) for p in places], axis=0)

    def spread(self, effects: Floats, places: list[Ints]) -> Floats:
        """From (cell,) to (period, unit or 1)."""
        if not places:
            return effects[:, np.newaxis]
        return sum((effects[place] for place in places[1:]), effects[places[0]])

    def by_unit(self, values: AnyArray, places: list[Ints]) -> Floats:
        """From (period, unit) to (cell, unit)."""
        if not places:
            return values.astype(np.float64)
        spread = np.zeros((self.size, values.shape[1]))
        for place in places:  # a missing group's cell may be another variable's, so add
            spread[place, np.arange(values.shape[1])] += values
        return spread


def _levels_in(groupings: Sequence[Grouping], tile: Tile) -> dict[Grouping, Levels]:
    return {grouping: _kept_levels(labels_of(tile, grouping), tile) for grouping in groupings}


def _kept_levels(labels: Labels, tile: Tile) -> Levels:
    codes = None if tile.kept is None else np.where(tile.kept, labels.codes, MISSING)
    return Levels.of(labels, MAX_CELLS, codes)
