"""The bytes of a chunk's file, whose last four are the checksum that the manifest holds.

A file of one part is Blosc's output and its CRC-32C. A file of several is a zarr shard: the index,
then the parts, each as above. After them, where zarr does not look, come the parts' checksums once
more, and the checksum of the index and that list. So a part can be checked without the others.
"""

from typing import IO

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, blosc

from xpanel.arrays import AnyArray
from xpanel.store.layout import Layout

CHECKSUM_BYTES = 4
_PLACE_BYTES = 16  # in the index, for each part: its offset and its length
_WORTH_SHUFFLING = 0.9  # the size with over the size without; without is twice as fast to read

blosc.use_threads = False  # its own threads would put a part's blocks in any order


class Damaged(Exception):
    """A file is not the one that was written."""


def encode(values: AnyArray, layout: Layout) -> bytes:
    """`values` may end before the chunk does."""
    if values.shape != layout.chunk:
        padded = np.zeros(layout.chunk, layout.dtype)
        padded[: len(values)] = values
        values = padded
    plain = [_plain(part) for part in np.split(values.reshape(-1), layout.n_parts)]
    sizes = [len(_packed(plain[0], how)) for how in (blosc.SHUFFLE, blosc.NOSHUFFLE)]
    shuffle = blosc.SHUFFLE if sizes[0] < _WORTH_SHUFFLING * sizes[1] else blosc.NOSHUFFLE
    parts = [_checked(_packed(part, shuffle)) for part in plain]
    if layout.n_parts == 1:
        return parts[0]
    lengths = np.array([len(part) for part in parts])
    offsets = _index_bytes(layout) + np.cumsum(lengths) - lengths
    index = _checked(np.column_stack([offsets, lengths]).astype("<u8").tobytes())
    checksums = b"".join(part[-CHECKSUM_BYTES:] for part in parts)
    return b"".join([index, *parts, checksums, _checksum(checksums + index[:-CHECKSUM_BYTES])])


class Decoder:
    """Reads the parts of an open file, and gives out nothing that it has not checked."""

    def __init__(self, file: IO[bytes], layout: Layout, checksum: bytes) -> None:
        self._file, self._layout = file, layout
        size = file.seek(0, 2)
        if layout.n_parts == 1:
            self._places, self._checksums = [[0, size]], checksum
            return
        index = self._read(0, _index_bytes(layout))
        places, n_bytes = index[:-CHECKSUM_BYTES], (layout.n_parts + 1) * CHECKSUM_BYTES
        ending = self._read(size - n_bytes, n_bytes)
        self._checksums = ending[:-CHECKSUM_BYTES]
        is_whole = index == _checked(places) and ending.endswith(checksum)
        if not is_whole or _checksum(self._checksums + places) != checksum:
            raise Damaged
        self._places = np.frombuffer(places, "<u8").reshape(-1, 2).tolist()

    def decode(self, part: int, out: AnyArray) -> None:
        offset, length = self._places[part]
        packed = self._read(offset, length - CHECKSUM_BYTES)
        expected = self._checksums[part * CHECKSUM_BYTES : (part + 1) * CHECKSUM_BYTES]
        if not _checksum(packed) == self._file.read(CHECKSUM_BYTES) == expected:
            raise Damaged
        if out.dtype.kind == "T":
            out[...] = VLenUTF8().decode(blosc.decompress(packed)).reshape(out.shape)
        else:
            blosc.decompress(packed, out.reshape(-1).view(np.uint8))

    def _read(self, offset: int, length: int) -> bytes:
        if min(offset, length) < 0:
            raise Damaged
        self._file.seek(offset)
        return self._file.read(length)


def _plain(part: AnyArray) -> AnyArray | bytes:
    if part.dtype.kind == "T":
        return VLenUTF8().encode(part.astype(object))
    return np.ascontiguousarray(part).view(f"V{part.itemsize}")


def _packed(plain: AnyArray | bytes, shuffle: int) -> bytes:
    return blosc.compress(plain, b"lz4", 5, shuffle)


def _index_bytes(layout: Layout) -> int:
    return layout.n_parts * _PLACE_BYTES + CHECKSUM_BYTES


def _checked(content: bytes) -> bytes:
    return content + _checksum(content)


def _checksum(content: bytes) -> bytes:
    # Given bytes rather than an array, it lets other threads run.
    return google_crc32c.value(content).to_bytes(CHECKSUM_BYTES, "little")
