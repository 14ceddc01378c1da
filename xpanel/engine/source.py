"""Running a block function over every unit of a panel: in a loop, or as a Dask graph."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xpanel.arrays import AnyArray, Floats
from xpanel.data.lazy_ids import with_lazy_ids
from xpanel.data.panel import Panel, units_per_chunk
from xpanel.data.parts import View
from xpanel.data.tile import BadValues, Tile
from xpanel.engine.passes import WHOLE_BLOCKS, Reading, Request, serve
from xpanel.engine.rehearsal import stop_if_rehearsing
from xpanel.engine.sharing import ask
from xpanel.engine.sums import add
from xpanel.engine.tiling import Job, sums_or_fault

Sums = TypeVar("Sums")
Other = TypeVar("Other")

# A tile's arrays should stay in cache, yet be so long that threads rarely wait for the GIL.
_TILE_CELLS = 2**18
_NARROW = 25  # a long pass that gives no greater width has room for tiles of four times that
_FEW_VARIABLES = 4
_MIN_TILE_UNITS = 64
_MAX_TILE_OUTPUT = 2**22
_REPEATS_OF_DRAWS = 50  # however many there are, so that a resumed run has the same kernels


class Source:
    """The variables that a model reads, ready to be passed through block functions.

    These see only the panel's part, and see it through the panel's view. The variables of
    `also` are no terms, so it does not matter how they are spelt.
    """

    def __init__(
        self,
        panel: Panel,
        names: Iterable[str],
        blocks: tuple[int, ...] | None = None,
        also: Iterable[str] = (),
    ) -> None:
        self.panel, self.names = panel, list(dict.fromkeys(names))
        panel.require_one_spelling(self.names)
        self.names = list(dict.fromkeys([*self.names, *also, *panel.deciding_names]))
        arrays = {name: panel.array(name) for name in self.names}
        by_unit = {name: a for name, a in arrays.items() if panel.varies_by_unit(name)}
        shared = {name: a for name, a in arrays.items() if name not in by_unit}
        blocks = panel.part.splitter.blocks if panel.part else blocks
        self._reading = Reading(panel, by_unit, shared, blocks)
        self.is_lazy = self._reading.is_lazy
        if self.is_lazy:
            from xpanel.engine import graphs

            graphs.warn_of_large_chunks(panel, by_unit)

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
        return self._reduce([(function, None)], self.tile_units(width, whole_blocks), label)[0]

    def reduce_blocks(self, function: Callable[[Tile], Sums], label: str) -> Sums:
        """`reduce`, with each of the blocks that the source was given as one tile."""
        return self._reduce([(function, None)], WHOLE_BLOCKS, label)[0]

    def reduce_beside(
        self,
        function: Callable[[Tile], Sums],
        on_blocks: Callable[[Tile], Other],
        label: str,
        width: int = 1,
    ) -> tuple[Sums, Other]:
        """`reduce`, and in the same read a second function on whole blocks."""
        both = partial(_beside, self.tile_units(width), function, on_blocks)
        return self.reduce(both, label, whole_blocks=True)

    def reduce_each(
        self,
        functions: Sequence[Callable[[Tile], Sums]],
        finishes: Sequence[Callable[[Sums], Other]],
        label: str,
    ) -> list[Other]:
        """Reductions for bootstrap draws, each with a last step, in a task per block and each."""
        jobs = list(zip(functions, finishes, strict=True))
        return self._reduce(jobs, self.tile_units(), label, _REPEATS_OF_DRAWS)

    def _reduce(
        self, jobs: Sequence[Job], tile_units: int, label: str, repeats: int = 1
    ) -> list[Any]:
        stop_if_rehearsing()
        viewed = [(self._viewed(function), last_step) for function, last_step in jobs]
        reading = replace(self._reading, repeats=repeats)
        (results,) = ask(serve, [Request(reading, viewed, tile_units, label)])
        for result in [results] if isinstance(results, Exception) else results:
            if isinstance(result, Exception):
                raise result.explained(self.panel) if isinstance(result, BadValues) else result
        return results

    def map(self, function: Callable[[Tile], Floats], n_rows: int, width: int = 1) -> AnyArray:
        """A (unit, row) array from a function that gives (row, unit); lazy if the data are."""
        return self._reading.map(self._viewed(function), n_rows, self.tile_units(width))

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

    def _viewed(self, function: Callable[[Tile], Sums]) -> Callable[[Tile], Sums]:
        view = self.panel.view
        return function if view is None else partial(_through, view, function)

    def tile_units(self, width: int = 1, whole_blocks: bool = False) -> int:
        n_periods = len(self.panel.calendar)
        two_parts = _TILE_CELLS // (2 * n_periods) * 2  # of a store's chunk, so none is copied
        is_light = len(self.names) <= _FEW_VARIABLES and 1 < width <= _NARROW
        usual = two_parts * (4 if is_light and self._reading.is_long else 1)
        most = units_per_chunk(n_periods) if whole_blocks else usual
        return max(min(most, _MAX_TILE_OUTPUT // width), _MIN_TILE_UNITS)


def _through(view: View, function: Callable[[Tile], Sums], tile: Tile) -> Sums:
    return function(view(tile))


def _beside(
    tile_units: int,
    function: Callable[[Tile], Sums],
    on_blocks: Callable[[Tile], Other],
    block: Tile,
) -> tuple[Sums, Other]:
    total = reduce(add, (sums_or_fault(function, tile) for tile in block.cut(tile_units)))
    if isinstance(total, BadValues):
        raise total
    return total, on_blocks(block)
