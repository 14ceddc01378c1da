"""The arrays of a new store: their files, their metadata, and the manifest that seals them."""

import itertools
import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xpanel.arrays import AnyArray
from xpanel.errors import StoreError, listed
from xpanel.store.chunks import CHECKSUM_BYTES, encode
from xpanel.store.layout import TEXT, Layout, chunk_key
from xpanel.store.manifest import SEAL, Record, digest, sealed
from xpanel.store.transaction import Draft, Transaction
from xpanel.store.versions import METADATA


@dataclass(frozen=True)
class NewArray:
    name: str
    key: str
    dims: tuple[str, ...]
    attrs: Mapping[Any, Any]
    is_coord: bool
    layout: Layout
    checksums: bytes
    is_kept: bool = False  # whether its chunks are the old store's, and stay where they are


def stored_dtype(name: str, dtype: np.dtype) -> np.dtype:
    if dtype.kind in "OUST":
        return TEXT
    if dtype.kind not in "biufcMm" or dtype.char in "gG":
        raise StoreError(f"A store cannot hold {name!r}, which is of type {dtype}. Convert it.")
    return dtype.newbyteorder("<")


def write_chunk(draft: Draft, key: str, layout: Layout, number: int, values: AnyArray) -> bytes:
    """Returns its checksum."""
    values = np.asarray(values)
    if values.ndim:
        n_rows = min(layout.chunk[0], layout.shape[0] - number * layout.chunk[0])
        if values.shape != (n_rows, *layout.shape[1:]):  # or else it would be filled up with zeros
            raise StoreError(
                f"A block of {key!r} has the shape {values.shape}, which is not what its Dask "
                "array declares. Correct the chunks of that array."
            )
    if values.dtype.kind == "O":
        values = np.where(pd.isna(values), "", values)
    content = encode(values.astype(layout.dtype, copy=False), layout)
    draft.require_in_sight()
    draft.put(chunk_key(key, [number, *[0] * values.ndim][: values.ndim]), content)
    return content[-CHECKSUM_BYTES:]


def commit(
    transaction: Transaction,
    arrays: Sequence[NewArray],
    attrs: Mapping[Any, Any],
    spared: Collection[str] = (),
) -> None:
    endings: dict[str, bytes] = {}
    kept: dict[str, bytes] = {}
    documents, records = {}, []
    for array in arrays:
        layout, dates = array.layout, array.layout.dtype.name if array.layout.date_attrs else None
        own = json_attrs(array.attrs, repr(array.name), layout.date_attrs)
        metadata = documents[f"{array.key}/{METADATA}"] = layout.metadata(array.dims, own)
        records.append(
            Record(array.name, array.key, digest(metadata), array.checksums, array.is_coord, dates)
        )
        for index, position in enumerate(itertools.product(*map(range, layout.grid))):
            checksum = array.checksums[index * CHECKSUM_BYTES : (index + 1) * CHECKSUM_BYTES]
            (kept if array.is_kept else endings)[chunk_key(array.key, position)] = checksum
    labels = [array.key for array in arrays if array.is_coord and array.dims != (array.key,)]
    ours = {"coordinates": " ".join(labels)} if labels else {}
    documents |= sealed(records, json_attrs(attrs, "the panel", [SEAL, *ours]) | ours)
    contents = {file: json.dumps(said, indent=2).encode() for file, said in documents.items()}
    transaction.before.root.each(lambda item: transaction.draft.put(*item), contents.items())
    endings |= {file: content[-CHECKSUM_BYTES:] for file, content in contents.items()}
    transaction.commit(endings, kept, spared)


def json_attrs(attrs: Mapping[Any, Any], owner: str, reserved: Collection[str] = ()) -> dict:
    if taken := [name for name in reserved if name in attrs]:
        raise StoreError(f"A store needs the attribute {listed(taken)} of {owner}. Rename yours.")
    try:
        return json.loads(json.dumps(dict(attrs), default=lambda value: value.tolist()))
    except (TypeError, ValueError, AttributeError) as error:
        raise StoreError(
            f"A store cannot hold the attributes of {owner} ({error}). Keep to numbers, text, "
            "lists and dicts."
        ) from error
