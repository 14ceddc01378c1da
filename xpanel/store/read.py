"""Opening a store as a lazy panel."""

from collections.abc import Callable
from typing import Any, TypeVar

import xarray as xr
from xarray.core.indexing import LazilyIndexedArray

from xpanel.data.lazy_ids import has_sound_strings, with_lazy_ids
from xpanel.data.panel import TIME
from xpanel.errors import StoreError
from xpanel.files.locations import Location, PathLike
from xpanel.store.arrays import StoredArray
from xpanel.store.claims import GROUP
from xpanel.store.faults import unreadable
from xpanel.store.layout import DATE_CODER, TEXT, Layout
from xpanel.store.manifest import Manifest, digest, read_manifest, read_metadata
from xpanel.store.versions import Version, current_version

Found = TypeVar("Found")

_MOST_ATTEMPTS = 20


def open_panel(path: PathLike) -> xr.Dataset:
    """Open a zarr store, at a path or an fsspec URL, as a lazy Dataset that is chunked over units.

    Only the periods are loaded. A lost or damaged chunk raises `StoreError` when it is read.
    """
    return _from_one_version(Location.of(path), _lazy_panel)


def open_with_fingerprint(path: PathLike) -> tuple[xr.Dataset, str]:
    """The panel, and a text that changes with its content and takes no read of it.

    For what xpanel did not write, that rests on the sizes and times of the files. Arrays that
    another program added to a store of xpanel's follow a plus sign.
    """
    return _from_one_version(Location.of(path), lambda v: (_lazy_panel(v), _fingerprint(v)))


def _lazy_panel(version: Version) -> xr.Dataset:
    ds = open_version(version, read_manifest(version), lazy=True)
    if not has_sound_strings():
        texts = {name: v.astype(object) for name, v in ds.variables.items() if v.dtype == TEXT}
        coords = xr.Coordinates({n: texts.pop(n) for n in ds.coords if n in texts}, indexes={})
        ds = ds.assign_coords(coords).assign(texts)
    for dim in ds.dims:
        ds = with_lazy_ids(ds, dim)
    return ds


def _fingerprint(version: Version) -> str:
    manifest = read_manifest(version)
    others = _other_folders(version, manifest) if manifest else None
    if manifest and not others:
        return manifest.digest
    from xpanel.store.foreign import foreign_fingerprint

    foreign = foreign_fingerprint(version.folders[0], others)
    return f"{manifest.digest}+{foreign}" if manifest else foreign


def open_version(version: Version, manifest: Manifest | None, lazy: bool) -> xr.Dataset:
    """If not `lazy`, a slice is read when it is asked for, in this process and without Dask."""
    root, folder = version.root, version.folders[-1]
    if version.root_file is None:
        if folder.entries().keys() - {GROUP}:
            raise StoreError(f"{root} is not a zarr store, or its zarr.json is lost.")
        raise StoreError(f"There is no store at {root}. Check the path, or write one first.")
    try:
        ds = _own(version, manifest, lazy) if manifest else xr.Dataset()
        others = _other_folders(version, manifest) if manifest else None
        if others is None or others:
            from xpanel.store.foreign import open_foreign

            foreign = open_foreign(folder, lazy, others)
            ds = ds.assign(foreign.variables) if manifest else foreign
    except (ValueError, KeyError, TypeError) as error:
        raise StoreError(f"{root} is not a zarr store, or is damaged: {error}") from error
    if TIME in ds.coords:
        ds = ds.assign_coords({TIME: (TIME, ds[TIME].to_numpy(), ds[TIME].attrs)})
    return ds


def _from_one_version(root: Location, read: Callable[[Version], Found]) -> Found:
    """A writer may be at work, so what was read counts only if the store is still the same."""
    try:
        version = current_version(root)
        for _ in range(_MOST_ATTEMPTS):
            try:
                found = read(version)
            except StoreError:
                if (latest := current_version(root)) == version:
                    raise
            else:
                if (latest := current_version(root)) == version:
                    return found
            version = latest
        raise StoreError(f"{root} is replaced faster than it can be opened. Try again later.")
    except OSError as error:
        raise unreadable(root, error) from error


def _other_folders(version: Version, manifest: Manifest) -> set[str]:
    """Of arrays that another program has added to the store."""
    if len(version.folders) > 1:
        return set()  # the old store's are still there
    (top,) = version.folders
    folders = {name for name, facts in top.entries().items() if (top / name).is_folder(facts)}
    return folders - {GROUP, *(record.key for record in manifest.records)}


def _own(version: Version, manifest: Manifest, lazy: bool) -> xr.Dataset:
    records, attrs = manifest.records, dict(manifest.attrs)
    documents = version.root.each(lambda record: read_metadata(version, record), records)
    arrays, variables = {}, {}
    for record, metadata in zip(records, documents, strict=True):
        layout = Layout.of(metadata, record.dates)
        array = arrays[record.key] = StoredArray(
            version.root, version.folders, record.key, layout, record.checksums, manifest.digest
        )
        own = {k: v for k, v in metadata["attributes"].items() if k not in layout.date_attrs}
        dims = metadata.get("dimension_names") or ()
        variables[record.key] = xr.Variable(dims, LazilyIndexedArray(array), own)
    coords = {record.key for record in records if record.is_coord}
    if manifest.format == 1:
        variables, attrs, coords = _decoded(variables, attrs)
    elif any(variables[key].dims != (key,) for key in coords):
        del attrs["coordinates"]  # which names them for xarray
    named = {}
    for record in records:
        variable, array = variables[record.key], arrays[record.key]
        is_decoded = bool(variable.encoding.keys() - {"dtype", "coordinates"})
        chunks = dict(zip(variable.dims, array.layout.chunk, strict=True))
        variable.encoding = {"preferred_chunks": chunks}
        if lazy and record.key != TIME:
            variable = _chunked(variable, array, version, is_decoded)
        named[record.name] = variable
    labels = {r.name: named.pop(r.name) for r in records if r.key in coords}
    return xr.Dataset(named, xr.Coordinates(labels, indexes={}), attrs)


def _decoded(
    variables: dict[str, xr.Variable], attrs: dict[str, Any]
) -> tuple[dict[str, xr.Variable], dict[str, Any], set[str]]:
    """xarray wrote format 1, and noted dates and coordinates in attributes."""
    decoded, others, coords = xr.conventions.decode_cf_variables(
        variables, attrs, decode_times=DATE_CODER
    )
    decoded = dict(decoded)
    for key, variable in variables.items():
        if variable.dtype == TEXT:  # which xarray would make objects of
            variable.attrs, decoded[key] = decoded[key].attrs, variable
    indexes = {key for key, variable in decoded.items() if variable.dims == (key,)}
    return {str(k): v for k, v in decoded.items()}, dict(others), set(map(str, coords | indexes))


def _chunked(
    variable: xr.Variable, array: StoredArray, version: Version, is_decoded: bool
) -> xr.Variable:
    from xpanel.engine.storage import chunked_variable, from_files

    token = digest([array.store_digest, array.key, [(f.name, f.path) for f in version.folders]])
    if is_decoded or variable.dtype != array.dtype:
        return chunked_variable(variable, token).drop_encoding()
    return xr.Variable(variable.dims, from_files(array, array.layout.chunk, token), variable.attrs)
