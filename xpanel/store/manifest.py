"""The record of what a finished store holds: its format, and the checksum of every file.

It lives in the attributes of an empty subgroup, which xarray neither shows nor copies. The root
holds its digest, so that neither of the two can be lost or altered unnoticed.
"""

import base64
import hashlib
import itertools
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import zarr

from xpanel.data.locations import Location
from xpanel.errors import StoreError
from xpanel.store.places import zarr_store

FORMAT_VERSION = 1
GROUP = "_xpanel"
SEAL = "_nc_xpanel"  # xarray hides attributes with this prefix, so a copy does not inherit it
METADATA = "zarr.json"
CHECKSUM_BYTES = 4  # zarr's crc32c codec ends each chunk with them


@dataclass(frozen=True)
class ArrayRecord:
    name: str  # of the variable
    metadata: str  # the digest of its zarr.json
    grid: tuple[int, ...]  # the number of chunks along each dimension
    checksums: bytes  # of all chunks, in row-major order

    def checksum(self, chunk: tuple[int, ...]) -> bytes:
        index = 0
        for position, size in zip(chunk, self.grid, strict=True):
            index = index * size + position
        return self.checksums[index * CHECKSUM_BYTES : (index + 1) * CHECKSUM_BYTES]


@dataclass(frozen=True)
class Manifest:
    digest: str
    arrays: dict[str, ArrayRecord]  # by folder, in the order of the variables


def digest(content: object) -> str:
    """Of what a JSON document says, however it is laid out."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def mark_unfinished(root: Location) -> None:
    group = zarr.open_group(zarr_store(root), mode="a", zarr_format=3)
    group.create_group(GROUP, attributes={"format": FORMAT_VERSION})


def mark_finished(root: Location, keys: Mapping[str, str]) -> None:
    """Seal a store whose variables, named by `keys`, are in the folders that it maps them to."""
    group = zarr.open_group(zarr_store(root), mode="r+")
    root.fs.invalidate_cache()
    arrays = []
    for name, key in keys.items():
        metadata = _load(root, f"{key}/{METADATA}")
        chunks = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        grid = [-(-size // chunk) for size, chunk in zip(metadata["shape"], chunks, strict=True)]
        checksums = base64.b64encode(b"".join(_checksums(root, key, grid))).decode()
        arrays.append(
            {"name": name, "key": key, "metadata": digest(metadata), "grid": grid}
            | {"checksums": checksums}
        )
    attributes = digest(_load(root, METADATA)["attributes"])
    manifest: dict = {"format": FORMAT_VERSION, "attributes": attributes, "arrays": arrays}
    group[GROUP].attrs.put(manifest)
    group.attrs[SEAL] = digest(manifest)


def _checksums(root: Location, key: str, grid: list[int]) -> Iterator[bytes]:
    for chunk in itertools.product(*map(range, grid)):
        name = "/".join([key, "c", *map(str, chunk)])
        try:
            yield root.fs.cat_file(root / name, start=-CHECKSUM_BYTES)
        except FileNotFoundError:
            raise OSError(
                f"the chunk {name} did not arrive. On a cluster, write to a path that the client "
                "and all workers share"
            ) from None


def read_manifest(root: Location) -> Manifest | None:
    """None for a store that xpanel did not write."""
    attributes, manifest = (_attributes(root, folder) for folder in ("", f"{GROUP}/"))
    seal = (attributes or {}).pop(SEAL, None)
    if manifest is None and seal is None:
        return None
    if manifest is None or attributes is None:
        lost = METADATA if manifest else f"{GROUP}/{METADATA}"
        raise StoreError(f"The file {lost} of {root} is lost. Restore the store.")
    if manifest.get("format") != FORMAT_VERSION:
        raise StoreError(
            f"{root} has store format {manifest.get('format')}, and this xpanel reads format "
            f"{FORMAT_VERSION}. Upgrade xpanel."
        )
    if "arrays" not in manifest:
        raise StoreError(f"{root} was not written to the end. Write it again.")
    if seal != digest(manifest) or manifest["attributes"] != digest(attributes):
        raise altered(root, f"{METADATA} or {GROUP}/{METADATA}")
    records = {
        entry["key"]: ArrayRecord(
            entry["name"],
            entry["metadata"],
            tuple(entry["grid"]),
            base64.b64decode(entry["checksums"]),
        )
        for entry in manifest["arrays"]
    }
    return Manifest(seal, records)


def altered(root: object, file: str) -> StoreError:
    return StoreError(
        f"The file {file} of {root} is not as xpanel wrote it. Restore the store. If you changed "
        "it on purpose, open it with xarray.open_zarr and write it again with xpanel.save_panel."
    )


def _attributes(root: Location, folder: str) -> dict[str, Any] | None:
    try:
        return dict(_load(root, folder + METADATA).get("attributes", {}))
    except FileNotFoundError:
        return None
    except (ValueError, TypeError, AttributeError):
        raise altered(root, folder + METADATA) from None


def _load(root: Location, file: str) -> Any:
    return json.loads(root.fs.cat_file(root / file))
