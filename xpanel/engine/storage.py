"""Dask arrays over a store's files, and the graph that writes them."""

import uuid
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, Protocol

import dask.array as da
import numpy as np
import xarray as xr

from xpanel.arrays import AnyArray
from xpanel.engine.allocator import keep_freed_memory
from xpanel.engine.schedulers import compute

_READ = "panel-read-"


class Files(Protocol):
    """An array in a store."""

    dtype: np.dtype

    def open_block(self, start: int) -> AbstractContextManager[Any]:
        """The chunk that begins with this unit. It has a length, and gives slices of its rows."""


def from_files(files: Files, chunks: tuple[int, ...], token: str) -> da.Array:
    """A lazy array, whose `files` can be found again. `token` stands for its data."""
    meta = np.empty((0,) * len(chunks), files.dtype)
    return da.from_array(files, chunks, name=_READ + token, fancy=False, asarray=False, meta=meta)


def files_behind(array: AnyArray) -> Files | None:
    """What `from_files` was given, if nothing has been done to the array since."""
    if not isinstance(array, da.Array) or not array.name.startswith(_READ):
        return None
    key = f"original-{array.name}"
    return array.dask.layers.get(key, {}).get(key)


def chunked_variable(variable: xr.Variable, token: str) -> xr.Variable:
    """A variable that xarray reads on demand, in its file's chunks. `token` stands for its data."""
    chunks = variable.encoding.get("preferred_chunks", {})
    return variable.to_base_variable().chunk(chunks, name=f"panel-open-{token}")


def write_blocks(
    work: Sequence[tuple[Callable[[int, AnyArray], bytes], da.Array]], label: str
) -> list[bytes]:
    """For each array, what its function gives for the number and values of each block, joined."""
    outcomes = [
        da.blockwise(
            partial(_write_block, function),
            "i",
            *(da.arange(array.numblocks[0], chunks=1), "i"),
            *(array, "ijklmnopqrstuvwxyz"[: array.ndim]),
            adjust_chunks={"i": 1},
            align_arrays=False,
            concatenate=True,
            meta=np.empty(0, dtype=object),
            name=f"panel-write-{uuid.uuid4().hex}",
        )
        for function, array in work
    ]
    results = iter(compute(da.concatenate(outcomes), label, writes=True) if work else ())
    return [b"".join(next(results) for _ in range(len(outcome))) for outcome in outcomes]


def _write_block(
    function: Callable[[int, AnyArray], bytes], number: AnyArray, block: AnyArray
) -> AnyArray:
    keep_freed_memory()
    return np.array([function(number.item(), block)], dtype=object)
