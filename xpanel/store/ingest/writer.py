"""Writing a store block by block, when the number of units is not yet known."""

import pickle
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr

from xpanel.data.locations import Location
from xpanel.data.long.pivot import Block, Pivot
from xpanel.data.panel import TIME, UNIT
from xpanel.store.ingest.report import Filling
from xpanel.store.layout import array_keys, encoding
from xpanel.store.manifest import mark_finished, mark_unfinished
from xpanel.store.places import zarr_store

_DATE_ATTRS = {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"}


class Spool:
    """A list that is kept on disk, and read in order."""

    def __init__(self, file: Path) -> None:
        self._file, self._length = file, 0

    def append(self, item: object) -> None:
        with self._file.open("ab") as file:
            pickle.dump(item, file, pickle.HIGHEST_PROTOCOL)
        self._length += 1

    def __iter__(self) -> Iterator[Any]:
        with self._file.open("rb") as file:
            for _ in range(self._length):
                yield pickle.load(file)


class BlockWriter:
    """Each block becomes one chunk of every variable."""

    def __init__(self, root: Location, pivot: Pivot, folder: Path, like: xr.Dataset) -> None:
        """The attributes of `like`, and of its variables, carry over."""
        mark_unfinished(root)
        self._root, self._pivot, self._like = root, pivot, like
        self._group = zarr.open_group(zarr_store(root), mode="r+")
        self._coords = [*pivot.id_names, UNIT, TIME]
        keys = array_keys([*pivot.names, *self._coords], self._coords)
        self._keys = {name: keys[name] for name in (*pivot.names, *self._coords)}
        self._arrays: dict[str, zarr.Array] = {}
        self._texts, self._varying = Spool(folder / "texts"), set[str]()
        self._missing: Counter[str] = Counter(dict.fromkeys(pivot.names, 0))

    def add(self, block: Block) -> None:
        self._append(block.coords | block.values)
        self._varying |= {name for name, text in block.texts.items() if text.varies}
        self._texts.append(block.texts)

    def finish(self) -> None:
        for texts in self._texts:
            for name, text in texts.items():
                self._append({name: text.variable(by_period=name in self._varying)})
        self._append({TIME: self._pivot.time})
        attrs = dict(self._like.attrs)
        if self._pivot.id_names:
            attrs["coordinates"] = " ".join(self._keys[name] for name in self._pivot.id_names)
        self._group.attrs.put(attrs)
        mark_finished(self._root, self._keys)

    def fillings(self) -> list[Filling]:
        return [
            Filling(name, _kind(self._arrays[name]), self._arrays[name].size, n_missing)
            for name, n_missing in self._missing.items()
        ]

    def _append(self, variables: Mapping[str, xr.Variable]) -> None:
        for name, variable in variables.items():
            values, attrs = variable.to_numpy(), variable.attrs
            if name in self._missing:
                is_missing = values == "" if values.dtype == object else pd.isna(values)
                self._missing[name] += int(np.count_nonzero(is_missing))
            if values.dtype.kind == "M":
                values, attrs = values.astype("datetime64[us]").view(np.int64), attrs | _DATE_ATTRS
            elif values.dtype.kind in "OU":
                values = values.astype(np.dtypes.StringDType())
            if name not in self._arrays:
                earlier = self._like[name].attrs if name in self._like.variables else {}
                self._arrays[name] = self._group.create_array(
                    self._keys[name],
                    shape=(0, *values.shape[1:]),
                    chunks=values.shape,
                    dtype=values.dtype,
                    dimension_names=[str(dim) for dim in variable.dims],
                    attributes=earlier | attrs,
                    config={"write_empty_chunks": True},
                    **encoding(values.dtype),
                )
            self._arrays[name].append(values)


def _kind(array: zarr.Array) -> str:
    kind = {"f": "numbers", "i": "dates"}.get(array.dtype.kind, "text")
    return kind if array.ndim == 2 else f"{kind} by unit"
