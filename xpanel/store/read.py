"""Opening a store as a lazy panel."""

from collections.abc import Iterator
from contextlib import contextmanager

import xarray as xr

from xpanel.data.lazy_ids import with_lazy_ids
from xpanel.data.locations import Location
from xpanel.data.panel import TIME
from xpanel.errors import StoreError
from xpanel.files import PathLike
from xpanel.store.guard import GuardedStore
from xpanel.store.manifest import digest, read_manifest
from xpanel.store.places import current_store, zarr_store


def open_panel(path: PathLike) -> xr.Dataset:
    """Open a zarr store, at a path or an fsspec URL, as a lazy Dataset that is chunked over units.

    Only the periods are loaded. A lost or damaged chunk raises `StoreError` when it is read.
    """
    ds = open_store(path, lazy=True)
    for dim in ds.dims:
        ds = with_lazy_ids(ds, dim)
    return ds


def open_store(path: PathLike, lazy: bool) -> xr.Dataset:
    """If not `lazy`, a slice is read when it is asked for, in this process and without Dask."""
    with _opening(path):
        root = current_store(Location.of(path))
        manifest = read_manifest(root)
        records = manifest.arrays if manifest else {}
        for key, record in records.items():
            if not root.fs.exists(root / f"{key}/zarr.json"):
                raise StoreError(f"{record.name!r} in {path} is lost. Restore the store.")
        ds = xr.open_dataset(
            GuardedStore(zarr_store(root, read_only=True), records, str(path)),  # type: ignore[arg-type]
            engine="zarr",
            chunks={} if lazy else None,
            cache=False,
            consolidated=False,
            create_default_indexes=False,
            decode_times=xr.coders.CFDatetimeCoder(time_unit="us"),  # which reaches 9999-12-31
        )
        ds = ds[list(dict.fromkeys([*records, *ds.variables]))]  # zarr lists them in no set order
    ds = ds.rename_vars({key: r.name for key, r in records.items() if key != r.name})
    if TIME in ds.coords:
        ds = ds.assign_coords({TIME: (TIME, ds[TIME].to_numpy(), ds[TIME].attrs)})
    return ds


def store_fingerprint(path: PathLike) -> str:
    """Changes with the store's content, without reading it.

    For a store that xpanel did not write, it rests on the sizes and times of the files.
    """
    with _opening(path):
        root = current_store(Location.of(path))
        if manifest := read_manifest(root):
            return manifest.digest
        files = root.fs.find(root.path, detail=True)
    marks = ("size", "mtime", "ETag", "etag", "LastModified", "last_modified", "updated")
    return digest(
        {
            name.removeprefix(root.path): [str(facts.get(mark)) for mark in marks]
            for name, facts in files.items()
        }
    )


@contextmanager
def _opening(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise StoreError(f"{path} is not a zarr store, or is damaged: {error}") from error
