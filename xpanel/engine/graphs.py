"""The Dask graphs: a tree reduction over blocks of units, a map over them, and their making.

Graphs are built on raw arrays, since xarray's own `map_blocks` puts the unit ids in the graph.
"""

import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xpanel.arrays import AnyArray, Floats
from xpanel.data.panel import Panel, units_per_chunk
from xpanel.data.tile import Tile
from xpanel.engine.allocator import keep_freed_memory
from xpanel.engine.schedulers import compute
from xpanel.engine.storage import Files, files_behind
from xpanel.engine.sums import add
from xpanel.engine.tiling import OVERSIZE, Job, Tiling, finish
from xpanel.errors import warn

_FAN_IN = 4


@dataclass(frozen=True)
class _Box:
    """Any value as an element of an array, which Dask's own `sum` can add."""

    value: Any

    def __add__(self, other: "_Box") -> "_Box":
        return _Box(add(self.value, other.value))


@dataclass(frozen=True)
class _Unread:
    files: Files


def reduce_blocks(
    tiling: Tiling, jobs: Sequence[Job], arrays: Sequence[AnyArray], label: str
) -> list[Any]:
    blocks = _aligned(arrays, tiling.template.n_periods)
    by_job = da.from_array(np.array([_Box(job) for job in jobs]), chunks=1, name=_unique("jobs"))
    summands = da.map_blocks(
        partial(_reduce_block, tiling),
        by_job,
        _block_starts(blocks[0].chunks[0]),
        *(_sources(blocks) if len(jobs) == 1 else blocks),  # several jobs share one read
        chunks=((1,) * blocks[0].numblocks[0], (1,) * len(jobs)),
        meta=np.empty((0, 0), dtype=object),
        name=_unique("sums"),
    )
    totals = summands.sum(axis=0, dtype=object, split_every=_FAN_IN)
    finished = da.map_blocks(_finish_job, by_job, totals, meta=np.empty(0, dtype=object))
    return [box.value for box in compute(finished, label)]


def _reduce_block(tiling: Tiling, job: AnyArray, start: AnyArray, *arrays: AnyArray) -> AnyArray:
    with _opened(arrays, start.item()) as blocks:
        (total,) = tiling.reduce([job.item().value[0]], start.item(), len(blocks[0]), blocks)
    return np.full((1, 1), _Box(total))


def _finish_job(job: AnyArray, total: AnyArray) -> AnyArray:
    return np.full(1, _Box(finish(job.item().value, total.item().value)))


def map_blocks(
    tiling: Tiling, function: Callable[[Tile], Floats], arrays: Sequence[AnyArray], n_columns: int
) -> da.Array:
    blocks = _aligned(arrays, tiling.template.n_periods)
    return da.map_blocks(
        partial(_map_block, tiling, function),
        _block_starts(blocks[0].chunks[0]),
        *_sources(blocks),
        chunks=(blocks[0].chunks[0], (n_columns,)),
        meta=np.empty((0, 0)),
        name=_unique("map"),
    )


def _map_block(
    tiling: Tiling, function: Callable[[Tile], Floats], start: AnyArray, *arrays: AnyArray
) -> Floats:
    with _opened(arrays, start.item()) as blocks:
        return tiling.map(function, start.item(), len(blocks[0]), blocks)


def generate_blocks(
    function: Callable[[int, int], Floats], shape: tuple[int, int, int], chunk_units: int
) -> list[da.Array]:
    """Lazy (unit, time) arrays, from `function(start, stop)` that makes all of them at once."""
    chunks = da.core.normalize_chunks((-1, chunk_units, -1), shape)
    stack = da.map_blocks(
        partial(_generate_block, function, chunk_units, shape[1]),
        _block_starts(chunks[1])[np.newaxis],
        chunks=chunks,
        meta=np.empty((0, 0, 0)),
        name=_unique("generate"),
    )
    return list(stack)


def _generate_block(
    function: Callable[[int, int], Floats], chunk_units: int, n_units: int, start: AnyArray
) -> Floats:
    keep_freed_memory()
    return function(start.item(), min(start.item() + chunk_units, n_units))


