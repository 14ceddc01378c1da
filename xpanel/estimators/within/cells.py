"""Which period effect each row has: that of its period, or one for each group that it is in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.arrays import AnyArray, Floats, Ints
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.errors import ModelError, listed
from xpanel.model.sample import Sample

MAX_CELLS = 1_000_000


@dataclass(frozen=True)
class Cells:
    """A cell is a group in a period. With no grouping variable, all units are one group."""

    rows: slice
    levels: Mapping[str, Floats] = field(default_factory=dict)  # sorted, by grouping variable

    @classmethod
    def find(cls, panel: Panel, rows: slice, names: Mapping[str, str]) -> "Cells":
        """`names` comes from `with_numbered_groups`. Reads those variables alone."""
        if not names:
            return cls(rows)
        source = Source(panel, names.values())
        found = source.reduce(partial(_levels_in, list(names.values())), "Finding the groups")
        cells = cls(rows, {name: levels.values for name, levels in found.items()})
        if cells.size > MAX_CELLS:
            raise ModelError(
                f"time_by={listed(map(repr, names))} makes over {MAX_CELLS:,} period effects. "
                "Name variables that hold categories, such as a region."
            )
        return cells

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
        for name, levels in self.levels.items():
            values = _distinct_rows(tile, name, self.rows)
            missing = np.isnan(values)
            sample = sample.where(~missing)
            groups = np.where(missing, 0, first + np.searchsorted(levels, values))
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


def with_numbered_groups(panel: Panel, names: Sequence[str]) -> tuple[Panel, dict[str, str]]:
    """The panel with each grouping variable also as numbers, and the names of those."""
    numbered = {}
    for name in names:
        if not isinstance(name, str):
            raise ModelError(f"time_by lists variables by name, not a {type(name).__name__}.")
        if not panel.varies_by_unit(name):
            raise ModelError(f"{name!r} is the same for all units. Take it out of time_by.")
        variable = panel.variable(name).to_base_variable()
        if variable.dtype.kind != "f":
            variable = xr.apply_ufunc(_hashed, variable, dask="parallelized", output_dtypes=[float])
        numbered[f"group of {name}"] = variable
    aliases = dict(zip(dict.fromkeys(names), numbered, strict=True))
    return replace(panel, dataset=panel.dataset.assign(numbered)), aliases


def _hashed(labels: AnyArray) -> Floats:
    """The same 53-bit number for a label in whichever block it is, and NaN for none."""
    labels = np.asarray(labels, dtype=object if labels.dtype.kind in "TUS" else None)
    codes, distinct = pd.factorize(labels.ravel())
    texts = np.array([str(label) for label in distinct], dtype=object)
    numbers = np.where(texts == "", np.nan, pd.util.hash_array(texts) >> 11)
    return np.append(numbers, np.nan)[codes].reshape(labels.shape)


@dataclass(frozen=True)
class _Levels:
    values: Floats

    def __add__(self, other: "_Levels") -> "_Levels":
        return _Levels(np.union1d(self.values, other.values)[: MAX_CELLS + 1])


def _levels_in(names: list[str], tile: Tile) -> dict[str, _Levels]:
    found = {name: np.unique(_distinct_rows(tile, name, slice(None))) for name in names}
    return {name: _Levels(values[~np.isnan(values)]) for name, values in found.items()}


def _distinct_rows(tile: Tile, name: str, rows: slice) -> Floats:
    values = tile.numbers(name)
    return values[:1] if tile.raw[name].shape[1] == 1 else values[rows]
