"""Writing a panel to a store."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from zarr.codecs import BloscCodec, Crc32cCodec

from xpanel.data.panel import TIME, UNIT, Panel, units_per_chunk, with_dims
from xpanel.errors import StoreError
from xpanel.files import PathLike, replacing
from xpanel.store.manifest import GROUP, mark_finished, mark_unfinished


def save_panel(ds: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a panel, lazy or in memory, to a zarr store that is chunked over units.

    The store appears whole or not at all, and a failed overwrite leaves the old one as it was.
    """
    from xpanel.engine.schedulers import compute

    if overwrite:
        _refuse_other_content(Path(path).expanduser())
    stored = _as_stored(ds)
    with replacing(path, overwrite=overwrite) as scratch:
        mark_unfinished(scratch)
        writes = stored.to_zarr(
            scratch,
            mode="a",
            encoding={name: _encoding(variable) for name, variable in stored.variables.items()},
            consolidated=False,
            write_empty_chunks=True,
            compute=False,
        )
        compute(writes, "Writing the store")
        mark_finished(scratch, map(str, stored.variables))


def _refuse_other_content(target: Path) -> None:
    is_store = any((target / marker).exists() for marker in ("zarr.json", ".zgroup"))
    if target.exists() and not is_store and (target.is_file() or any(target.iterdir())):
        raise StoreError(
            f"{target} is not a zarr store, so it is not replaced. Choose another path."
        )


def _as_stored(ds: xr.Dataset) -> xr.Dataset:
    """The panel with standard dimensions, plain dtypes and even chunks of whole units."""
    ds = with_dims(ds, None, None, None)
    for name in ds.variables:
        if not isinstance(name, str) or name in ("", ".", "..", GROUP) or set(name) & set("/\\"):
            raise StoreError(f"zarr cannot store a variable called {name!r}. Rename it.")
    calendar = Panel.of(ds).calendar
    if TIME in ds.coords and ds[TIME].dtype.kind not in "iufM":
        ds = ds.assign_coords({TIME: (TIME, calendar.periods[calendar.positions], ds[TIME].attrs)})
    if isinstance(ds.indexes.get(UNIT), pd.MultiIndex):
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
    encoding: dict[str, Any] = {
        "compressors": [BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()]
    }
    if variable.dtype.kind == "f":
        # Any zarr reader fills a lost chunk with this. NaN would pass for missing data.
        encoding |= {"fill_value": np.inf, "_FillValue": None}
    return encoding
