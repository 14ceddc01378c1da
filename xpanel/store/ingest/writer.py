"""Writing a store block by block, when the number of units is not yet known."""

import pickle
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.arrays import AnyArray
from xpanel.data.long.pivot import Block, Pivot
from xpanel.data.panel import TIME, UNIT, units_per_chunk
from xpanel.store.contents import NewArray, stored_dtype, write_chunk
from xpanel.store.ingest.report import Filling
from xpanel.store.ingest.stored import StoredTable
from xpanel.store.keys import array_keys
from xpanel.store.layout import Layout
from xpanel.store.transaction import Draft


class Spool:
    """A list that is kept on disk, and read in order."""

    def __init__(self, file: Path) -> None:
        self._file, self._length = file, 0

    def append(self, item: object) -> None:
        with self._file.open("ab" if self._length else "wb") as file:
            pickle.dump(item, file, pickle.HIGHEST_PROTOCOL)
        self._length += 1

    def clear(self) -> None:
        self._length = 0

    def __iter__(self) -> Iterator[Any]:
        if self._length:
            with self._file.open("rb") as file:
                for _ in range(self._length):
                    yield pickle.load(file)


class BlockWriter:
    def __init__(
        self, draft: Draft, pivot: Pivot, folder: Path, earlier: StoredTable | None
    ) -> None:
        """The dimensions, dtypes and attributes of an `earlier` store carry over."""
        self._draft, self._pivot, self._folder, self._earlier = draft, pivot, folder, earlier
        self._coords = [*pivot.id_names, UNIT, TIME]
        keys = array_keys([*pivot.names, *self._coords], self._coords)
        self._keys = {name: keys[name] for name in (*pivot.names, *self._coords)}
        self._columns: dict[str, _Column] = {}
        self._texts = Spool(folder / "texts")
        self._varying = set(earlier.texts_by_period if earlier else ())
        self._missing: Counter[str] = Counter(dict.fromkeys(pivot.names, 0))
        self._append({TIME: pivot.time})

    def add(self, block: Block) -> None:
        self._append(block.coords | block.values)
        self._varying |= {name for name, text in block.texts.items() if text.varies}
        self._texts.append(block.texts)

    def finish(self) -> list[NewArray]:
        for texts in self._texts:
            for name, text in texts.items():
                self._append({name: text.variable(by_period=name in self._varying)})
        return [self._columns[name].finish(name in self._coords) for name in self._keys]

    def fillings(self) -> list[Filling]:
        layouts = {name: self._columns[name].layout for name in self._missing}
        return [
            Filling(name, _kind(layouts[name]), int(np.prod(layouts[name].shape)), n_missing)
            for name, n_missing in self._missing.items()
        ]

    def _append(self, variables: Mapping[str, xr.Variable]) -> None:
        for name, variable in variables.items():
            if self._earlier:
                variable = self._earlier.as_before(name, variable)
            values = variable.to_numpy()
            if name in self._missing:
                is_missing = values == "" if values.dtype == object else pd.isna(values)
                self._missing[name] += int(np.count_nonzero(is_missing))
            if name not in self._columns:
                spool = Spool(self._folder / f"column{len(self._columns)}")
                key, n_periods = self._keys[name], self._pivot.time.size
                self._columns[name] = _Column(self._draft, name, key, variable, n_periods, spool)
            self._columns[name].add(values)


class _Column:
    """A wide table's blocks are smaller than a chunk, so they wait on disk until they fill one."""

    def __init__(
        self, draft: Draft, name: str, key: str, first: xr.Variable, n_periods: int, spool: Spool
    ) -> None:
        self._draft, self._name, self._key, self._n_periods = draft, name, key, n_periods
        self._dims, self._attrs = tuple(map(str, first.dims)), first.attrs
        self._dtype, self._other_sizes = stored_dtype(name, first.dtype), first.shape[1:]
        self._waiting, self._n_waiting, self._length = spool, 0, 0
        self._checksums: list[bytes] = []

    @property
    def layout(self) -> Layout:
        shape = (self._length, *self._other_sizes)
        return Layout.new(self._dims, shape, self._dtype, self._n_periods)

    def add(self, values: AnyArray) -> None:
        self._length += len(values)
        size = units_per_chunk(self._n_periods) if UNIT in self._dims else len(values)
        while len(values) >= (lacking := size - self._n_waiting):
            self._write(values[:lacking])
            values = values[lacking:]
        if len(values):
            self._waiting.append(values)
            self._n_waiting += len(values)

    def finish(self, is_coord: bool) -> NewArray:
        if self._n_waiting:
            self._write()
        checksums = b"".join(self._checksums)
        return NewArray(
            self._name, self._key, self._dims, self._attrs, is_coord, self.layout, checksums
        )

    def _write(self, *last: AnyArray) -> None:
        pieces = [*self._waiting, *last]
        values = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        number = len(self._checksums)
        self._checksums.append(write_chunk(self._draft, self._key, self.layout, number, values))
        self._waiting.clear()
        self._n_waiting = 0


def _kind(layout: Layout) -> str:
    kind = {"T": "text", "M": "dates"}.get(layout.dtype.kind, "numbers")
    return kind if len(layout.shape) == 2 else f"{kind} by unit"
