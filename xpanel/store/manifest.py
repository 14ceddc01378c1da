"""The record of what a finished store holds: its format, and the checksum of every file.

It lives in the attributes of an empty subgroup, which xarray neither shows nor copies. The root
holds its digest, so that neither of the two can be lost or altered unnoticed.
"""

import base64
import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from xpanel.errors import StoreError
from xpanel.store.claims import GROUP
from xpanel.store.versions import METADATA, Version

FORMAT_VERSION = 2
SEAL = "_nc_xpanel"  # xarray hides attributes with this prefix, so a copy does not inherit it
MANIFEST = f"{GROUP}/{METADATA}"


@dataclass(frozen=True)
class Record:
    name: str  # of the variable
    key: str  # its folder
    metadata: str  # the digest of its zarr.json
    checksums: bytes  # that end its chunks, in row-major order
    is_coord: bool = False
    dates: str | None = None  # the dtype that its integers stand for


@dataclass(frozen=True)
class Manifest:
    format: int
    digest: str
    attrs: dict[str, Any]
    records: list[Record]  # in the order of the variables


def digest(content: object) -> str:
    """Of what a JSON document says, however it is laid out."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def sealed(records: Sequence[Record], attrs: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The manifest and the root's metadata, by file."""
    arrays = [vars(r) | {"checksums": base64.b64encode(r.checksums).decode()} for r in records]
    manifest = {"format": FORMAT_VERSION, "attributes": digest(attrs), "arrays": arrays}
    return {
        file: {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        for file, attributes in (
            (MANIFEST, manifest),
            (METADATA, {**attrs, SEAL: digest(manifest)}),
        )
    }


def read_manifest(version: Version) -> Manifest | None:
    """None for a store that xpanel did not write."""
    root = version.root
    attrs = _attributes(version.root_file, version, METADATA)
    manifest = _attributes(version.read(MANIFEST), version, MANIFEST)
    seal = (attrs or {}).pop(SEAL, None)
    if manifest is None and seal is None:
        return None
    if manifest is None or attrs is None:
        raise StoreError(
            f"The file {METADATA if manifest else MANIFEST} of {root} is lost. Restore the store."
        )
    if manifest.get("format") not in (1, FORMAT_VERSION):
        raise StoreError(
            f"{root} has store format {manifest.get('format')}, and this xpanel reads formats up "
            f"to {FORMAT_VERSION}. Upgrade xpanel."
        )
    if "arrays" not in manifest:
        raise StoreError(f"{root} was not written to the end. Write it again.")
    if seal != digest(manifest) or manifest["attributes"] != digest(attrs):
        raise altered(root, f"{METADATA} or {MANIFEST}")
    records = [
        Record(
            entry["name"],
            entry["key"],
            entry["metadata"],
            base64.b64decode(entry["checksums"]),
            entry.get("is_coord", False),
            entry.get("dates"),
        )
        for entry in manifest["arrays"]
    ]
    return Manifest(manifest["format"], seal, attrs, records)


def read_metadata(version: Version, record: Record) -> dict[str, Any]:
    file = f"{record.key}/{METADATA}"
    content = version.read(file)
    if content is None:
        raise StoreError(f"{record.name!r} in {version.root} is lost. Restore the store.")
    try:
        metadata = json.loads(content)
    except ValueError:
        metadata = None
    if digest(metadata) != record.metadata:
        raise altered(version.root, file)
    return metadata


def altered(root: object, file: str) -> StoreError:
    return StoreError(
        f"The file {file} of {root} is not as xpanel wrote it. Restore the store. If you changed "
        "it on purpose, open it with xarray.open_zarr and write it again with xpanel.save_panel."
    )


def _attributes(content: bytes | None, version: Version, file: str) -> dict[str, Any] | None:
    try:
        return None if content is None else dict(json.loads(content).get("attributes", {}))
    except (ValueError, TypeError, AttributeError):
        raise altered(version.root, file) from None
