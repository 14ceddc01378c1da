"""Arrays that others wrote, read through zarr.

They have no checksums. So the size and times of every file are noted on opening, and a file that
is absent, or has changed since, is an error.
"""

import asyncio
from collections.abc import AsyncIterator, Collection, Iterable, Mapping
from datetime import datetime
from typing import Any

import xarray as xr
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from xpanel.errors import StoreError
from xpanel.files.locations import Facts, Location
from xpanel.store.faults import out_of_sight, unreadable
from xpanel.store.layout import DATE_CODER
from xpanel.store.manifest import digest
from xpanel.store.versions import METADATA_FILES, store_files

_TAGS = ("ETag", "etag")
_TIMES = ("mtime", "LastModified", "last_modified", "updated")
_OTHER_TIMES = ("created", "modify", "modificationTime")  # on a disk, the first is of any change


def open_foreign(root: Location, lazy: bool, only: Collection[str] | None = None) -> xr.Dataset:
    """The whole store, or `only` these folders of it."""
    top: dict[str, str] = {}
    stamps: dict[str, dict[str, str]] = {}
    for key, facts in store_files(root, only).items():
        folder, slash, _ = key.partition("/")
        (stamps.setdefault(folder, {}) if slash else top)[key] = _stamp(facts)
    everything = {key: stamp for own in (top, *stamps.values()) for key, stamp in own.items()}
    ds = _open(_Snapshot(root, everything))
    if not lazy:
        return ds
    from xpanel.engine.storage import chunked_variable

    variables = {}
    for name, variable in ds.variables.items():
        # Opened once more, so that its tasks carry the stamps of no other variable.
        own = _open(_Snapshot(root, top | stamps[str(name)])).variables[name]
        token = digest([root.name, root.path, top, stamps[str(name)]])
        variables[name] = chunked_variable(own if own.dtype == variable.dtype else variable, token)
        variables[name].attrs, variables[name].encoding = variable.attrs, variable.encoding
    coords = xr.Coordinates({name: variables.pop(name) for name in ds.coords}, indexes={})
    return xr.Dataset(variables, coords, ds.attrs)


def foreign_fingerprint(root: Location, only: Collection[str] | None = None) -> str:
    """Unlike the stamps, it outlasts a change of permissions. Finished jobs have it on file."""
    marks = ("size", _TIMES[0], *_TAGS, *_TIMES[1:])

    def described(facts: Facts) -> list[str]:
        is_dated = any(mark in facts for mark in marks[1:])
        return [str(facts.get(mark)) for mark in (marks if is_dated else marks + _OTHER_TIMES)]

    files = store_files(root, only).items()
    return digest({f"/{k}": described(facts) for k, facts in files if only is None or "/" in k})


def _stamp(facts: Facts) -> str:
    # An object store gives times with more digits in a listing than for a single file.
    marks = _TAGS if any(tag in facts for tag in _TAGS) else (*_TIMES, *_OTHER_TIMES)
    values = (v.timestamp() if isinstance(v, datetime) else v for v in map(facts.get, marks))
    return digest([facts["size"], *(str(value).strip('"') for value in values)])[:16]


def _open(store: "_Snapshot") -> xr.Dataset:
    return xr.open_dataset(
        store,  # type: ignore[arg-type]
        engine="zarr",
        chunks=None,
        cache=False,
        consolidated=False,
        create_default_indexes=False,
        decode_times=DATE_CODER,
    )


class _Snapshot(Store):
    """It wraps no other store, so whichever way zarr finds to read must come through `get`."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, root: Location, stamps: Mapping[str, str]) -> None:
        super().__init__(read_only=True)
        self._root, self._stamps = root, stamps

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Snapshot) and vars(self) == vars(other)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if key not in self._stamps and key.endswith(METADATA_FILES):
            return None
        try:
            return prototype.buffer.from_bytes(await asyncio.to_thread(self._read, key, byte_range))
        except OSError as error:
            raise unreadable(self._root, error) from error

    def _read(self, key: str, part: ByteRequest | None) -> bytes:
        if key not in self._stamps:
            raise StoreError(
                f"{self._root} has no chunk {key}. xpanel did not write this array, so it cannot "
                "tell a lost chunk from one left out as empty. If you trust the store, open it "
                "with xarray.open_zarr and write it again with xpanel.save_panel."
            )
        file = self._root / key
        try:
            content = file.read(*_bounds(part))
            facts = file.facts()  # after the read, so that a change during it is seen
        except FileNotFoundError:
            facts = None
        if facts is None or _stamp(facts) != self._stamps[key]:
            raise out_of_sight(self._root) or StoreError(
                f"The file {key} of {self._root} was changed or removed, or the store was replaced "
                "after it was opened. Open it again."
            )
        return content

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return key in self._stamps

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in self._stamps:
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        start = f"{prefix.rstrip('/')}/".lstrip("/")
        inside = [key.removeprefix(start) for key in self._stamps if key.startswith(start)]
        if not start:  # zarr would warn of each file that is no array
            nodes = (key.partition("/") for key in inside)
            inside = [folder for folder, _, file in nodes if file in METADATA_FILES]
        for name in dict.fromkeys(key.partition("/")[0] for key in inside):
            yield name

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()


def _bounds(part: ByteRequest | None) -> tuple[int | None, int | None]:
    if isinstance(part, RangeByteRequest):
        return part.start, part.end
    if isinstance(part, OffsetByteRequest):
        return part.offset, None
    return (None if part is None else -part.suffix), None
