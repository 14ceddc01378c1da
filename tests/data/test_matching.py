"""Variables from two panels meet by unit id, never by position."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from packaging.version import Version

import xpanel as xp
from tests.panels import DYNAMIC, STATIC, assert_same_fit, make_panel


@pytest.fixture
def stored(tmp_path):
    def store(ds, name="p"):
        xp.save_panel(ds, tmp_path / f"{name}.zarr")
        return xp.open_panel(tmp_path / f"{name}.zarr")

    return store


def test_two_stores_in_different_orders(stored):
    ds = make_panel()
    other = stored(ds[["x"]].isel(unit=slice(None, None, -1)), "other")
    joined = stored(ds[["y", "z"]]).assign(x=other.x)
    assert_same_fit(joined.panel.ccep(STATIC), ds.panel.ccep(STATIC))


def test_a_store_and_a_panel_in_memory(stored):
    ds = make_panel()
    opened, backwards = stored(ds[["y", "z"]]), ds.x.isel(unit=slice(None, None, -1))
    with pytest.raises(ValueError, match="set_xindex"):
        opened.assign(x=backwards)
    joined = opened.drop_indexes("unit").set_xindex("unit").assign(x=backwards)
    assert_same_fit(joined.panel.ccep(STATIC), ds.panel.ccep(STATIC))


@pytest.mark.skipif(Version(xr.__version__) < Version("2026.9"), reason="it asks for set_xindex")
def test_a_store_takes_a_variable_in_memory_with_the_same_ids(stored):
    ds = make_panel()
    joined = stored(ds[["y", "z"]]).assign(x=ds.x)
    assert_same_fit(joined.panel.ccep(STATIC), ds.panel.ccep(STATIC))


def test_a_stores_output_reaches_pandas_with_its_ids(stored):
    ds = make_panel()
    lazy, eager = (panel.panel.ccemg(STATIC) for panel in (stored(ds), ds))
    pd.testing.assert_frame_equal(lazy.unit_params.to_pandas(), eager.unit_params.to_pandas())
    assert lazy.resid.to_dataframe().reset_index()["unit"].iloc[-1] == "u039"
    np.testing.assert_allclose(lazy.resid.sel(unit="u007"), eager.resid[7])


def test_work_on_a_store_never_reads_its_ids(stored, tmp_path):
    ds = stored(make_panel(missing=0.01))
    shutil.rmtree(tmp_path / "p.zarr" / "unit" / "c")
    derived = ds.assign(w=(ds.x * ds.z).where(ds.g < 9)).isel(unit=slice(30)).chunk(unit=7)
    for panel in (derived, derived.panel.balance()):
        fit = panel.panel.ccep(f"{DYNAMIC} + w")
        assert np.isfinite((panel.y - fit.fitted).sum().compute())
    with pytest.raises(xp.StoreError, match="unit/c/0"):
        ds.sel(unit="u001")


def test_stores_that_share_units_cannot_be_stacked(stored):
    ds = stored(make_panel())
    with pytest.raises(xp.DataError, match="occur twice"):
        xr.concat([ds, ds], "unit", data_vars="minimal").panel.ccep(STATIC)


def test_ids_of_several_columns():
    table = pd.DataFrame({"a": ["p", "p/q", "r"], "b": ["q/1", "1", "2"], "t": 1, "y": [1.0, 2, 3]})
    whole, part = (xp.from_dataframe(t, unit=["a", "b"], time="t") for t in (table, table[1:]))
    assert whole.unit.values.tolist() == [r"p/q\/1", r"p\/q/1", "r/2"]
    np.testing.assert_array_equal(
        whole.assign(w=part.y.reset_coords(drop=True)).w[:, 0], [np.nan, 2, 3]
    )
