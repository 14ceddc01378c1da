"""Codes for a year and a part of it, and gaps that come back."""

import numpy as np
import pandas as pd
import pytest

import xpanel as xp
from tests.panels import DYNAMIC, STATIC, make_panel

QUARTERS = [(year, part) for year in (2011, 2012, 2013) for part in (1, 2, 3, 4)]
QUARTER_STARTS = pd.date_range("2011", periods=12, freq="QS").tolist()


def periods(labels, **options):
    table = pd.DataFrame({"id": 1, "t": labels, "y": np.arange(len(labels))})
    ds = xp.from_dataframe(table, unit="id", time="t", **options)
    assert ds.y.values[0].tolist() == list(range(len(labels)))  # consecutive, and in order
    return ds.indexes["time"].tolist()


@pytest.mark.parametrize("layout", ["{0}:{1}", "{1}Q{0}", "{0}{1}", "FY{0}Q{1}", "{0}K{1}"])
def test_quarters_that_say_so(layout):
    assert periods([layout.format(*pair) for pair in QUARTERS]) == QUARTER_STARTS


@pytest.mark.parametrize("layout", ["{0}0{1}", "{0}-{1}", "{1}/{0}", "{0}:0{1}"])
def test_quarters_that_may_be_months_ask_for_freq(layout):
    labels = [layout.format(*pair) for pair in QUARTERS]
    with pytest.raises(xp.DataError, match="freq='Q' or freq='M'"):
        periods(labels)
    assert periods(labels, freq="Q") == QUARTER_STARTS


def test_halves_and_months_after_a_colon():
    halves = periods(["2011-1", "2011-2", "2012-1"], freq="H")
    assert halves == pd.date_range("2011", periods=3, freq="6MS").tolist()
    assert [day.month for day in periods(["1990:11", "1990:12", "1991:1"])] == [11, 12, 1]


@pytest.mark.parametrize(
    ("labels", "freq"),
    [
        ([113, 114, 121, 122, 123, 124], "observed"),
        ([*range(2001001, 2001013), 2002001], "observed"),
        ([201951, 201952, 202001], "W"),
        ([202052, 202053, 202101], "W"),
    ],
)
def test_numbers_that_skip_at_new_year_ask_for_freq(labels, freq):
    with pytest.raises(xp.DataError, match=f"The periods skip .*freq='{freq}'"):
        periods(labels)
    assert len(periods(labels, freq=freq)) == len(labels)


def test_statas_weeks_and_iso_weeks_each_follow_on():
    days = periods(["2020w51", "2020w52", "2021w1"])
    assert days == pd.to_datetime(["2020-12-16", "2020-12-23", "2021-01-01"]).tolist()
    days = periods(["2020-W52", "2020-W53", "2021-W01"])
    assert days == pd.date_range("2020-12-21", periods=3, freq="7D").tolist()


@pytest.mark.parametrize(
    ("labels", "years"),
    [
        (["1990-1994", "1995-1999", "2000-2004"], [1990, 1995, 2000]),
        (["1990-94", "1995-99", "2000-04"], [1990, 1995, 2000]),
        (["YR1990", "YR1991"], [1990, 1991]),
        (["FY1990", "FY 1991"], [1990, 1991]),
        (["1990 [YR1990]", "1991 [YR1991]"], [1990, 1991]),
    ],
)
def test_spans_and_decorated_years(labels, years):
    assert periods(labels) == years


def test_a_fit_that_loses_many_rows_to_a_regular_gap_says_so():
    summers = [f"{year}-{month:02}" for year in range(2001, 2005) for month in range(4, 10)]
    ds = make_panel().assign_coords(time=summers)
    with pytest.warns(xp.PanelWarning, match="3 gaps .* 2001-09 and 2002-04, and up to 120 rows"):
        fit = ds.panel.fe(DYNAMIC)
    assert fit.nobs == 40 * 23 - 120
    assert "freq='observed'" in str(fit.summary())
    assert ds.panel.fe(STATIC).nobs == 40 * 24  # without lags, nothing is lost
    assert make_panel().drop_isel(time=[5, 14]).panel.fe(DYNAMIC).nobs == 40 * 19


def test_gmm_also_loses_a_difference_after_each_gap():
    ds = make_panel(400).isel(time=slice(15))
    ds = ds.assign_coords(time=pd.bdate_range("2024-01-01", periods=15))
    with pytest.warns(xp.PanelWarning, match="2 gaps .* up to 1,600 rows"):
        ds.panel.dynamic_gmm(DYNAMIC, max_lags=1)
