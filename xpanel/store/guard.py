"""A zarr store that fails where a plain one would invent missing data."""

import json
from collections.abc import Mapping

import google_crc32c
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore

from xpanel.errors import StoreError
from xpanel.store.manifest import CHECKSUM_BYTES, METADATA, ArrayRecord, altered, digest

_METADATA_FILES = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")


class GuardedStore(WrapperStore[Store]):
    """Refuses a chunk that is absent, and any file that is not the one that was written."""

    def __init__(self, store: Store, manifest: Mapping[str, ArrayRecord], location: str) -> None:
        super().__init__(store)
        self._manifest = manifest
        self._location = location

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        chunk = await self._store.get(key, prototype, byte_range)
        folder, _, file = key.partition("/")
        record, position = self._manifest.get(folder), file.split("/")[1:]
        if record and file == METADATA and chunk is not None and not _says(chunk, record.metadata):
            raise altered(self._location, key)
        if key.endswith(_METADATA_FILES):
            return chunk
        if record is None and chunk is None:
            raise StoreError(
                f"{self._location} has no chunk {key}. xpanel did not write this array, so it "
                "cannot tell a lost chunk from one left out as empty. If you trust the store, "
                "open it with xarray.open_zarr and write it again with xpanel.save_panel."
            )
        if record is not None and not _is_intact(chunk, record.checksum(tuple(map(int, position)))):
            raise StoreError(
                f"The chunk {key} of {self._location} is {'lost' if chunk is None else 'damaged'}"
                ", or the store was replaced after it was opened. Open it again, or restore it."
            )
        return chunk


def _says(metadata: Buffer, expected_digest: str) -> bool:
    try:
        return digest(json.loads(metadata.to_bytes())) == expected_digest
    except ValueError:
        return False


def _is_intact(chunk: Buffer | None, checksum: bytes) -> bool:
    if chunk is None:
        return False
    content = chunk.as_numpy_array()
    body, tail = content[:-CHECKSUM_BYTES], content[-CHECKSUM_BYTES:].tobytes()
    # The codec checks the body as well, but its error would not say which chunk is at fault.
    return tail == checksum and google_crc32c.value(body) == int.from_bytes(tail, "little")
