"""The DATA argument that commands share: a zarr store, or a table with its key columns."""

from collections.abc import Mapping
from typing import Any

import click
import xarray as xr

from xpanel.cli.flags import flags_for, given
from xpanel.data.formats.failures import reading
from xpanel.data.locations import Location
from xpanel.data.panel import TIME, UNIT, with_dims
from xpanel.data.tables import read_table
from xpanel.errors import DataError, listed
from xpanel.store.read import open_panel


def table_flags() -> dict[str, click.Option]:
    flags = flags_for(read_table)
    del flags["path"]
    return flags | {
        "unit": click.Option(["--unit"], multiple=True, help="The id column. Repeat for several."),
        "time": click.Option(["--time"], help="The period column."),
    }


def open_data(path: str, flags: Mapping[str, Any]) -> xr.Dataset:
    options = given(read_table, {name: flags[name] for name in table_flags()})
    unit, time = options.pop("unit", []), options.pop("time", None)
    if _is_store(path):
        freq = options.pop("freq", None)
        if options:
            raise DataError(f"{path} is a store, so leave out {listed(options)}.")
        ds = open_panel(path)
        unit_dim = _dimension(ds, UNIT, unit)
        return with_dims(ds, unit_dim, _dimension(ds, TIME, [time] if time else []), freq)
    if not unit or not time:
        raise DataError(f"Say which columns of {path} are the keys, with --unit and --time.")
    return read_table(path, unit=unit, time=time, **options)


def _is_store(path: str) -> bool:
    location = Location.of(path)
    if location.path.endswith(".zarr"):
        return True
    with reading(location):
        return location.fs.isdir(location.path)


def _dimension(ds: xr.Dataset, standard: str, names: list[str]) -> str | None:
    """A store's dimension, which may also be called by the columns that it was made from."""
    attrs = ds[standard].attrs if standard in ds.dims else {}
    if not names or names in ([attrs.get("long_name")], attrs.get("id_columns")):
        return None
    return ", ".join(names)
