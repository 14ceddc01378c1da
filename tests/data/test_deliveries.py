"""Tables that come as many files, in folders or in archives."""

import bz2
import lzma
import zipfile

import pandas as pd
import pytest

import xpanel as xp
from tests.cli.test_cli import xpanel
from tests.tables import (
    CLEAN,
    KEYS,
    assert_same_panel,
    clean_frame,
    clean_panel,
    read_both_ways,
    save,
)


def by_year(folder, layout):
    for year, rows in clean_frame().groupby("year"):
        path = folder / layout.format(year)
        path.parent.mkdir(exist_ok=True, parents=True)
        write = {".csv": "to_csv", ".parquet": "to_parquet", ".xlsx": "to_excel"}[path.suffix]
        getattr(rows.drop(columns="year"), write)(path, index=False)


@pytest.mark.parametrize(
    ("layout", "source"),
    [
        ("firms_{}.csv", "*.csv"),
        ("firms{}_v2.xlsx", "*.xlsx"),
        ("{}/firms.parquet", "*/*.parquet"),
        ("firms_{}_of_2024.csv", "firms_{year}_of_*.csv"),
        ("data/year={}/part-0.parquet", "data"),
        ("data/year={}/firms.csv", "data/*/*.csv"),
    ],
)
def test_the_year_is_only_in_the_path(layout, source, tmp_path):
    by_year(tmp_path, layout)
    assert_same_panel(read_both_ways(tmp_path / source, tmp_path), clean_panel())


def test_a_name_is_not_taken_for_the_period_where_that_is_in_doubt(tmp_path):
    by_year(tmp_path, "firms_{}_of_2024.csv")
    with pytest.raises(xp.DataError, match=r"no column 'year' .* 'firms_\{year\}\.csv'"):
        xp.read_table(tmp_path / "*.csv", **KEYS)
    with pytest.raises(xp.DataError, match="Did you mean 'fyear'"):
        xp.read_table(save(tmp_path, "firm,fyear\na,2001\n", "firms_2024.csv"), **KEYS)
    assert_same_panel(xp.read_table(save(tmp_path, CLEAN, "f_2024.csv"), **KEYS), clean_panel())


def test_a_dataset_folder_with_empty_parts(tmp_path):
    frame, folder = clean_frame(), tmp_path / "data"
    frame.to_parquet(folder, partition_cols=["year", "region"])
    frame[:0].drop(columns=["year", "region"]).to_parquet(folder / "part-9.parquet")
    save(folder, "", "_SUCCESS")
    assert_same_panel(read_both_ways(folder, tmp_path)[list(clean_panel())], clean_panel())
    assert xpanel("info", folder, "--unit", "firm", "--time", "year").exit_code == 0
    with pytest.raises(xp.DataError, match="has no rows"):
        xp.read_table(folder / "part-9.parquet", **KEYS)


def test_a_text_file_with_no_rows_among_others(tmp_path):
    header = CLEAN.partition("\n")[0]
    files = [save(tmp_path, CLEAN), save(tmp_path, header, "part-1.csv")]
    assert_same_panel(read_both_ways(files, tmp_path), clean_panel())
    with pytest.warns(xp.PanelWarning, match=r"2004\.csv has no rows"):
        xp.read_table([files[0], save(tmp_path, header, "2004.csv")], **KEYS)


def test_archives(tmp_path):
    by_year(tmp_path, "{}.csv")
    with zipfile.ZipFile(tmp_path / "t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for file in tmp_path.glob("*.csv"):
            archive.write(file, f"firms/{file.name}")
        archive.writestr("__MACOSX/._2001.csv", b"\x00\x05")
    assert_same_panel(read_both_ways(tmp_path / "t.zip", tmp_path), clean_panel())
    with zipfile.ZipFile(tmp_path / "t.zip", "a") as archive:
        archive.writestr("Metadata.csv", "code,meaning\nsales,in euros\n")
    with pytest.warns(xp.PanelWarning, match=r"Metadata\.csv in .* left out"):
        assert_same_panel(xp.read_table(tmp_path / "t.zip", **KEYS), clean_panel())
    for module in (bz2, lzma):
        packed = save(tmp_path, module.compress(CLEAN.encode()))
        assert_same_panel(xp.read_table(packed, **KEYS), clean_panel())


@pytest.mark.parametrize(
    ("columns", "starts"),
    [
        ({"year": [2001, 2002], "quarter": [4, 1]}, ["2001-10-01", "2002-01-01"]),
        ({"part": ["Q4", "Q1"], "year": [2001.0, 2002]}, ["2001-10-01", "2002-01-01"]),
        ({"year": [2001, 2002], "m": ["December", "Jan"]}, ["2001-12-01", "2002-01-01"]),
        ({"year": [2020, 2021], "week": [53, 1]}, ["2020-12-28", "2021-01-04"]),
        ({"year": 2001, "month": [2, 3], "day": [28, 1]}, ["2001-02-28", "2001-03-01"]),
    ],
)
def test_a_period_in_several_columns(columns, starts, tmp_path):
    frame = pd.DataFrame(columns).assign(firm="a", x=[1, 2])
    frame.to_csv(tmp_path / "t.csv", index=False)
    ds = read_both_ways(tmp_path / "t.csv", tmp_path, time=list(columns))
    assert (list(ds), ds.indexes["time"].tolist()) == (["x"], pd.to_datetime(starts).tolist())
    assert_same_panel(xp.from_dataframe(frame, unit="firm", time=list(columns)), ds)


def test_the_year_in_the_name_and_the_quarter_in_a_column(tmp_path):
    save(tmp_path, "firm,quarter,x\na,4,1\n,,\n", "2001.csv")
    save(tmp_path, "firm,quarter,x\na,1,2\n", "2002.csv")
    keys = ("--unit", "firm", "--time", "year", "--time", "quarter")
    assert (
        "2001Q4 to 2002Q1"
        in xpanel("ingest", tmp_path / "*.csv", tmp_path / "s.zarr", *keys).stdout
    )
    save(tmp_path, "firm,quarter,x\na,5,2\n", "2002.csv")
    with pytest.raises(xp.DataError, match="Cannot read '2002Q5' in line 2"):
        xp.read_table(tmp_path / "*.csv", unit="firm", time=["year", "quarter"])
