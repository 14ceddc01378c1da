"""One read of the data, for the sums that one fit or many are waiting for."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from xpanel.arrays import AnyArray, Floats
from xpanel.data.panel import Panel, units_per_chunk
from xpanel.data.parts import Splitter
from xpanel.data.tile import Tile
from xpanel.engine.progress import progress
from xpanel.engine.sums import add
from xpanel.engine.threads import mapping
from xpanel.engine.tiling import OVERSIZE, Job, Tiling, finish, sums_or_fault
from xpanel.errors import PanelError

WHOLE_BLOCKS = 2**62  # as the size of a tile
LONG_PASS_CELLS = 5_000_000  # from here on, the compiled kernels save more than they take to load
_UNITS_OF_A_PART = 4_000
_JOINED_BYTES = 150_000_000
_FEWEST_BLOCKS = 8  # that joining may leave, for the workers to share


@dataclass(frozen=True)
class Reading:
    """Some variables of a panel, and the blocks of units in which they must come, if any."""

    panel: Panel
    by_unit: Mapping[str, AnyArray]
    shared: Mapping[str, AnyArray]  # the same for all units
    blocks: tuple[int, ...] | None = None
    repeats: int = 1  # about how often each unit will be worked on

    @property
    def is_lazy(self) -> bool:
        return not all(isinstance(array, np.ndarray) for array in self.by_unit.values())

    @property
    def is_long(self) -> bool:
        n_cells = self.panel.n_stored_units * len(self.panel.calendar)
        return n_cells * self.repeats >= LONG_PASS_CELLS

    def tiling(self, tile_units: int) -> Tiling:
        calendar = self.panel.calendar
        positions = calendar.positions if self.panel.is_irregular else None
        template = Tile(0, 0, self.shared, len(calendar), positions)
        return Tiling(tuple(self.by_unit), template, tile_units, self.is_long)

    def reduce(self, jobs: Sequence[Job], tile_units: int, label: str) -> list[Any]:
        tiling = self.tiling(tile_units)
        if self.is_lazy:
            from xpanel.engine import graphs

            return graphs.reduce_blocks(tiling, jobs, self._lazy_arrays(), label)
        sums = partial(tiling.reduce, [function for function, _ in jobs])
        blocks, totals = list(self._blocks_in_memory()), [None] * len(jobs)
        with progress(label) as report, mapping(len(blocks) if self.is_long else 1) as in_order:
            for done, own in enumerate(in_order(sums, *zip(*blocks, strict=True)), start=1):
                totals = add(totals, own)
                report(done, len(blocks))
        return [finish(job, total) for job, total in zip(jobs, totals, strict=True)]

    def map(self, function: Callable[[Tile], Floats], n_rows: int, tile_units: int) -> AnyArray:
        """A (unit, row) array, NaN for the units outside the panel's part."""
        if part := self.panel.part:
            function = partial(_map_part, part.splitter, part.index, function, n_rows, tile_units)
        tiling = self.tiling(WHOLE_BLOCKS if part else tile_units)
        if not self.is_lazy:
            return np.concatenate([tiling.map(function, *b) for b in self._blocks_in_memory()])
        from xpanel.engine import graphs

        return graphs.map_blocks(tiling, function, self._lazy_arrays(), n_rows)

    def _lazy_arrays(self) -> list[AnyArray]:
        arrays = list(self.by_unit.values())
        if self.blocks is None:
            return arrays
        return [a if isinstance(a, np.ndarray) else a.rechunk((self.blocks, -1)) for a in arrays]

    def _blocks_in_memory(self) -> Iterator[tuple[int, int, list[AnyArray]]]:
        start = 0
        for size in self.blocks or _usual_blocks(self.panel):
            yield start, size, [array[start : start + size] for array in self.by_unit.values()]
            start += size


def fixed_blocks(panel: Panel) -> tuple[int, ...]:
    """Blocks that suit any of the Dataset's variables: their own chunks, if those are workable."""
    lazy = [v for v in panel.dataset.variables.values() if panel.unit_dim in v.chunksizes]
    if lazy:
        sizes = max(lazy, key=lambda variable: variable.ndim).chunksizes[panel.unit_dim]
        if max(sizes) <= 2 * units_per_chunk(len(panel.calendar)):
            return tuple(size for size in sizes if size)
    return _usual_blocks(panel)


def _usual_blocks(panel: Panel) -> tuple[int, ...]:
    size = units_per_chunk(len(panel.calendar))
    n_whole, rest = divmod(panel.n_stored_units, size)
    return (size,) * n_whole + ((rest,) if rest else ())


class Request(NamedTuple):
    reading: Reading
    jobs: Sequence[Job]
    tile_units: int
    label: str


