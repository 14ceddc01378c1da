"""What happens inside a task: a block is cut into tiles, and a function runs on each."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from xpanel.arrays import AnyArray, Floats
from xpanel.data.tile import BadValues, Tile
from xpanel.engine.sums import add
from xpanel.errors import PanelError
from xpanel.kernels import compiled

Job: TypeAlias = tuple[Callable[[Tile], Any], Callable[[Any], Any] | None]  # sum this, then do that

OVERSIZE = 4  # blocks up to this many times the usual size are taken as they come


@dataclass(frozen=True)
class Tiling:
    """All that a task carries besides its function."""

    names: tuple[str, ...]  # of the arrays that vary by unit
    template: Tile  # holds the calendar, and the arrays that do not
    tile_units: int
    is_long: bool = False  # the pass repays loading the compiled kernels

    def reduce(
        self,
        functions: Sequence[Callable[[Tile], Any]],
        start: int,
        n_units: int,
        arrays: Sequence[AnyArray],
    ) -> list[Any]:
        totals: list[Any] = [None] * len(functions)
        with compiled.wanted(self.is_long):
            for tile in self._tiles(start, n_units, arrays):
                totals = add(totals, [sums_or_fault(function, tile) for function in functions])
        return totals

    def map(
        self,
        function: Callable[[Tile], Floats],
        start: int,
        n_units: int,
        arrays: Sequence[AnyArray],
    ) -> Floats:
        with compiled.wanted(self.is_long):
            return np.concatenate(
                [function(tile).T for tile in self._tiles(start, n_units, arrays)]
            )

    def _tiles(self, start: int, n_units: int, arrays: Sequence[AnyArray]) -> Iterable[Tile]:
        for first in range(0, n_units, self.tile_units):
            last = min(first + self.tile_units, n_units)
            own = {name: array[first:last] for name, array in zip(self.names, arrays, strict=True)}
            raw, size = {**self.template.raw, **own}, last - first
            yield replace(self.template, start=start + first, n_units=size, raw=raw, cache={})


def sums_or_fault(
    function: Callable[[Tile], Any], tile: Tile, faults: type[PanelError] = BadValues
) -> Any:
    try:
        return function(copy(tile))  # each function counts its own checks
    except faults as fault:
        return copy(fault)  # without the traceback, which holds the tile


def finish(job: Job, total: Any) -> Any:
    return total if job[1] is None or isinstance(total, PanelError) else job[1](total)
