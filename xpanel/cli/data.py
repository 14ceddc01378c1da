"""The DATA argument that commands share: a zarr store, or a table with its key columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import click
import xarray as xr

from xpanel.cli.flags import flags_for, given
from xpanel.data.formats.failures import reading
from xpanel.data.panel import TIME, UNIT, with_dims
from xpanel.data.sources import is_dataset_folder
from xpanel.data.tables import read_table
from xpanel.errors import DataError, listed
from xpanel.files.locations import Location
from xpanel.store.read import open_panel


def table_flags() -> dict[str, click.Option]:
    flags = flags_for(read_table)
    del flags["path"]
    return flags | {
        "unit": click.Option(["--unit"], multiple=True, help="The id column. Repeat for several."),
        "time": click.Option(
            ["--time"], multiple=True, help="The period column. Repeat for a year and its part."
        ),
    }


def open_data(path: str, flags: Mapping[str, Any]) -> xr.Dataset:
    options = given(read_table, {name: flags[name] for name in table_flags()})
    unit, time = options.pop("unit", []), options.pop("time", [])
    if _is_store(path):
        freq = options.pop("freq", None)
        if options:
            raise DataError(f"{path} is a store, so leave out {listed(options)}.")
        ds = open_panel(path)
        unit_dim = _dimension(ds, UNIT, unit)
        return with_dims(ds, unit_dim, _dimension(ds, TIME, time), freq)
    require_keys(unit, time, options)
    return read_table(path, unit=unit, time=time, **options)


def require_keys(unit: Sequence[str], time: Sequence[str], options: Mapping[str, Any]) -> None:
    if not unit or not (time or options.get("wide") or options.get("stubs")):
        raise DataError(
            "Say which columns are the keys, with --unit and --time; or with --unit and --wide if "
            "each period has a column."
        )


def _is_store(path: str) -> bool:
    location = Location.of(path)
    if location.path.endswith(".zarr"):
        return True
    with reading(location):
        return location.fs.isdir(location.path) and not is_dataset_folder(location)


def _dimension(ds: xr.Dataset, standard: str, names: list[str]) -> str | None:
    """A store's dimension, which may also be called by the columns that it was made from."""
    attrs = ds[standard].attrs if standard in ds.dims else {}
    if not names or ", ".join(names) == attrs.get("long_name") or names == attrs.get("id_columns"):
        return None
    return ", ".join(names)