def serve(requests: list[Request]) -> list[list[Any] | Exception]:
    """The totals of each request's jobs. Those on the same Dataset share a pass."""
    alike = defaultdict(list)
    for index, (reading, *_) in enumerate(requests):
        alike[id(reading.panel.origin), reading.blocks].append(index)
    answers: dict[int, list[Any] | Exception] = {}
    for indices in alike.values():
        answers.update(zip(indices, _serve_alike([requests[i] for i in indices]), strict=True))
    return [answers[index] for index in range(len(requests))]


def _serve_alike(requests: list[Request]) -> Sequence[list[Any] | Exception]:
    try:
        return _one_pass(requests)
    except Exception as error:
        variables = [frozenset(request.reading.by_unit) for request in requests]
        if len(set(variables)) == 1:
            return [error] * len(requests)
    # A variable that cannot be read must not fail the fits that do without it.
    apart = {
        names: iter(
            _serve_alike([r for r, v in zip(requests, variables, strict=True) if v == names])
        )
        for names in dict.fromkeys(variables)
    }
    return [next(apart[names]) for names in variables]


def _one_pass(requests: list[Request]) -> list[list[Any]]:
    reading, jobs, tile_units, label = requests[0]
    if len(requests) == 1 and reading.panel.part is None:
        return [reading.reduce(jobs, tile_units, label)]
    reading = replace(
        reading,
        by_unit={name: a for r in requests for name, a in r.reading.by_unit.items()},
        shared={name: a for r in requests for name, a in r.reading.shared.items()},
        repeats=max(r.reading.repeats for r in requests),
    )
    bundles: list[Job] = []
    for side_by_side in zip_longest(*(request.jobs for request in requests)):
        wanted: dict[Splitter | None, _Wanted] = {}
        for place, (request, job) in enumerate(zip(requests, side_by_side, strict=True)):
            if job is not None:
                part = request.reading.panel.part
                of_part = wanted.setdefault(part.splitter if part else None, {})
                of_size = of_part.setdefault(part.index if part else 0, {})
                of_size.setdefault(request.tile_units, {})[place] = job[0]
        bundles.append((partial(_sum_all, wanted), partial(_finish_all, side_by_side)))
    reading = _with_larger_blocks(reading, requests)
    size = max(WHOLE_BLOCKS if r.reading.panel.part else r.tile_units for r in requests)
    totals = reading.reduce(bundles, size, label)
    for total in totals:
        if isinstance(total, PanelError):  # from the splitting itself
            return [[total] * len(request.jobs) for request in requests]
    return [[total[i] for total in totals[: len(r.jobs)]] for i, r in enumerate(requests)]


def _with_larger_blocks(reading: Reading, requests: list[Request]) -> Reading:
    """Neighbours joined, where each of many parts would get too few units to repay its call."""
    if not (blocks := reading.blocks) or any(r.tile_units == WHOLE_BLOCKS for r in requests):
        return reading
    n_parts = sum(request.reading.panel.part is not None for request in requests)
    unit_bytes = 8 * sum(array.shape[1] for array in reading.by_unit.values())
    n_units = min(
        n_parts * _UNITS_OF_A_PART,
        OVERSIZE * units_per_chunk(len(reading.panel.calendar)),
        _JOINED_BYTES // max(unit_bytes, 1),
    )
    step = min(n_units // max(blocks), len(blocks) // _FEWEST_BLOCKS)
    if step < 2:
        return reading
    joined = (sum(blocks[first : first + step]) for first in range(0, len(blocks), step))
    return replace(reading, blocks=tuple(joined))


_Wanted = dict[int, dict[int, dict[int, Callable[[Tile], Any]]]]  # by part, tile size and request


def _sum_all(wanted: Mapping[Splitter | None, _Wanted], block: Tile) -> dict[int, Any]:
    totals: dict[int, Any] = {}
    for splitter, of_part in wanted.items():
        for index, units in splitter.split(block, of_part) if splitter else [(0, block)]:
            for tile_units, functions in of_part[index].items():
                for tile in units.cut(tile_units):
                    for place, function in functions.items():
                        sums = sums_or_fault(function, tile, PanelError)
                        totals[place] = add(totals.get(place), sums)
    return totals


def _finish_all(jobs: Sequence[Job | None], totals: dict[int, Any]) -> list[Any]:
    return [job and finish(job, totals.get(place)) for place, job in enumerate(jobs)]


def _map_part(
    splitter: Splitter,
    index: int,
    function: Callable[[Tile], Floats],
    n_rows: int,
    tile_units: int,
    block: Tile,
) -> Floats:
    values = np.full((n_rows, block.n_units), np.nan)
    for _, units in splitter.split(block, [index]):
        for tile in units.cut(tile_units):
            values[:, tile.units - block.start] = function(tile)
    return values
