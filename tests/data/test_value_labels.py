"""The labels of codes in Stata's and SPSS's files."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

import xpanel as xp
from tests.tables import KEYS, read_both_ways, save


def write(path, labels=None, **columns):
    """A column that is given as text is coded 1, 2, 3 by the alphabet, as `encode` does."""
    frame, labels = pd.DataFrame(columns), dict(labels or {})
    for name in frame.select_dtypes(exclude="number"):
        codes, distinct = pd.factorize(frame[name], sort=True)
        frame[name], labels[name] = codes + 1, dict(enumerate(distinct, 1))
    writer = pyreadstat.write_dta if path.suffix == ".dta" else pyreadstat.write_sav
    writer(frame, path, variable_value_labels=labels)
    return path


@pytest.fixture(params=["dta", "sav"])
def files(request, tmp_path):
    return [tmp_path / f"{name}.{request.param}" for name in "ab"]


def test_labelled_years_keep_their_gaps_and_meet_across_files(files, tmp_path):
    write(files[0], firm=7, year=["1993", "1994", "1996"], x=[1, 2, 3])
    write(files[1], firm=7, year=["1997"], x=[4])
    ds = read_both_ways(files, tmp_path)
    assert ds.time.values.tolist() == list(range(1993, 1998))
    assert_array_equal(ds.x, [[1, 2, np.nan, 3, 4]])
    assert xp.read_table(files[0], **KEYS, by_code=["year"]).time.values.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["Wave 1", "Wave 2", "Wave 3"], [1, 2, 3]),
        (["Census 1990", "Census 2000", "Census 2010"], [1, 2, 3]),
        (["after", "before"], [1, 2]),
        (["2001q4", "2002q1"], pd.to_datetime(["2001-10", "2002-01"]).tolist()),
    ],
)
def test_codes_stay_where_the_labels_agree_with_them(labels, expected, tmp_path):
    ds = xp.read_table(write(tmp_path / "t.dta", firm=7, year=labels), **KEYS)
    assert ds.indexes["time"].tolist() == expected


@pytest.mark.parametrize("labels", [["Wave 9", "Wave 10", "Wave 12"], ["Sep", "Oct", "Dec"]])
def test_a_number_within_the_labels_overrules_the_codes_aloud(labels, tmp_path):
    with pytest.warns(xp.PanelWarning, match="not spaced as their labels .* by_code="):
        ds = xp.read_table(write(tmp_path / "t.dta", firm=7, year=labels, x=[1, 2, 3]), **KEYS)
    assert_array_equal(ds.x.sel(time=[9, 10, 11, 12]), [[1, 2, np.nan, 3]])


@pytest.mark.parametrize("labels", [["Fall 2001", "Fall 2002", "Spring 2001"], ["1990", "later"]])
def test_periods_whose_labels_leave_doubt_are_refused(labels, tmp_path):
    with pytest.raises(xp.DataError, match=r"labels disagree.* by_code=\['year'\]"):
        xp.read_table(write(tmp_path / "t.dta", firm=7, year=labels), **KEYS)


def test_ids_stay_codes_where_the_files_agree(files, tmp_path):
    write(files[0], firm=["Chad", "Mali"], year=2001)
    write(files[1], firm=["CHAD", "Mali", "Togo"], year=2002)
    ds = read_both_ways(files, tmp_path)
    assert ds.unit.values.tolist() == [1, 2, 3]
    assert ds.unit.value_labels == {"1": "Chad", "2": "Mali", "3": "Togo"}
    ds = xp.read_table(files[0], **KEYS, by_label=["firm"])
    assert ds.unit.values.tolist() == ["Chad", "Mali"]


def test_ids_that_were_coded_apart_meet_by_their_labels(files, tmp_path):
    write(files[0], firm=["Chad", "Mali"], year=2001, x=[1, 2])
    write(files[1], firm=["Mali", "Togo"], year=2002, x=[3, 4])
    with pytest.warns(xp.PanelWarning, match=r"'Mali' is 2 in .*a\.\w+ and 1 in"):
        ds = read_both_ways(files, tmp_path)
    assert ds.unit.values.tolist() == ["Chad", "Mali", "Togo"]
    assert_array_equal(ds.x, [[1, np.nan], [2, 3], [np.nan, 4]])


def test_an_append_is_held_against_the_stores_labels(tmp_path):
    store = tmp_path / "s.zarr"
    xp.ingest(write(tmp_path / "1.dta", firm=["Chad", "Mali"], year=1, g=["b", "c"]), store, **KEYS)
    later = write(tmp_path / "2.dta", firm=["Mali", "Togo"], year=2, g=["c", "d"])
    with pytest.warns(xp.PanelWarning, match="differ in how they code"):
        xp.ingest(later, store, **KEYS, append=True)
    with pytest.warns(xp.PanelWarning, match="differ in how they code"):
        xp.ingest(
            write(tmp_path / "3.dta", firm=["Togo"], year=3, g=["d"]), store, **KEYS, append=True
        )
    ds = xp.open_panel(store)
    assert ds.unit.values.tolist() == ["Chad", "Mali", "Togo"]
    assert ds.g.values.tolist() == ["b", "c", "d"]


def test_a_code_with_another_label_may_be_a_new_name_or_a_new_unit(files):
    write(files[0], firm=["Chad", "Swaziland"], year=2001)
    write(files[1], {"firm": {1: "Chad", 2: "Eswatini"}}, firm=[1, 2], year=2002)
    with pytest.raises(xp.DataError, match=r"2 is 'Swaziland' .* by_label=.* by_code="):
        xp.read_table(files, **KEYS)
    assert xp.read_table(files, **KEYS, by_code=["firm"]).sizes["unit"] == 2
    assert xp.read_table(files, **KEYS, by_label=["firm"]).sizes["unit"] == 3


def test_labels_that_two_units_share_never_join_them(files):
    write(files[0], {"firm": {1: "Acme", 2: "Acme", 3: "Bolt"}}, firm=[1, 2, 3], year=[1, 2, 3])
    write(files[1], firm=["Bolt"], year=4)
    with pytest.raises(xp.DataError, match=r"'Acme' in .* has 2 codes"):
        xp.read_table(files, **KEYS)


def test_labelled_ids_meet_those_of_a_text_file(tmp_path):
    factor = write(tmp_path / "a.dta", firm=["1001", "1005"], year=1)
    ds = xp.read_table([factor, save(tmp_path, "firm,year\n1005,2\n")], **KEYS)
    assert ds.unit.values.tolist() == [1001, 1005]
    names = write(tmp_path / "a.dta", firm=["Chad", "Mali"], year=1)
    assert xp.read_table([names, save(tmp_path, "firm,year\n2,2\n")], **KEYS).sizes["unit"] == 2
    with pytest.warns(xp.PanelWarning, match="The labels are the ids"):
        ds = xp.read_table([names, save(tmp_path, "firm,year\nMali,2\n")], **KEYS)
    assert ds.unit.values.tolist() == ["Chad", "Mali"]


def test_a_labelled_variable_keeps_its_codes_and_carries_its_labels(files, tmp_path):
    write(files[0], firm=[1, 2, 3], year=1, size=["large", "small", "unknown"])
    ds = read_both_ways(files[0], tmp_path, missing=["unknown"])
    assert_array_equal(ds["size"], [[1], [2], [np.nan]])
    assert ds["size"].attrs == {"value_labels": {"1": "large", "2": "small", "3": "unknown"}}


def test_variables_that_were_coded_apart(files):
    write(files[0], {"pay": {-9: "refused"}}, firm=[1, 2], year=1, g=["b", "c"], pay=[-9, 50])
    write(files[1], {"pay": {-8: "refused"}}, firm=[1, 2], year=2, g=["a", "b"], pay=[-8, 60])
    with pytest.warns(xp.PanelWarning) as seen:
        ds = xp.read_table(files, **KEYS)
    assert ["by its labels" in str(warning.message) for warning in seen] == [True, False]
    assert ds.g.values.tolist() == [["b", "a"], ["c", "b"]]
    assert_array_equal(ds.pay, [[-9, -8], [50, 60]])


def test_labels_in_tables_of_other_shapes(tmp_path):
    wide = write(tmp_path / "t.dta", firm=[1, 2], g1990=["b", "c"], g1991=["a", "b"])
    with pytest.warns(xp.PanelWarning, match="coded differently"):
        assert xp.read_table(wide, **KEYS, wide=True).g.values.tolist() == [["b", "a"], ["c", "b"]]
    long = write(tmp_path / "t.dta", firm=1, year="2001", q=["Q2", "Q3"], k="emp", value=[5, 6])
    ds = xp.read_table(long, unit="firm", time=["year", "q"], indicator="k")
    assert (ds.emp.values.tolist(), ds.time.dt.month.values.tolist()) == ([[5, 6]], [4, 7])


def test_categories_and_conditions_go_by_the_labels(tmp_path):
    firm, year = np.divmod(np.arange(60), 6)
    size = np.random.default_rng(0).choice(["large", "small"], 60)
    y = 2 * (size == "small") + firm + np.random.default_rng(1).normal(0, 0.01, 60)
    ds = xp.read_table(write(tmp_path / "t.dta", firm=firm, year=year, g=size, y=y), **KEYS)
    params = ds.panel.fe("y ~ C(g)").params
    assert "small" in params.index[0]
    assert params.item() == pytest.approx(2, abs=0.02)
    assert ds.panel.fe('y ~ I(g == "small")').params.item() == pytest.approx(params.item())
