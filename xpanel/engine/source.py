"""Running a block function over every unit of a panel: in a loop, or as a Dask graph."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xpanel.arrays import AnyArray, Floats
from xpanel.data.lazy_ids import with_lazy_ids
from xpanel.data.panel import Panel, units_per_chunk
from xpanel.data.tile import BadValues, Tile
from xpanel.engine.progress import progress
from xpanel.engine.rehearsal import stop_if_rehearsing
from xpanel.engine.tiling import Job, Tiling, finish

Sums = TypeVar("Sums")
Other = TypeVar("Other")

# A tile's arrays should stay in cache, yet be so long that threads rarely wait for the GIL.
_TILE_CELLS = 240_000
_MIN_TILE_UNITS = 64
_MAX_TILE_OUTPUT = 2**22


class Source:
    """The variables that a model reads, ready to be passed through block functions."""

    def __init__(self, panel: Panel, names: Iterable[str]) -> None:
        self.panel = panel
        arrays = {name: panel.array(name) for name in names}
        panel.require_one_spelling(arrays)
        self._by_unit = {name: a for name, a in arrays.items() if panel.varies_by_unit(name)}
        self._shared: Mapping[str, AnyArray] = {
            name: a for name, a in arrays.items() if name not in self._by_unit
        }
        self.is_lazy = not all(isinstance(a, np.ndarray) for a in self._by_unit.values())
        if self.is_lazy:
            from xpanel.engine import graphs

            graphs.warn_of_large_chunks(panel, self._by_unit)

    def reduce(
        self,
        function: Callable[[Tile], Sums],
        label: str,
        width: int = 1,
        *,
        whole_blocks: bool = False,
    ) -> Sums:
        """The sum of `function` over all tiles, in one read of the data.

        `width` is the most numbers per unit that the function holds, where that may be very many.
        `whole_blocks` makes tiles as large as a chunk, for sums that are large themselves.
        """
        return self._reduce(self._tiling(width, whole_blocks), [(function, None)], label)[0]

    def reduce_beside(
        self,
        function: Callable[[Tile], Sums],
        on_blocks: Callable[[Tile], Other],
        label: str,
        width: int = 1,
    ) -> tuple[Sums, Other]:
        """`reduce`, and in the same read a second function on whole blocks."""
        both = partial(_beside, self._tiling(width), function, on_blocks)
        return self.reduce(both, label, whole_blocks=True)

    def reduce_each(
        self,
        functions: Sequence[Callable[[Tile], Sums]],
        finishes: Sequence[Callable[[Sums], Other]],
        label: str,
    ) -> list[Other]:
        """Several reductions, each with a last step, in a task per block and function."""
        return self._reduce(self._tiling(1), list(zip(functions, finishes, strict=True)), label)

    def _reduce(self, tiling: Tiling, jobs: Sequence[Job], label: str) -> list[Any]:
        stop_if_rehearsing()
        arrays = list(self._by_unit.values())
        if self.is_lazy:
            from xpanel.engine import graphs

            results = graphs.reduce_blocks(tiling, jobs, arrays, label)
        else:
            functions = [function for function, _ in jobs]
            with progress(label) as report:
                totals = tiling.reduce(functions, 0, self.panel.n_units, arrays, report)
            results = [finish(job, total) for job, total in zip(jobs, totals, strict=True)]
        for result in results:
            if isinstance(result, BadValues):
                raise result.explained(self.panel)
        return results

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
        if not self.is_lazy or self.panel.has_ids_in_memory:
            return dataset.isel({dim: np.flatnonzero(np.asarray(keep))})
        from xpanel.engine import graphs

        return with_lazy_ids(graphs.keep_units(dataset, dim, keep), dim)

    def _tiling(self, width: int, whole_blocks: bool = False) -> Tiling:
        calendar = self.panel.calendar
        positions = calendar.positions if self.panel.is_irregular else None
        most = units_per_chunk(len(calendar)) if whole_blocks else _TILE_CELLS // len(calendar)
        units = min(most, _MAX_TILE_OUTPUT // width)
        template = Tile(0, 0, self._shared, len(calendar), positions)
        return Tiling(tuple(self._by_unit), template, max(units, _MIN_TILE_UNITS))


def _beside(
    tiling: Tiling,
    function: Callable[[Tile], Sums],
    on_blocks: Callable[[Tile], Other],
    block: Tile,
) -> tuple[Sums, Other]:
    arrays = [block.raw[name] for name in tiling.names]
    (total,) = tiling.reduce([function], block.start, block.n_units, arrays)
    if isinstance(total, BadValues):
        raise total
    return total, on_blocks(block)
