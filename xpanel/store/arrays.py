"""Reading the arrays that xpanel wrote, straight from their files.

zarr is not involved: it would check each chunk a second time, on a single thread, and fill a lost
one in.
"""

import io
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from xpanel.arrays import AnyArray
from xpanel.files.locations import Location
from xpanel.store.chunks import CHECKSUM_BYTES, Damaged, Decoder
from xpanel.store.faults import bad_chunk, unreadable
from xpanel.store.layout import Layout, chunk_key


@dataclass(frozen=True, eq=False)
class Chunk:
    """One file of an array, with all that a task needs to read and check it."""

    root: Location
    folders: tuple[Location, ...]
    key: str
    layout: Layout
    checksum: bytes
    n_rows: int  # without those that only fill it up

    @contextmanager
    def opened(self) -> Iterator["Rows"]:
        with ExitStack() as stack:
            with self.blamed():
                file = stack.enter_context(self._file())
                rows = Rows(self, Decoder(file, self.layout, self.checksum))
            yield rows

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            try:
                yield
            except (Damaged, FileNotFoundError) as fault:
                raise bad_chunk(self.root, self.key, not isinstance(fault, Damaged)) from None
        except OSError as error:
            raise unreadable(self.root, error) from error

    def _file(self) -> IO[bytes]:
        for file in (folder / self.key for folder in self.folders):
            try:
                # Behind a URL, one request for the file costs less than one for each part.
                return io.FileIO(file.path) if file.is_local else io.BytesIO(file.read())
            except (FileNotFoundError, NotADirectoryError):
                continue
        raise FileNotFoundError


class Rows:
    """An open chunk that decodes only the parts which a slice needs, so they stay in cache."""

    def __init__(self, chunk: Chunk, decoder: Decoder) -> None:
        self._chunk, self._decoder = chunk, decoder
        self._last: tuple[int, AnyArray] | None = None  # the next slice may begin in it

    def __len__(self) -> int:
        return self._chunk.n_rows

    def __getitem__(self, rows: slice) -> AnyArray:
        layout = self._chunk.layout
        size, *others = layout.part or (1,)
        parts = range(rows.start // size, math.ceil(rows.stop / size))
        if self._last and list(parts) == [self._last[0]]:
            values = self._last[1]
        else:
            decoded = np.empty((len(parts), size, *others), layout.dtype)
            for part, out in zip(parts, decoded, strict=True):
                self._decode(part, out)
            values = decoded.reshape(-1, *others)
        return values[rows.start - parts[0] * size : rows.stop - parts[0] * size]

    def _decode(self, part: int, out: AnyArray) -> None:
        if self._last and self._last[0] == part:
            out[...] = self._last[1]
            return
        with self._chunk.blamed():
            self._decoder.decode(part, out)
        self._last = part, out


class StoredArray(BackendArray):
    def __init__(
        self,
        root: Location,
        folders: tuple[Location, ...],
        key: str,
        layout: Layout,
        checksums: bytes,
        store_digest: str,
    ) -> None:
        self.root, self._folders, self.key = root, folders, key
        self.layout, self.checksums, self.store_digest = layout, checksums, store_digest
        self.shape, self.dtype = layout.shape, layout.dtype

    def chunk(self, *position: int) -> Chunk:
        index = int(np.ravel_multi_index(position, self.layout.grid)) if position else 0
        checksum = self.checksums[index * CHECKSUM_BYTES : (index + 1) * CHECKSUM_BYTES]
        key = chunk_key(self.key, position)
        size = self.layout.chunk[0] if position else 1
        n_rows = min(size, self.shape[0] - position[0] * size) if position else 1
        return Chunk(self.root, self._folders, key, self.layout, checksum, n_rows)

    def open_block(self, start: int) -> AbstractContextManager[Rows]:
        """The chunk that begins with this unit, of an array by unit and period."""
        return self.chunk(start // self.layout.chunk[0], 0).opened()

    def __getitem__(self, key: indexing.ExplicitIndexer | tuple) -> AnyArray:
        if isinstance(key, tuple):
            return self._read(key)
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> AnyArray:
        if not self.shape:
            with self.chunk().opened() as rows:
                return rows[0:1].reshape(())
        first, *others = key or (slice(None),)
        wanted = range(self.shape[0])[first]
        if isinstance(wanted, int):
            return self._rows(wanted, wanted + 1)[(0, *others, ...)]
        if not wanted or 0 in self.shape:
            return np.empty((len(wanted), *self.shape[1:]), self.dtype)[(slice(None), *others)]
        start, last = sorted([wanted[0], wanted[-1]])
        return self._rows(start, last + 1)[(slice(None, None, wanted.step), *others)]

    def _rows(self, start: int, stop: int) -> AnyArray:
        size, pieces = self.layout.chunk[0], []
        for number in range(start // size, math.ceil(stop / size)):
            rows = slice(max(start - number * size, 0), min(stop - number * size, size))
            pieces.append(self._across(rows, (number,)))
        joined = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        return joined[(slice(None), *map(slice, self.shape[1:]))]

    def _across(self, rows: slice, position: tuple[int, ...]) -> AnyArray:
        """Format 1 cut a large array without units along every dimension."""
        axis = len(position)
        if axis == len(self.shape):
            with self.chunk(*position).opened() as opened:
                return opened[rows]
        pieces = [self._across(rows, (*position, n)) for n in range(self.layout.grid[axis])]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis)