def keep_units(dataset: xr.Dataset, dim: Hashable, keep: da.Array) -> xr.Dataset:
    """Filter a Dataset along `dim`, bringing only a count per block to the client."""
    counts = keep.map_blocks(partial(np.sum, keepdims=True), chunks=(1,), dtype=np.int64)
    sizes = tuple(int(count) for count in compute(counts, "Counting units"))

    def filtered(variable: xr.Variable) -> xr.Variable:
        chunked = variable.transpose(dim, ...).chunk({dim: keep.chunks[0]})
        blocks = chunked.data
        flags = keep[(slice(None), *[np.newaxis] * (blocks.ndim - 1))]
        chunks = (sizes, *blocks.chunks[1:])
        kept = da.map_blocks(_kept_rows, blocks, flags, chunks=chunks, meta=blocks._meta)
        return xr.Variable(chunked.dims, kept.blocks[np.flatnonzero(sizes)], variable.attrs)

    by_unit = {name: filtered(v) for name, v in dataset.variables.items() if dim in v.dims}
    coords = {name: by_unit.pop(name) for name in dataset.coords if name in by_unit}
    rest = dataset.drop_dims([dim])
    return rest.assign_coords(xr.Coordinates(coords, indexes={})).assign(by_unit)


def _kept_rows(block: AnyArray, flags: AnyArray) -> AnyArray:
    return block[flags.ravel()]


def warn_of_large_chunks(panel: Panel, names: Iterable[str]) -> None:
    """A chunk in a file is read whole, however it is cut up afterwards."""
    for name in names:
        variable = panel.variable(name)
        stored = variable.encoding.get("preferred_chunks", {}).get(panel.unit_dim, 0)
        chunks = variable.chunksizes
        if len(chunks.get(panel.time_dim, ())) > 1:  # its encoding may have been lost
            stored = max(stored, *chunks[panel.unit_dim])
        n_units, n_periods = min(stored, panel.n_units), len(panel.calendar)
        is_on_file = variable.ndim == 2 and not variable._in_memory
        if is_on_file and n_units > OVERSIZE * units_per_chunk(n_periods):
            warn(
                f"{name!r} comes in chunks of {n_units:,} units, so each thread may need "
                f"{n_units * n_periods * 8 / 2**20:,.0f} MiB for every variable. To rechunk the "
                "data, write them once with xpanel.save_panel(ds, 'new.zarr') and open that."
            )
            return


def _sources(blocks: Sequence[da.Array]) -> list[da.Array]:
    """A store's own variables are left for the task to read, a tile at a time."""
    return [
        da.from_array(np.full((1, 1), _Unread(files)), chunks=1, name=_unique("files"))
        if (files := files_behind(block)) is not None
        else block
        for block in blocks
    ]


@contextmanager
def _opened(arrays: Sequence[AnyArray], start: int) -> Iterator[list[AnyArray]]:
    keep_freed_memory()
    with ExitStack() as stack:
        yield [
            stack.enter_context(array.item().files.open_block(start))
            if array.size == 1 and isinstance(array.item(), _Unread)
            else array
            for array in arrays
        ]


def _aligned(arrays: Sequence[AnyArray], n_periods: int) -> list[da.Array]:
    """The arrays with time whole and the same chunks of units: those they have, if workable."""
    lazy = [array for array in arrays if isinstance(array, da.Array)]
    unit_chunks = max(lazy, key=lambda array: array.shape[1]).chunks[0]
    usual = units_per_chunk(n_periods)
    if max(unit_chunks) > OVERSIZE * usual:
        unit_chunks = da.core.normalize_chunks(usual, (sum(unit_chunks),))[0]
    chunks = (tuple(size for size in unit_chunks if size), -1)
    return [
        array.rechunk(chunks) if isinstance(array, da.Array) else da.from_array(array, chunks)
        for array in arrays
    ]


def _block_starts(unit_chunks: Sequence[int]) -> da.Array:
    return da.from_array(np.cumsum([0, *unit_chunks[:-1]])[:, np.newaxis], chunks=1)


def _unique(kind: str) -> str:
    """Dask takes tasks of one name for the same task, and does not add a token to a given name."""
    return f"panel-{kind}-{uuid.uuid4().hex}"
