"""Running a block function over every unit of a panel: in a loop, or as a Dask graph."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xpanel.arrays import AnyArray, Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import BadValues, Tile
from xpanel.engine.progress import Report, progress
from xpanel.engine.sums import add

Sums = TypeVar("Sums")

# A tile's arrays should stay in cache, yet be so long that threads rarely wait for the GIL.
_TILE_CELLS = 240_000
_MIN_TILE_UNITS = 64
_MAX_TILE_OUTPUT = 2**22


@dataclass(frozen=True)
class Tiling:
    """Cuts a block into tiles and runs a function on each. It is all that a task carries."""

    names: tuple[str, ...]  # of the arrays that vary by unit
    template: Tile  # holds the calendar, and the arrays that do not
    tile_units: int

    def reduce(
        self,
        functions: Sequence[Callable[[Tile], Any]],
        start: int,
        n_units: int,
        arrays: Sequence[AnyArray],
        report: Report | None = None,
    ) -> list[Any]:
        totals: list[Any] = [None] * len(functions)
        for tile in self._tiles(start, n_units, arrays):
            totals = add(totals, [_sums_or_fault(function, tile) for function in functions])
            if report:
                report(tile.start + tile.n_units, n_units)
        return totals

    def map(
        self,
        function: Callable[[Tile], Floats],
        start: int,
        n_units: int,
        arrays: Sequence[AnyArray],
    ) -> Floats:
        return np.concatenate([function(tile).T for tile in self._tiles(start, n_units, arrays)])

    def _tiles(self, start: int, n_units: int, arrays: Sequence[AnyArray]) -> Iterable[Tile]:
        for first in range(0, n_units, self.tile_units):
            last = min(first + self.tile_units, n_units)
            own = {name: array[first:last] for name, array in zip(self.names, arrays, strict=True)}
            raw = {**self.template.raw, **own}
            yield replace(self.template, start=start + first, n_units=last - first, raw=raw)


def _sums_or_fault(function: Callable[[Tile], Any], tile: Tile) -> Any:
    try:
        return function(tile)
    except BadValues as fault:
        return replace(fault)  # without the traceback, which holds the tile


class Source:
    """The variables that a model reads, ready to be passed through block functions."""

    def __init__(self, panel: Panel, names: Iterable[str]) -> None:
        self.panel = panel
        arrays = {name: panel.array(name) for name in names}
        self._by_unit = {name: a for name, a in arrays.items() if panel.varies_by_unit(name)}
        self._shared: Mapping[str, AnyArray] = {
            name: a for name, a in arrays.items() if name not in self._by_unit
        }
        self.is_lazy = not all(isinstance(a, np.ndarray) for a in self._by_unit.values())

    def reduce(self, function: Callable[[Tile], Sums], label: str, width: int = 1) -> Sums:
        """The sum of `function` over all tiles, in one read of the data.

        `width` is the most numbers per unit that the function holds, where that may be very many.
        """
        return self.reduce_each([function], label, width)[0]

    def reduce_each(
        self, functions: Sequence[Callable[[Tile], Sums]], label: str, width: int = 1
    ) -> list[Sums]:
        """Several reductions in one read of the data, each block and function a task of its own."""
        tiling, arrays = self._tiling(width), list(self._by_unit.values())
        if self.is_lazy:
            from xpanel.engine import graphs

            totals = graphs.reduce_blocks(tiling, functions, arrays, label)
        else:
            with progress(label) as report:
                totals = tiling.reduce(functions, 0, self.panel.n_units, arrays, report)
        for total in totals:
            if isinstance(total, BadValues):
                raise total.explained(self.panel)
        return totals

    def map(self, function: Callable[[Tile], Floats], n_rows: int, width: int = 1) -> AnyArray:
        """A (unit, row) array from a function that gives (row, unit); lazy if the data are."""
        tiling, arrays = self._tiling(width), list(self._by_unit.values())
        if not self.is_lazy:
            return tiling.map(function, 0, self.panel.n_units, arrays)
        from xpanel.engine import graphs

        return graphs.map_blocks(tiling, function, arrays, n_rows)

    def by_period(
        self, function: Callable[[Tile], Floats], name: str, width: int = 1
    ) -> xr.DataArray:
        """Labelled output on the Dataset's own periods, from a function on the calendar's."""
        values = self.map(function, len(self.panel.calendar), width)
        if self.panel.is_irregular:
            values = values[:, self.panel.calendar.positions]
        return self.panel.label(values, name, self.panel.time_dim)

    def by_column(
        self,
        function: Callable[[Tile], Floats],
        name: str,
        columns: Mapping[str, Sequence[object]],
        width: int = 1,
    ) -> xr.DataArray:
        """Labelled output along one new dimension, given as {dimension: labels}."""
        ((dim, labels),) = columns.items()
        values = self.map(function, len(labels), width)
        return self.panel.label(values, name, dim).assign_coords({dim: list(labels)})

    def keep_units(self, function: Callable[[Tile], Floats]) -> xr.Dataset:
        """The Dataset with only the units for which `function` gives one, as a (1, unit) array."""
        dataset, dim = self.panel.dataset, self.panel.unit_dim
        keep = self.map(function, 1)[:, 0] == 1
        if not self.is_lazy or dim in dataset.xindexes:  # the ids are in memory anyway
            return dataset.isel({dim: np.flatnonzero(np.asarray(keep))})
        from xpanel.engine import graphs

        return graphs.keep_units(dataset, dim, keep)

    def _tiling(self, width: int) -> Tiling:
        calendar = self.panel.calendar
        positions = calendar.positions if self.panel.is_irregular else None
        units = min(_TILE_CELLS // len(calendar), _MAX_TILE_OUTPUT // width)
        template = Tile(0, 0, self._shared, len(calendar), positions)
        return Tiling(tuple(self._by_unit), template, max(units, _MIN_TILE_UNITS))
