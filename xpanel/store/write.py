"""Writing a panel to a store."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from xarray.indexes import PandasMultiIndex

from xpanel.data.panel import TIME, UNIT, Panel, with_dims
from xpanel.errors import StoreError, listed
from xpanel.files.locations import Location, PathLike
from xpanel.store.arrays import StoredArray
from xpanel.store.contents import NewArray, commit, json_attrs, stored_dtype, write_chunk
from xpanel.store.keys import array_keys
from xpanel.store.layout import Layout
from xpanel.store.manifest import FORMAT_VERSION, Manifest, read_manifest
from xpanel.store.transaction import Draft, writing
from xpanel.store.versions import Version

_CODINGS = {"_FillValue", "missing_value", "scale_factor", "add_offset"}


def save_panel(ds: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a panel, lazy or in memory, to a zarr store that is chunked over units.

    `path` may be an fsspec URL. The store appears whole or not at all, and a failed overwrite
    leaves the old one as it was. Variables that come untouched from the store that is overwritten
    are not written again.
    """
    ds = _standard(ds)
    names = sorted(ds.variables, key=lambda name: (name in ds.coords, name == TIME))
    variables = {str(name): _plain(ds.variables[name]) for name in names}
    keys = array_keys(ds.variables, ds.coords)
    arrays = [_new_array(name, keys[name], variable, ds) for name, variable in variables.items()]
    json_attrs(ds.attrs, "the panel")  # refused now, not after hours
    with writing(Location.of(path), "overwrite" if overwrite else "create") as transaction:
        arrays = _with_kept(arrays, variables, transaction.before)
        checksums = _write(transaction.draft, [a for a in arrays if not a.is_kept], variables)
        arrays = [replace(a, checksums=checksums.get(a.name, a.checksums)) for a in arrays]
        commit(transaction, arrays, ds.attrs)


def _standard(ds: xr.Dataset) -> xr.Dataset:
    """The panel with standard dimensions, and labels that are plain numbers, dates or text."""
    ds = with_dims(ds, None, None, None)
    calendar = Panel.of(ds).calendar
    if TIME in ds.coords and ds[TIME].dtype.kind not in "iufM":
        ds = ds.assign_coords({TIME: (TIME, calendar.periods[calendar.positions], ds[TIME].attrs)})
    return ds.reset_index(UNIT) if isinstance(ds.xindexes.get(UNIT), PandasMultiIndex) else ds


def _plain(variable: xr.Variable) -> xr.Variable:
    plain = variable.to_base_variable()
    if not isinstance(plain.dtype, np.dtype):  # a pandas extension type
        plain = plain.copy(data=plain.to_numpy())
    if _CODINGS & plain.attrs.keys():  # other readers would act on them, so all must agree
        coded = xr.Dataset({"": plain})
        plain = xr.decode_cf(coded, decode_times=False, decode_coords=False).variables[""]
    return plain.transpose(UNIT, TIME, ..., missing_dims="ignore")


def _new_array(name: str, key: str, variable: xr.Variable, ds: xr.Dataset) -> NewArray:
    dtype = stored_dtype(name, variable.dtype)
    layout = Layout.new(variable.dims, variable.shape, dtype, ds.sizes[TIME])
    attrs = json_attrs(variable.attrs, repr(name), layout.date_attrs)
    return NewArray(
        name, key, tuple(map(str, variable.dims)), attrs, name in ds.coords, layout, b""
    )


def _with_kept(
    arrays: list[NewArray], variables: dict[str, xr.Variable], before: Version
) -> list[NewArray]:
    """Mark the arrays whose files are in the store already."""
    from xpanel.engine.storage import files_behind

    manifest = None
    with suppress(StoreError):  # a damaged store may be overwritten
        manifest = read_manifest(before)
    if manifest is None:
        return arrays
    sources = {
        name: source
        for name, variable in variables.items()
        if variable.chunks is not None
        and isinstance(source := files_behind(variable.data), StoredArray)
        and (source.root.fs, source.root.path) == (before.root.fs, before.root.path)
    }
    if any(source.store_digest != manifest.digest for source in sources.values()):
        _refuse_to_undo(manifest, variables, before.root)
    if manifest.format != FORMAT_VERSION or not before.is_in_place:
        return arrays
    held = {record.key: record.checksums for record in manifest.records}
    return [
        replace(array, checksums=source.checksums, is_kept=True)
        if (source := sources.get(array.name)) is not None
        and (source.key, source.layout) == (array.key, array.layout)
        and source.checksums == held.get(array.key)
        else array
        for array in arrays
    ]


def _refuse_to_undo(manifest: Manifest, variables: dict[str, xr.Variable], root: Location) -> None:
    if lost := [record.name for record in manifest.records if record.name not in variables]:
        raise StoreError(
            f"{root} was written after this panel was opened from it, and saving would remove "
            f"{listed(map(repr, lost))}. Open it again, and repeat the change."
        )


def _write(
    draft: Draft, arrays: list[NewArray], variables: dict[str, xr.Variable]
) -> dict[str, bytes]:
    from xpanel.engine.storage import write_blocks

    checksums, by_unit = {}, {}
    for array in arrays:
        variable, layout = variables[array.name], array.layout
        write = partial(write_chunk, draft, array.key, layout)
        if 0 in layout.shape:
            continue
        if UNIT in array.dims:
            chunked = variable.chunk(dict(zip(array.dims, layout.chunk, strict=True)))
            by_unit[array.name] = write, chunked.data
        else:
            checksums[array.name] = write(0, variable.to_numpy())
    written = write_blocks(list(by_unit.values()), "Writing the store")
    return checksums | dict(zip(by_unit, written, strict=True))
