import numpy as np
import pytest
import xarray as xr

import xpanel as xp
from tests import shared


def related(root):
    rng = np.random.default_rng(0)
    factor, errors = rng.normal(size=25).cumsum(), rng.normal(size=(12, 25))
    for period in range(1, 25):
        errors[:, period] += root * errors[:, period - 1]
    x = rng.normal(size=(12, 25)).cumsum(axis=1) + rng.normal(1, 1, (12, 1)) * factor
    y = 2 * x + rng.normal(1, 1, (12, 1)) * factor + errors
    y[:3, :4] = np.nan
    return xr.Dataset({"y": (("unit", "time"), y), "x": (("unit", "time"), x)})


@pytest.mark.parametrize("trend", [False, True])
def test_is_cips_with_the_factors_left_in(trend):
    ds = related(1)
    rest = ds.y - ds.panel.ccep("y ~ x", trend=trend).params["x"] * ds.x
    expected = ds.assign(rest=rest).panel.cips("rest", trend=trend)
    test = ds.chunk(unit=5).panel.cointegration_test("y ~ x", trend=trend)
    assert (test.statistic, test.pvalue) == pytest.approx((expected.statistic, expected.pvalue))


def test_finds_a_relation_only_where_there_is_one():
    found, spurious = (related(root).panel.cointegration_test("y ~ x") for root in (0, 1))
    assert found.pvalue < 0.01 < 0.05 < spurious.pvalue


@pytest.mark.parametrize("chunk", [7, 49])
def test_equals_plm_on_house_prices(chunk):
    ds = xp.read_table(shared.path("data", "house_prices_us.csv"), unit="state", time="year")
    test = ds.chunk(unit=chunk).panel.cointegration_test("log(price) ~ log(income)")
    assert test.statistic == pytest.approx(-2.407348, abs=1e-6)


def test_a_lagged_outcome_is_refused():
    with pytest.raises(xp.ModelError, match="static relation"):
        related(1).panel.cointegration_test("y ~ lag(y) + x")
