"""An append keeps all that the store held, exactly, or refuses."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import xpanel as xp
from tests.tables import KEYS, assert_same_panel, save

BOTH = ("unit", "time")


def panel(values, dtype):
    coords = {"unit": np.array([7], "int32"), "time": np.array([2001, 2002], "int16")}
    return xr.Dataset({"v": (BOTH, np.array([values], dtype), {"note": "kg"})}, coords, {"a": [1]})


def append(tmp_path, value, firm=7):
    pd.DataFrame({"firm": [firm], "year": 2003, "v": [value]}).to_parquet(tmp_path / "t.parquet")
    xp.ingest(tmp_path / "t.parquet", tmp_path / "s.zarr", **KEYS, append=True)
    return xp.open_panel(tmp_path / "s.zarr").compute()


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        ([0.1, np.nan, 0.3], "float32"),
        ([-np.inf, 1e-320, 1 / 3], "float64"),
        ([1, -2, 3], "int8"),
        ([2**53, 0, 3], "uint64"),
        ([True, False, True], "bool"),
        (["2001-01-01T10:11:12.000013", "NaT", np.datetime64("2003-01-01", "us")], "M8[ns]"),
        ([" NA", " NA", "NA"], "T"),
        (["a", "a", "a"], "T"),  # it does not vary, yet is by period
    ],
)
def test_dtypes_and_attributes_are_kept(values, dtype, tmp_path):
    before = panel(values[:2], dtype)
    xp.save_panel(before, tmp_path / "s.zarr")
    ds = append(tmp_path, values[2])
    np.testing.assert_array_equal(ds.v.to_numpy(), np.array([values], dtype), strict=dtype != "T")
    assert (ds.unit.dtype, ds.time.dtype) == ("int32", "int16")
    assert (ds.attrs, ds.v.attrs) == (before.attrs, before.v.attrs)


@pytest.mark.parametrize(
    ("values", "dtype", "new", "message"),
    [
        ([2**53 + 1, 0], "int64", {"value": 1}, "more digits"),
        (["2001-01-01T00:00:00.000000001"] * 2, "M8[ns]", {"value": None}, "more digits"),
        ([1, 2], "int8", {"value": 300}, "stored as int8"),
        ([1, 2], "uint8", {"value": -1}, "stored as uint8"),
        ([1, 2], "int8", {"value": 1, "firm": 8}, "mark the missing"),
        ([1, 2], "float32", {"value": 1 / 3}, "stored as float32"),
        ([1, 2], "float64", {"value": 1, "firm": 2**40}, "'unit' is stored as int32"),
        (["2001-01-01"] * 2, "M8[us]", {"value": 1.5}, "'v'"),
        ([1, 2], "complex128", {"value": 1}, "complex128"),
        ([1, 2], "m8[s]", {"value": 1}, "timedelta"),
    ],
)
def test_what_cannot_be_kept_is_refused(values, dtype, new, message, tmp_path):
    xp.save_panel(panel(values, dtype), tmp_path / "s.zarr")
    with pytest.raises(xp.PanelError, match=message):
        append(tmp_path, **new)
    assert_same_panel(xp.open_panel(tmp_path / "s.zarr"), panel(values, dtype))


def test_numbers_do_not_turn_into_text(tmp_path):
    xp.save_panel(panel([1, 2], float), tmp_path / "s.zarr")
    source = save(tmp_path, "firm,year,v\n7,2003,a\n7,2004,b\n7,2005,c\n")
    with pytest.raises(xp.PanelError, match="'v'"):
        xp.ingest(source, tmp_path / "s.zarr", **KEYS, append=True)


def test_what_others_put_in_the_store_stays(tmp_path):
    store = tmp_path / "s.zarr"
    xp.save_panel(panel([1, 2], float), store)
    notes = xr.Dataset({"code": ("row", [1, 2, 3])})
    notes.to_zarr(store, group="notes", consolidated=False)
    weight = np.array([[0.5, 0.25]])
    zarr.open_group(store).create_array("weight", data=weight, dimension_names=BOTH)
    (store / "README.txt").write_text("From the tax office")
    with pytest.warns(xp.PanelWarning, match="'weight' is not in"):
        ds = append(tmp_path, 3)
    np.testing.assert_array_equal(ds.weight, [[0.5, 0.25, np.nan]])
    xr.testing.assert_identical(xr.open_zarr(store, group="notes", consolidated=False), notes)
    assert (store / "README.txt").read_text() == "From the tax office"


def test_a_store_of_zarr_2_is_appended_to_unless_it_has_groups(tmp_path):
    options = {"store": tmp_path / "s.zarr", "zarr_format": 2}
    panel([1, 2], float).to_zarr(**options)
    assert append(tmp_path, 3).v.values.tolist() == [[1, 2, 3]]
    assert not list((tmp_path / "s.zarr").rglob(".z*"))
    panel([1, 2], float).to_zarr(**options, mode="w")
    panel([1, 2], float).to_zarr(**options, group="older")
    with pytest.raises(xp.StoreError, match="also holds older"):
        append(tmp_path, 3)
