"""Writing a panel to a store."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasMultiIndex

from xpanel.data.locations import Location
from xpanel.data.panel import TIME, UNIT, Panel, units_per_chunk, with_dims
from xpanel.files import PathLike
from xpanel.store.layout import array_keys, encoding
from xpanel.store.manifest import mark_finished, mark_unfinished
from xpanel.store.places import replacing_store, zarr_store


def save_panel(ds: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a panel, lazy or in memory, to a zarr store that is chunked over units.

    `path` may be an fsspec URL. The store appears whole or not at all, and a failed overwrite
    leaves the old one as it was.
    """
    from xpanel.engine.schedulers import compute

    stored = _as_stored(ds)
    keys = array_keys(stored.variables, stored.coords)
    keys = {str(name): keys[str(name)] for name in stored.variables}
    stored = stored.rename_vars({name: key for name, key in keys.items() if name != key})
    with replacing_store(Location.of(path), overwrite) as (scratch, _):
        mark_unfinished(scratch)
        writes = stored.to_zarr(
            zarr_store(scratch),  # type: ignore[call-overload]
            mode="a",
            encoding={name: _encoding(variable) for name, variable in stored.variables.items()},
            consolidated=False,
            write_empty_chunks=True,
            compute=False,
        )
        compute(writes, "Writing the store", writes=True)
        mark_finished(scratch, keys)


def _as_stored(ds: xr.Dataset) -> xr.Dataset:
    """The panel with standard dimensions, plain dtypes and even chunks of whole units."""
    ds = with_dims(ds, None, None, None)
    calendar = Panel.of(ds).calendar
    if TIME in ds.coords and ds[TIME].dtype.kind not in "iufM":
        ds = ds.assign_coords({TIME: (TIME, calendar.periods[calendar.positions], ds[TIME].attrs)})
    if isinstance(ds.xindexes.get(UNIT), PandasMultiIndex):
        ds = ds.reset_index(UNIT)
    chunks = {UNIT: min(ds.sizes[UNIT], units_per_chunk(ds.sizes[TIME]))}
    variables = {name: _plain(variable, chunks) for name, variable in ds.variables.items()}
    coords = xr.Coordinates({name: variables.pop(name) for name in ds.coords}, indexes={})
    return xr.Dataset(variables, coords, ds.attrs)


def _plain(variable: xr.Variable, chunks: dict[str, int]) -> xr.Variable:
    plain = variable.to_base_variable().drop_encoding()
    if not isinstance(plain.dtype, np.dtype):  # a pandas extension type
        plain = plain.copy(data=plain.to_numpy())
    plain = plain.transpose(UNIT, TIME, ..., missing_dims="ignore")
    if UNIT in plain.dims:
        plain = plain.chunk({dim: chunks.get(str(dim), -1) for dim in plain.dims})
    else:
        plain = plain.compute()
    if plain.dtype.kind in "OUS":
        text = np.dtypes.StringDType()
        plain = xr.apply_ufunc(_text, plain, dask="parallelized", output_dtypes=[text])
        plain.attrs = variable.attrs
    return plain


def _text(values: np.ndarray) -> np.ndarray:
    return np.where(pd.isna(values), "", values).astype(np.dtypes.StringDType())


def _encoding(variable: xr.Variable) -> dict[str, Any]:
    return encoding(variable.dtype) | ({"_FillValue": None} if variable.dtype.kind == "f" else {})
