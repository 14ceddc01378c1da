"""Parquet, Stata, SAS and xlsx; several files; URLs."""

import datetime
import struct
from decimal import Decimal
from pathlib import Path

import fsspec
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import xpanel as xp
from tests.tables import (
    CLEAN,
    KEYS,
    assert_same_panel,
    clean_frame,
    clean_panel,
    save,
    through_a_store,
)
from xpanel.data.formats import statistical, table

SAS_FILE = (
    Path(__file__).parents[1] / "fixtures" / "firms.sas7bdat"
)  # CLEAN and a date, by ReadStat
WRITERS = {
    "t.parquet": lambda frame, path: frame.set_index("firm").to_parquet(path),
    "t.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "old.DTA": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "t.xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1),
    "t.tsv.gz": lambda frame, path: frame.to_csv(path, sep="\t", index=False),
}


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(table, "BATCH_CELLS", 15)
    monkeypatch.setattr(statistical, "SAS_BATCHES_A_READ", 1)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_panel(name, tmp_path):
    WRITERS[name](clean_frame(), tmp_path / name)
    assert_same_panel(xp.read_table(tmp_path / name, **KEYS), clean_panel())
    assert_same_panel(through_a_store(tmp_path / name, tmp_path / "s.zarr"), clean_panel())


def test_sas(tmp_path):
    for ds in (xp.read_table(SAS_FILE, **KEYS), through_a_store(SAS_FILE, tmp_path / "s.zarr")):
        assert_same_panel(ds.drop_vars("filed"), clean_panel())
        assert ds.filed.values[1].astype("M8[D]").astype(str).tolist() == [
            *("2002-03-31", "1959-12-31", "NaT")
        ]


def test_a_file_that_is_cut_short_is_an_error(tmp_path):
    WRITERS["old.DTA"](clean_frame(), tmp_path / "t.dta")
    stata, row_bytes = (tmp_path / "t.dta").read_bytes(), 3 + 4 + 5 + 8 + 4
    for name, content in [
        ("t.dta", stata[:-row_bytes]),
        ("t.dta", stata[:-5]),
        ("t.sas7bdat", SAS_FILE.read_bytes()[:-100]),
    ]:
        with pytest.raises(xp.DataError, match=r"Cannot read|4 rows, but has 3"):
            xp.read_table(save(tmp_path, content, name), **KEYS)


def test_stata_has_quarters_labels_and_many_missing_values(tmp_path):
    frame = pd.DataFrame({"firm": np.float32(7), "x": [1.5, 12345.0, 2.5], "size": [1, 2, 1]})
    frame["year"] = pd.to_datetime(["2001-07-01", "2001-10-01", "2002-04-01"])
    labels = {"size": {1: "small", 2: "large"}}
    frame.to_stata(tmp_path / "t.dta", convert_dates={"year": "tq"}, value_labels=labels)
    dot_b = struct.pack("<Q", 0x7FE0020000000000)
    content = (tmp_path / "t.dta").read_bytes().replace(struct.pack("<d", 12345), dot_b)
    ds = xp.read_table(save(tmp_path, content, "t.dta"), **KEYS)
    assert (ds.unit.values.tolist(), ds.time.dt.quarter.values.tolist()) == ([7], [3, 4, 1, 2])
    np.testing.assert_array_equal(ds.x[0], [1.5, np.nan, np.nan, 2.5])
    np.testing.assert_array_equal(ds["size"][0], [1, 2, np.nan, 1])


def test_parquet_types(tmp_path):
    late = datetime.datetime(2001, 12, 31, 23, 30, tzinfo=datetime.UTC)
    columns = {
        "firm": [Decimal(2**53 + 1)] * 2,
        "year": pa.array(pd.array(["2001Q4", "2002Q1"], dtype="period[Q]")),
        "money": [Decimal("0.10"), None],
        "flag": [True, None],
        "code": pa.array(["1", "1"]).dictionary_encode(),
        "until": [datetime.date(9999, 12, 31), None],
        "local": pa.array([late, late], pa.timestamp("ns", "Europe/Oslo")),
        "nothing": [None, None],
        "tags": [["a"], []],
    }
    parquet.write_table(pa.table(columns), tmp_path / "t.parquet")
    with pytest.raises(xp.DataError, match=r"'tags' .* columns="):
        xp.read_table(tmp_path / "t.parquet", **KEYS)
    ds = xp.read_table(tmp_path / "t.parquet", **KEYS, columns=list(columns)[:-1])
    assert (ds.unit.item(), ds.code.item()) == (2**53 + 1, "1")
    assert ds.time.dt.quarter.values.tolist() == [4, 1]
    assert (ds.until.dt.year[0, 0], ds.local.dt.year[0, 0]) == (9999, 2002)
    numbers = ds[["money", "flag", "nothing"]].to_dataarray()[:, 0]
    np.testing.assert_array_equal(numbers, [[0.1, np.nan], [1, np.nan], [np.nan, np.nan]])
    stored = through_a_store(tmp_path / "t.parquet", tmp_path / "s.zarr", columns=list(ds))
    assert_same_panel(stored, ds)


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "t.xlsx")
    return folder / "t.xlsx"


