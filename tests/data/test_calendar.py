import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xpanel as xp
from tests.panels import DYNAMIC, assert_same_fit, make_panel

MONTHS = pd.period_range("2001-03", periods=24, freq="M")
QUARTERS = pd.period_range("2001Q2", periods=24, freq="Q")
SPELLINGS = {
    "years": np.arange(1990, 2014),
    "float years": np.arange(1990.0, 2014),
    "text years": np.arange(1990, 2014).astype(str),
    "unpadded text": np.arange(1, 25).astype(str),
    "waves": np.arange(1900, 2020, 5),
    "fractions": 2001.25 + np.arange(24) / 4,
    "quarters": QUARTERS,
    "text quarters": QUARTERS.astype(str),
    "packed quarters": QUARTERS.year * 10 + QUARTERS.quarter,
    "stata months": [f"{month.year}m{month.month}" for month in MONTHS],
    "packed months": MONTHS.year * 100 + MONTHS.month,
    "month ends": pd.date_range("2001-01-31", periods=24, freq="ME"),
    "last trading days": pd.date_range("2001-01-31", periods=24, freq="BME"),
    "year starts": pd.date_range("2001", periods=24, freq="YS"),
    "weeks": pd.date_range("2001-01-01", periods=24, freq="W"),
    "text days": pd.date_range("2001-02-20", periods=24).strftime("%Y-%m-%d"),
    "days across a clock change": pd.date_range("2001-03-15", periods=24, tz="Europe/Oslo"),
    "hours": pd.date_range("2001-01-01", periods=24, freq="h"),
}


def long_table(ds):
    return ds.to_dataframe().reset_index()


@pytest.mark.parametrize("labels", SPELLINGS.values(), ids=SPELLINGS)
def test_a_lag_does_not_jump_a_period_that_no_unit_has(labels, tmp_path):
    ds = make_panel()
    expected = ds.where(ds.time != 2010).panel.ccepbc(DYNAMIC)
    assert expected.nobs == 40 * 21
    relabelled = ds.assign_coords(time=labels).drop_isel(time=10)
    assert_same_fit(relabelled.panel.ccepbc(DYNAMIC), expected)
    assert relabelled.panel.ccep(DYNAMIC).resid.time.equals(relabelled.time)

    from_table = xp.from_dataframe(long_table(relabelled), unit="unit", time="time")
    assert from_table.sizes["time"] == 24
    assert_same_fit(from_table.panel.ccepbc(DYNAMIC), expected)

    xp.save_panel(relabelled, tmp_path / "p.zarr")
    assert_same_fit(xp.open_panel(tmp_path / "p.zarr").panel.ccepbc(DYNAMIC), expected)


def test_observed_periods_are_consecutive_on_request(tmp_path):
    ds = make_panel()
    trading = ds.assign_coords(time=pd.bdate_range("2024-01-01", periods=24))
    with pytest.warns(xp.PanelWarning, match=r"4 gaps .* 2024-01-05 and 2024-01-08.* 160 rows"):
        assert trading.panel.ccep(DYNAMIC).nobs == 40 * 19  # no lag on Mondays
    table = xp.from_dataframe(long_table(trading), unit="unit", time="time", freq="observed")
    xp.save_panel(table, tmp_path / "p.zarr")
    for panel in (
        table,
        trading.panel.with_dims(freq="observed"),
        xp.open_panel(tmp_path / "p.zarr"),
    ):
        assert_same_fit(panel.panel.ccep(DYNAMIC), ds.panel.ccep(DYNAMIC))


def test_a_named_frequency_gathers_dates_into_periods():
    ds = make_panel()
    table = long_table(ds)
    days = np.random.default_rng(0).integers(0, 365, len(table))
    table["time"] = pd.to_datetime(table["time"].astype(str)) + pd.to_timedelta(days, "D")
    yearly = xp.from_dataframe(table, unit="unit", time="time", freq="Y")
    assert_same_fit(yearly.panel.ccep(DYNAMIC), ds.panel.ccep(DYNAMIC))


def test_a_step_overrides_the_inferred_one():
    biennial = make_panel().isel(time=slice(None, None, 2))
    assert biennial.panel.ccep(DYNAMIC).nobs == 40 * 11
    with pytest.raises(xp.ModelError, match="No row has every term"):
        biennial.panel.with_dims(freq=1).panel.ccep(DYNAMIC)


@pytest.mark.parametrize(
    ("labels", "freq", "message"),
    [
        ([2001, 2002, 20030], None, "widest gap is from 2002 to 20030"),
        ([2001, 2002, 3003], None, "1,003 periods, of which 3 have data"),
        ([0, 1, 10**15], None, "Correct the period"),
        (range(20_001), "observed", "the limit is 20,000"),
        ([2001.1, 2001.2], None, "2001.2 is not a whole number"),
        (["spring", "autumn"], None, "Cannot read 'autumn' in row 1"),
        (["2001Q4", "2001Q5"], None, "Cannot read '2001Q5'"),
        (["2001", "2002", "Total"], None, "Cannot read 'Total'"),
        (["2001", "2001Q2"], None, "Spell them alike"),
        ([2001, 2002, 2004], 2, "2002 is off the grid"),
        ([2001, 2002], "Q", "does not suit"),
    ],
)
def test_bad_calendars(labels, freq, message):
    table = pd.DataFrame({"id": 1, "t": labels, "y": 0.0})
    with pytest.raises(xp.DataError, match=message):
        xp.from_dataframe(table, unit="id", time="t", freq=freq)


def test_dimensions_are_inferred_by_name_or_dtype():
    ds = make_panel()
    expected = ds.panel.ccep(DYNAMIC)
    by_name = ds.rename(unit="firm", time="Year").transpose()
    by_dtype = ds.assign_coords(time=SPELLINGS["weeks"]).rename(unit="a", time="b")
    for foreign in (by_name, by_dtype, ds.drop_vars(["unit", "time"])):
        assert_same_fit(foreign.panel.ccep(DYNAMIC), expected)
    fit = by_name.panel.ccep(DYNAMIC)
    xr.testing.assert_allclose((by_name.y - fit.fitted).T, fit.resid)


def test_unclear_dimensions_must_be_named():
    ds = make_panel()
    foreign = ds.rename(unit="a", time="b")
    with pytest.raises(xp.DataError, match="with_dims"):
        foreign.panel.ccep(DYNAMIC)
    with pytest.raises(xp.DataError, match="no dimension 'c'"):
        foreign.panel.with_dims(unit="c", time="b")
    for names in ({"unit": "a", "time": "b"}, {"time": "b"}):
        assert_same_fit(
            foreign.panel.with_dims(**names).panel.ccep(DYNAMIC), ds.panel.ccep(DYNAMIC)
        )


def test_datasets_that_are_not_panels():
    ds = make_panel()
    with pytest.raises(xp.DataError, match="units occur twice: u000"):
        ds.isel(unit=[0, 0, 1, 2]).panel.ccep(DYNAMIC)
    with pytest.raises(xp.DataError, match="drops its dimension"):
        ds.sel(time=2003).panel.ccep(DYNAMIC)
    with pytest.warns(xp.PanelWarning, match="give four digits"):
        ds.assign_coords(time=(ds.time - 10) % 100).panel.describe()
    with pytest.raises(xp.DataError, match="periods twice: 2000"):
        ds.isel(time=[0, 0, 1]).panel.ccep(DYNAMIC)
    with pytest.raises(xp.DataError, match="'x' also varies over scenario"):
        ds.assign(x=ds.x.expand_dims(scenario=2)).panel.ccep(DYNAMIC)
