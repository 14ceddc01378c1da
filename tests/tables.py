"""A small long table, and ways to save it and to read it back."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

import xpanel as xp

KEYS = {"unit": "firm", "time": "year"}
CLEAN = """\
firm,year,region,sales,staff
Åse,2001,north,1234.5,12
Åse,2002,north,-0.25,1500
b7,2001,NA,,7
b7,2003,NA,1234567.125,8
"""


def clean_panel():
    return xr.Dataset(
        {
            "region": ("unit", np.array(["NA", "north"], dtype=object)),
            "sales": (("unit", "time"), [[np.nan, np.nan, 1234567.125], [1234.5, -0.25, np.nan]]),
            "staff": (("unit", "time"), [[7, np.nan, 8], [12, 1500, np.nan]]),
        },
        {
            "unit": ("unit", np.array(["b7", "Åse"], dtype=object), {"long_name": "firm"}),
            "time": ("time", [2001, 2002, 2003], {"long_name": "year"}),
        },
    )


def clean_frame():
    rows = [line.split(",") for line in CLEAN.splitlines()]
    frame = pd.DataFrame(rows[1:], columns=rows[0])
    return frame.assign(**{name: pd.to_numeric(frame[name]) for name in ("year", "sales", "staff")})


def save(folder, content, name="t.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def contents(ds):
    """All that a panel says, whether its text is held as objects or as NumPy strings."""
    return {
        "variables": list(ds.data_vars),
        "attrs": ds.attrs,
        **{
            name: (v.dims, v.attrs, v.dtype.kind.replace("T", "O"), repr(v.to_numpy().tolist()))
            for name, v in ds.variables.items()
        },
    }


def assert_same_panel(one, other):
    assert contents(one) == contents(other)


def read_both_ways(source, folder, **options):
    """What `read_table` gives, which a store must give too."""
    ds = xp.read_table(source, **KEYS | options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xp.PanelWarning)
        assert_same_panel(through_a_store(source, folder / "both.zarr", **options), ds)
    return ds


def through_a_store(source, store, **options):
    xp.ingest(source, store, **KEYS | options, overwrite=True)
    return xp.open_panel(store)
