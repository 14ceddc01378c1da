"""What R, Stata, SPSS and the databases write, and that every option bears on it or is refused."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

import xpanel as xp
from tests.tables import (
    CLEAN,
    KEYS,
    assert_same_panel,
    clean_frame,
    clean_panel,
    read_both_ways,
    save,
)
from xpanel.data.formats import delimited
from xpanel.data.formats.table import Facts
from xpanel.data.formats.typed import FrameTable

WRITE_TABLE = """\
"firm" "year" "region" "sales" "staff"
"1" "Åse" 2001 "north" 1234.5 12
"2" "Åse" 2002 "north" -0.25 1500
"3" "b7" 2001 "NA" NA 7
"4" "b7" 2003 "NA" 1234567.125 8
"""


def one_unit(**columns):
    frame = pd.DataFrame(columns)
    return frame.assign(firm=1, year=2001 + np.arange(len(frame)))


@pytest.mark.parametrize(
    "content",
    [
        WRITE_TABLE,
        WRITE_TABLE.replace('"', ""),
        WRITE_TABLE.replace(" ", "\t"),
        WRITE_TABLE.replace('"', "").replace("\n", "\n1", 4).replace(" ", "\t"),
        WRITE_TABLE.replace(" ", ";").replace(".", ","),
        CLEAN.replace(",,", ",NA,").replace(",", " "),
        clean_frame().to_string(index=False),
    ],
)
def test_row_names_and_spaces(content, tmp_path):
    assert_same_panel(xp.read_table(save(tmp_path, content), **KEYS), clean_panel())


@pytest.mark.parametrize("block", [1, 10_000], ids=["by line", "at once"])
@pytest.mark.parametrize(
    "notes", ["Source: a register\n", ",,,,\n\nSource: a register,,,,\n* Revised,,,,\n"]
)
def test_notes_below_the_table_are_left_out_aloud(notes, block, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", block)
    with pytest.warns(xp.PanelWarning, match="notes below the table.*'Source: a register'"):
        assert_same_panel(xp.read_table(save(tmp_path, CLEAN + notes), **KEYS), clean_panel())


@pytest.mark.parametrize("separator", " ,\t")
def test_a_quotation_mark_as_r_escapes_it(separator, tmp_path):
    rows = [['"firm"', '"year"'], [r'"The \"Best\""', "1"]]
    content = "\n".join(map(separator.join, rows))
    assert xp.read_table(save(tmp_path, content), **KEYS).unit.item() == 'The "Best"'


def test_true_and_false(tmp_path):
    frame = one_unit(
        r=["TRUE", "FALSE", "NA"], mixed=["True", "0", "1"], word=["true", "false", "?"]
    )
    frame.to_csv(tmp_path / "t.csv", index=False)
    ds = read_both_ways(tmp_path / "t.csv", tmp_path)
    assert_array_equal(ds[["r", "mixed"]].to_dataarray()[:, 0], [[1, 0, np.nan], [1, 0, 1]])
    assert ds.word.values.tolist() == [["true", "false", "?"]]
    assert_same_panel(xp.from_dataframe(frame, **KEYS), ds)
    with pytest.raises(xp.DataError, match="holds text in 1 row, for example 'TRUE'"):
        xp.from_dataframe(one_unit(x=["2.5", "1", "TRUE"]), **KEYS)


def test_a_round_id_in_two_spellings_is_one_unit(tmp_path):
    rows = "firm,year\n100000,1\n1e+05,2\n1.00e+05,3\n1.2e+07,1\n12000000,2\n"
    assert read_both_ways(save(tmp_path, rows), tmp_path).unit.values.tolist() == [
        10**5,
        12 * 10**6,
    ]
    ds = xp.read_table(save(tmp_path, rows + "12345E10,1\n"), **KEYS)
    assert ds.unit.values.tolist() == ["100000", "12000000", "12345E10"]
    assert (
        xp.from_dataframe(
            pd.DataFrame({"firm": ["1e+05", 100000], "year": [1, 2]}), **KEYS
        ).unit.item()
        == "100000"
    )
    with pytest.warns(xp.PanelWarning, match="the way a number is written"):
        assert xp.read_table(save(tmp_path, rows), **KEYS, text=["firm"]).sizes["unit"] == 5
    with pytest.warns(xp.PanelWarning, match="probably rounded"):
        xp.read_table(save(tmp_path, "firm,year\n1.23457E+11,1\n"), **KEYS)


@pytest.mark.parametrize("kind", ["frame", "parquet", "dta", "csv"])
def test_a_missing_code_matches_in_every_type(kind, tmp_path):
    frame = one_unit(
        single=np.float32([-99.9, 99999999, 1]),
        widened=[float(np.float32(-99.9)), -99.900002, 1],
        full=[-99.9, 99999999, 1e8],
        whole=np.int8([-9, -9, 1]),
    )
    options = {"missing": [-99.9, "99999999", "-9.0"]}
    if kind == "frame":
        ds = xp.from_dataframe(frame, **KEYS, **options)
    else:
        path = tmp_path / f"t.{kind}"
        frame = frame.assign(single=[-99.9, 99999999, 1]) if kind == "csv" else frame
        getattr(frame, "to_stata" if kind == "dta" else f"to_{kind}")(path)
        ds = read_both_ways(path, tmp_path, **options, columns=list(frame)[:4])
    assert_array_equal(ds.to_dataarray()[:, 0], [[np.nan, np.nan, n] for n in (1, 1, 1e8, 1)])


def test_a_missing_code_matches_dates_categories_and_short_numbers(monkeypatch):
    frame = one_unit(
        until=np.array(["9999-12-31", "2001-01-01"], "M8[s]"),
        group=pd.Categorical(np.float32([-99.9, 1])),
        half=np.float16([-99.9, 1]),
    )
    ds = xp.from_dataframe(frame, **KEYS, missing=["-99.9", "31dec9999"])
    assert ds.until.isnull().values.tolist() == ds.half.isnull().values.tolist() == [[True, False]]
    assert ds.group.item() == "1"
    monkeypatch.setattr(FrameTable, "facts", lambda *_: Facts(n_bytes=4))  # as SAS's LENGTH 4
    ds = xp.from_dataframe(one_unit(x=[-99.89996337890625, 1]), **KEYS, missing=["-99.9"])
    assert_array_equal(ds.x, [[np.nan, 1]])


@pytest.mark.parametrize(
    ("layout", "numbers", "expected"),
    [
        ("%ty", [1999, 2000], [1999, 2000]),
        ("%th", [79, 80], ["1999-07-01", "2000-01-01"]),
        ("%tq", [-1, 0], ["1959-10-01", "1960-01-01"]),
        ("%tmCCYY", [479, 480], ["1999-12-01", "2000-01-01"]),
        ("%tw", [2078, 2079, 2080, 2081], ["1999-12-17", "1999-12-24", "2000-01-01", "2000-01-08"]),
        ("%td", [14609, 14610], ["1999-12-31", "2000-01-01"]),
        ("%tC", [1262304022000, 1262307622000], ["2000-01-01 00:00", "2000-01-01 01:00"]),
        ("%tbcal", [10, 11], [10, 11]),
    ],
)
def test_each_of_statas_formats_keeps_its_calendar(layout, numbers, expected, tmp_path):
    frame = pd.DataFrame({"firm": 1, "year": numbers}, dtype=float)
    pyreadstat.write_dta(frame, tmp_path / "t.dta", variable_format={"year": layout})
    periods = xp.read_table(tmp_path / "t.dta", **KEYS).indexes["time"].tolist()
    assert periods == [pd.Timestamp(p) if isinstance(p, str) else p for p in expected]


def test_statas_years_are_appended_to_a_store_whose_years_are_dates(tmp_path):
    xp.ingest(save(tmp_path, "firm,year,x\n1,2000-01-01,1\n"), tmp_path / "s.zarr", **KEYS)
    pyreadstat.write_dta(one_unit(x=[2]), tmp_path / "t.dta", variable_format={"year": "%ty"})
    xp.ingest(tmp_path / "t.dta", tmp_path / "s.zarr", **KEYS, append=True)
    assert xp.open_panel(tmp_path / "s.zarr").time.dt.year.values.tolist() == [2000, 2001]


def test_dates_outside_the_years_1_to_9999(tmp_path):
    frame, path = one_unit(listed=[20010131.0, -1e6], never=[1e15, 0]), tmp_path / "t.dta"
    pyreadstat.write_dta(frame, path, variable_format={"listed": "%td", "never": "%td"})
    with pytest.warns(xp.PanelWarning, match="'never' .* taken as missing"):
        ds = xp.read_table(path, **KEYS)
    assert ds.listed.values.astype("M8[Y]").astype(str).tolist() == [["56745", "-778"]]
    assert xp.ingest(path, tmp_path / "s.zarr", **KEYS, columns=["listed"]).n_rows == 2
    assert_array_equal(xp.open_panel(tmp_path / "s.zarr").listed, ds.listed)
    with pytest.raises(xp.DataError, match=r"'listed' has the date 56745-.* in row 1 of"):
        xp.read_table(path, unit="firm", time="listed", columns=[])


def test_spss(tmp_path):
    frame = clean_frame().assign(filed=pd.Timestamp("2002-03-31").date(), code=[1.0, 9, 1, 1])
    pyreadstat.write_sav(frame, tmp_path / "t.sav", missing_ranges={"code": [9]})
    ds = read_both_ways(tmp_path / "t.sav", tmp_path)
    assert_same_panel(ds.drop_vars(["filed", "code"]), clean_panel())
    assert ds.filed.values[0, 0] == np.datetime64("2002-03-31")
    assert_array_equal(ds.code[1], [1, np.nan, np.nan])


def test_the_code_page_of_an_old_stata_file(tmp_path):
    raw = "Тула".encode("cp1251").decode("latin-1")
    frame = pd.DataFrame({"firm": [raw], "year": 1, "g": 1})
    frame.to_stata(path := tmp_path / "t.dta", version=114, value_labels={"g": {1: raw}})
    ds = xp.read_table(path, **KEYS, encoding="cp1251")
    assert (ds.unit.item(), ds.g.value_labels) == ("Тула", {"1": "Тула"})
    with pytest.warns(xp.PanelWarning, match="encoding="):
        xp.read_table(path, **KEYS)
    with pytest.raises(xp.DataError, match="not in the encoding utf-8"):
        xp.read_table(path, **KEYS, encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "option"),
    [
        *((name, {"encoding": "cp1251"}) for name in ("t.parquet", "t.dta", "t.xlsx", "t.csv")),
        *(("t.parquet", option) for option in ({"decimal": ","}, {"date_order": "dmy"})),
        *(("t.dta", {option: ["x"]}) for option in ("by_label", "by_code")),
        ("t.csv", {"text": ["year"]}),
    ],
)
def test_an_option_that_can_have_no_effect_is_refused(name, option, tmp_path):
    frame, path = one_unit(x=[1.5]), tmp_path / name
    write = {
        "t.parquet": frame.to_parquet,
        "t.dta": lambda path: frame.to_stata(path, version=118),
        "t.xlsx": frame.to_excel,
        "t.csv": lambda path: frame.to_csv(path, encoding="utf-8-sig"),
    }
    write[name](path)
    assert xp.read_table(path, **KEYS, encoding="utf8", decimal=".").x.item() == 1.5
    with pytest.raises(xp.DataError, match=f"{next(iter(option))}="):
        xp.read_table(path, **KEYS, **option)


def accounts(layout):
    months = np.repeat([12, 12, 12, 6, 3], 4)
    years = np.tile(np.arange(2001, 2005), 5)
    dates = pd.to_datetime({"year": years, "month": months, "day": 1}) + pd.offsets.MonthEnd(0)
    return pd.DataFrame({"firm": np.arange(20) // 4, "year": dates.dt.strftime(layout), "x": years})


def test_accounts_dated_at_each_firms_year_end_ask_for_freq(tmp_path):
    frame = accounts("%Y%m%d")
    frame.to_csv(file := tmp_path / "t.csv", index=False)
    message = r"mostly a year apart.*\(quarterly\).*freq='Y'.*freq='Q'"
    with pytest.raises(xp.DataError, match=message):
        xp.from_dataframe(frame, **KEYS)
    with pytest.raises(xp.DataError, match=message):
        xp.ingest(file, tmp_path / "s.zarr", **KEYS)
    assert list(tmp_path.iterdir()) == [file]
    assert_array_equal(xp.read_table(file, **KEYS, freq="Y").x, [range(2001, 2005)] * 5)
    assert xp.read_table(file, **KEYS, freq="Q").sizes["time"] == 16


def test_whole_months_and_numbers_on_separate_schedules_are_pointed_out():
    with pytest.warns(xp.PanelWarning, match="mostly a year apart"):
        xp.from_dataframe(accounts("%Y-%m"), **KEYS)
    firms, visits = np.divmod(np.arange(60), 6)
    with pytest.warns(xp.PanelWarning, match="mostly 2 steps apart.*freq=1"):
        xp.from_dataframe(pd.DataFrame({"firm": firms, "year": 2 * visits + firms % 2}), **KEYS)


@pytest.mark.parametrize("share", [0.1, 0.3, 0.6])
def test_rows_that_are_missing_at_random_raise_no_doubt(share):
    index = pd.MultiIndex.from_product([range(200), pd.date_range("2001", periods=60, freq="ME")])
    rows = index.to_frame(False, list(KEYS.values())).sample(frac=share, random_state=0)
    assert xp.from_dataframe(rows, **KEYS).sizes["time"] == 60


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["10", "1.10", "x", "y", "z"], ["10", "1.10", "x", "y", "z"]),
        (["10", "20", "03"], ["10", "20", "03"]),
        (["1.234", "5", '"0,5"'], [1234, 5, 0.5]),
        (["1", "0", "TRUE"], [1, 0, 1]),
    ],
)
def test_a_late_cell_changes_how_the_earlier_blocks_are_read(
    cells, expected, tmp_path, monkeypatch
):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 1)
    content = "firm,year,x\n" + "".join(f"a,{n},{cell}\n" for n, cell in enumerate(cells))
    assert read_both_ways(save(tmp_path, content), tmp_path).x.values.tolist() == [expected]


def test_a_plain_file_is_parsed_once(tmp_path, monkeypatch):
    reads, batches = [], delimited.DelimitedTable.batches
    monkeypatch.setattr(
        delimited.DelimitedTable, "batches", lambda *a: reads.append(1) or batches(*a)
    )
    xp.ingest(save(tmp_path, CLEAN), tmp_path / "s.zarr", **KEYS)
    assert len(reads) == 1
