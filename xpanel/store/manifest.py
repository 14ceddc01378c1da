"""The record of what a finished store holds: its format, and every chunk's checksum.

It lives in the attributes of an empty subgroup, which xarray neither shows nor copies.
"""

import base64
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zarr

from xpanel.errors import StoreError

FORMAT_VERSION = 1
GROUP = ".xpanel"
CHECKSUM_BYTES = 4  # zarr's crc32c codec ends each chunk with them


@dataclass(frozen=True)
class ArrayRecord:
    shape: tuple[int, ...]
    grid: tuple[int, ...]  # the number of chunks along each dimension
    checksums: bytes  # of all chunks, in row-major order

    def checksum(self, chunk: tuple[int, ...]) -> bytes:
        index = 0
        for position, size in zip(chunk, self.grid, strict=True):
            index = index * size + position
        return self.checksums[index * CHECKSUM_BYTES : (index + 1) * CHECKSUM_BYTES]


def mark_unfinished(root: Path) -> None:
    zarr.open_group(root, mode="a").create_group(GROUP, attributes={"format": FORMAT_VERSION})


def mark_finished(root: Path, names: Iterable[str]) -> None:
    group = zarr.open_group(root, mode="r+")
    arrays: dict[str, Any] = {
        name: {
            "shape": array.shape,
            "grid": array.cdata_shape if array.ndim else (),
            "checksums": base64.b64encode(b"".join(_checksums(root / name, array))).decode(),
        }
        for name in names
        if isinstance(array := group[name], zarr.Array)
    }
    group[GROUP].attrs["arrays"] = arrays


def _checksums(folder: Path, array: zarr.Array) -> Iterator[bytes]:
    for chunk in itertools.product(*map(range, array.cdata_shape if array.ndim else ())):
        with (folder / array.metadata.encode_chunk_key(chunk)).open("rb") as file:
            file.seek(-CHECKSUM_BYTES, 2)
            yield file.read()


def read_manifest(group: zarr.Group, location: str) -> dict[str, ArrayRecord]:
    """The arrays that the store should hold; none for a store that xpanel did not write."""
    if GROUP not in group:
        return {}
    manifest: dict = dict(group[GROUP].attrs)
    if manifest.get("format") != FORMAT_VERSION:
        raise StoreError(
            f"{location} has store format {manifest.get('format')}, and this xpanel reads format "
            f"{FORMAT_VERSION}. Upgrade xpanel."
        )
    if "arrays" not in manifest:
        raise StoreError(f"{location} was not written to the end. Write it again.")
    return {
        name: ArrayRecord(
            tuple(entry["shape"]), tuple(entry["grid"]), base64.b64decode(entry["checksums"])
        )
        for name, entry in manifest["arrays"].items()
    }