def sheet_of(*cells):
    return [["firm", "year", "x"], [], *([7, 2001 + n, cell] for n, cell in enumerate(cells))]


def test_the_sheet_is_the_one_with_the_keys(tmp_path):
    path = workbook(tmp_path, notes=[["Sales by firm"]], data=sheet_of(1))
    assert xp.read_table(path, **KEYS).x.item() == 1
    path = workbook(tmp_path, old=sheet_of(1), new=sheet_of(2))
    with pytest.raises(xp.DataError, match=r"'old', 'new' .* sheet="):
        xp.read_table(path, **KEYS)
    assert xp.read_table(path, **KEYS, sheet="new").x.item() == 2
    with pytest.raises(xp.DataError, match="Did you mean 'new'"):
        xp.read_table(path, **KEYS, sheet="news")


def test_only_a_workbook_has_sheets(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("\n".join(",".join(map(str, row)) for row in sheet_of(1)))
    with pytest.raises(xp.DataError, match="is for xlsx files"):
        xp.read_table(path, **KEYS, sheet="new")


def test_a_sheets_numbers_do_not_depend_on_how_its_text_is_read(tmp_path):
    path = workbook(tmp_path, data=sheet_of(1.234, "1,234", "#N/A", True))
    with pytest.raises(xp.DataError, match=r"'1,234' in row 4 .* decimal="):
        xp.read_table(path, **KEYS)
    for decimal, second in ((",", 1.234), (".", 1234)):
        ds = xp.read_table(path, **KEYS, decimal=decimal)
        np.testing.assert_array_equal(ds.x[0], [1.234, second, np.nan, 1])


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("#DIV/0!", "'#DIV/0!' in row 5"),
        ("=C3+C4", "formula in cell C5 .* no saved result"),
        (datetime.datetime(2001, 5, 1), "'2001-05-01 00:00:00' in row 5"),
    ],
)
def test_a_bad_cell_in_a_sheet_is_not_missing_data(cell, message, tmp_path):
    with pytest.raises(xp.DataError, match=message):
        xp.read_table(workbook(tmp_path, data=sheet_of(1, 2, cell)), **KEYS)


def test_files_may_differ_in_format_spelling_and_order(tmp_path):
    save(tmp_path, "firm,year,x\n91,2001Q4,1.5\n", "a[1].csv")
    save(tmp_path, "X;Year;FIRM\n2,5;200201;91\n", "b.csv")
    rows = pd.DataFrame({"firm": [91.0], "year": pd.Timestamp("2002-04-01"), "x": 3.5})
    rows.to_parquet(tmp_path / "c.parquet")
    for source in (tmp_path / "*", [tmp_path / n for n in ("a[1].csv", "c.parquet", "b.*")]):
        ds = xp.read_table(source, **KEYS)
        assert (ds.unit.item(), ds.x.values.tolist()) == (91, [[1.5, 2.5, 3.5]])


def test_a_column_that_some_files_lack_is_pointed_out(tmp_path):
    save(tmp_path, "firm,year,x\na,1,5\n", "1.csv")
    save(tmp_path, "firm,year,x,y\na,2,6,7\n", "2.csv")
    with pytest.warns(xp.PanelWarning, match=r"'y' is not in .*1\.csv"):
        np.testing.assert_array_equal(xp.read_table(tmp_path / "*.csv", **KEYS).y, [[np.nan, 7]])


def test_sources_that_are_no_files(tmp_path):
    for source, message in [
        (tmp_path, "is a folder"),
        (tmp_path / "*.csv", "no file"),
        ([], "empty"),
        (clean_frame(), "from_dataframe"),
        ("nosuch://t.csv", "Cannot use the URL"),
    ]:
        with pytest.raises(xp.DataError, match=message):
            xp.read_table(source, **KEYS)


@pytest.mark.parametrize("name", [*WRITERS, SAS_FILE.name])
def test_files_behind_a_url(name, tmp_path):
    if name in WRITERS:
        WRITERS[name](clean_frame(), tmp_path / name)
    file = tmp_path / name if name in WRITERS else SAS_FILE
    fsspec.filesystem("memory").pipe_file(f"/{tmp_path.name}/{name}", file.read_bytes())
    for url in (f"memory://{tmp_path.name}/*", f"file://{file}"):
        assert_same_panel(xp.read_table(url, **KEYS, columns=list(clean_panel())), clean_panel())


def test_a_glob_is_relative_to_a_folder_with_brackets(tmp_path, monkeypatch):
    (tmp_path / "data [2]").mkdir()
    monkeypatch.chdir(save(tmp_path / "data [2]", CLEAN).parent)
    assert_same_panel(xp.read_table("*.csv", **KEYS), clean_panel())
