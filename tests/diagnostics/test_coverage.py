import numpy as np
import pytest
import xarray as xr

import xpanel as xp
from tests.panels import DYNAMIC, assert_same_fit, make_panel


@pytest.fixture(params=["memory", "lazy", "store"])
def ds(request, tmp_path):
    ds = make_panel(10, 8).assign(region=("unit", list("aabbccddee")))
    ds.y[0, 3] = ds.y[1, -2:] = ds.g[2, 4] = ds.x[:, 0] = np.nan
    if request.param == "store":
        xp.save_panel(ds, tmp_path / "p.zarr")
        ds = xp.open_panel(tmp_path / "p.zarr")
    return ds if request.param == "memory" else ds.chunk(unit=2)


def test_describe(ds):
    found = ds.panel.describe()
    assert (found.n_units, found.n_periods, found.nobs) == (10, 8, 66)
    assert (found.balanced, found.n_complete_units, found.n_units_with_gaps) == (False, 7, 2)
    assert found.missing.to_dict() == {"y": 3, "x": 10, "z": 0, "g": 1}
    assert "Empty periods    2000" in repr(found)
    assert ds.panel.describe(["x", "z"]).balanced


def test_balance_keeps_complete_units_and_drops_empty_ends(ds):
    balanced = ds.panel.balance()
    assert (balanced.y.chunks is None) == (ds.y.chunks is None)
    assert balanced.panel.describe().balanced
    xr.testing.assert_equal(
        balanced.compute(), ds.compute().isel(unit=slice(3, None), time=slice(1, None))
    )


def test_balance_for_a_formula_keeps_what_its_lags_need(ds):
    balanced = ds.panel.balance(DYNAMIC)
    assert dict(balanced.sizes) == {"unit": 8, "time": 8}
    assert_same_fit(balanced.panel.ccep(DYNAMIC), ds.isel(unit=slice(2, None)).panel.ccep(DYNAMIC))


def test_balance_without_a_complete_unit():
    ds = make_panel(4, 4)
    ds.y.values[np.diag_indices(4)] = np.nan
    with pytest.raises(xp.DataError, match="No unit has"):
        ds.panel.balance()
