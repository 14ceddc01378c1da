"""Opening a store as a lazy panel."""

import hashlib
from pathlib import Path

import xarray as xr
import zarr
from zarr.storage import LocalStore

from xpanel.data.panel import TIME
from xpanel.errors import StoreError
from xpanel.files import PathLike
from xpanel.store.guard import GuardedStore
from xpanel.store.manifest import read_manifest


def open_panel(path: PathLike) -> xr.Dataset:
    """Open a zarr store as a lazy Dataset, chunked over units.

    Only the periods are loaded. A lost or damaged chunk raises `StoreError` when it is read.
    """
    root = Path(path).expanduser().resolve()  # workers may have another working directory
    if not root.is_dir():
        raise StoreError(f"There is no store at {path}. Check the path, or write one first.")
    plain = LocalStore(root, read_only=True)
    try:
        manifest = read_manifest(zarr.open_group(plain, mode="r"), str(path))
        ds = xr.open_dataset(
            GuardedStore(plain, manifest, str(path)),  # type: ignore[arg-type]
            engine="zarr",
            chunks={},
            consolidated=False,
            create_default_indexes=False,
        )
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise StoreError(f"{path} is not a zarr store, or is damaged: {error}") from error
    for name, record in manifest.items():
        if name not in ds.variables or ds.variables[name].shape != record.shape:
            raise StoreError(f"{name!r} in {path} is lost or has been resized. Restore the store.")
    ds = ds[list(dict.fromkeys([*manifest, *ds.variables]))]  # zarr lists them in no set order
    if TIME in ds.coords:
        ds = ds.assign_coords({TIME: (TIME, ds[TIME].to_numpy(), ds[TIME].attrs)})
    return ds


def store_fingerprint(path: PathLike) -> str:
    """Changes with the store's content, without reading it.

    For a store that xpanel did not write, it rests on the sizes and times of the files.
    """
    root = Path(path).expanduser()
    content: object = read_manifest(zarr.open_group(root, mode="r"), str(path))
    if not content:
        files = (
            (file.relative_to(root), file.stat()) for file in root.rglob("*") if file.is_file()
        )
        content = sorted((str(name), stat.st_size, stat.st_mtime_ns) for name, stat in files)
    return hashlib.sha256(repr(content).encode()).hexdigest()
