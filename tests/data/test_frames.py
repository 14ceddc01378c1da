import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xpanel as xp
from tests.panels import DYNAMIC, assert_same_fit, make_panel


@pytest.fixture
def table():
    return pd.DataFrame({"id": list("aabbc"), "year": [1, 2, 1, 3, 2], "y": [1, 2, 3, 4, 5]})


def panel(table, **options):
    return xp.from_dataframe(table, **{"unit": "id", "time": "year"} | options)


@given(seed=st.integers(0, 1000), share=st.floats(0.3, 1))
def test_every_row_lands_in_its_cell_in_any_order(seed, share):
    rows = make_panel(12, 6, seed=seed)[["y", "x"]].to_dataframe()
    rows = rows.sample(frac=share, random_state=seed)
    ds = xp.from_dataframe(rows, unit="unit", time="time")
    pd.testing.assert_frame_equal(
        ds.to_dataframe().dropna(), rows.sort_index(), check_index_type=False
    )
    xr.testing.assert_identical(ds, xp.from_dataframe(rows.sort_index(), unit="unit", time="time"))


def test_ids_of_several_columns():
    ds = make_panel()
    table = ds.to_dataframe().reset_index()
    number = table.pop("unit").str[1:].astype(int)
    table = table.assign(country=(number // 8).astype(str).astype("category"), sector=number % 8)
    result = xp.from_dataframe(table, unit=["country", "sector"], time="time")
    assert (result.country.values[9], result.sector.values[9]) == ("1", 1)
    assert_same_fit(result.panel.ccep(DYNAMIC), ds.panel.ccep(DYNAMIC))
    result.x[9, 0] = np.inf
    with pytest.raises(xp.DataError, match="unit 1/1 in period 2000"):
        result.panel.ccep(DYNAMIC)


def test_large_integer_ids_stay_apart():
    ds = panel(pd.DataFrame({"id": [2**60, 2**60 + 1], "year": 1, "y": 0.0}))
    assert ds.unit.values.tolist() == [2**60, 2**60 + 1]


def test_column_types(table):
    table["nullable"] = pd.array([1, None, 3, 4, 5], dtype="Int64")
    table["flag"] = [True, False, True, True, False]
    table["digits"] = ["1.5", "2", None, "4", "5"]
    table["region"] = ["north", None, "south", "south", "north"]
    table["owner"] = ["p", "q", "r", "r", "s"]
    ds = panel(table)
    np.testing.assert_array_equal(ds.nullable[0], [1, np.nan, np.nan])
    np.testing.assert_array_equal(ds.flag[0], [1, 0, np.nan])
    np.testing.assert_array_equal(ds.digits[0], [1.5, 2, np.nan])
    assert ds.region.values.tolist() == ["north", "south", "north"]
    assert ds.owner.values[0].tolist() == ["p", "q", ""]


def test_a_column_named_like_a_dimension_is_kept(table):
    with pytest.warns(xp.PanelWarning, match="'time' is called 'time_'"):
        assert panel(table.assign(time=7.0)).time_.max() == 7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(year=[1, 1, 1, 3, 2]), r"twice in 1 row, .* \(id, year\) = \(a, 1\)"),
        (lambda t: t.assign(year=["1", "1.0", "1", "3", "2"]), "twice in 1 row"),
        (lambda t: t.assign(id=["a", None, "b", " ", "c"]), "'id' is missing in 2 rows.* row 1, 3"),
        (lambda t: t.assign(year=[1, 2, np.nan, 3, 2]), "'year' is missing in 1 row"),
        (lambda t: t.assign(y=[1, 2, "x", 4, 5]), "'y' .* text in 1 row, for example 'x' in row 2"),
        (lambda t: t.rename(columns={"year": "years"}), "no column 'year'. Did you mean 'years'"),
        (lambda t: pd.concat([t, t["y"]], axis=1), "'y' occurs twice"),
        (lambda t: t.iloc[:0], "no rows"),
    ],
)
def test_bad_tables(table, change, message):
    with pytest.raises(xp.DataError, match=message):
        panel(change(table))


def test_ids_in_a_file_are_kept_as_written(tmp_path):
    (tmp_path / "t.csv").write_text("id,year,y\n007,2001,1\n7,2001,NA\nNA,2001,3\n")
    ds = xp.read_table(tmp_path / "t.csv", unit="id", time="year")
    assert ds.unit.values.tolist() == ["007", "7", "NA"]
    np.testing.assert_array_equal(ds.y[:, 0], [1, np.nan, 3])
