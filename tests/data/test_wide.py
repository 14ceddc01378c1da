"""Tables with the periods as columns, or with a row for each indicator."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import xpanel as xp
from tests.cli.test_cli import xpanel
from tests.tables import KEYS, assert_same_panel, read_both_ways, save, through_a_store
from xpanel.data import panel
from xpanel.data.formats import delimited, table

NAN = np.nan
DATABANK = """\
Country Name,Country Code,Series Name,Series Code,1990 [YR1990],1991 [YR1991]
Denmark,DNK,"GDP, real",GDP,1.5,1234567890123456
Denmark,DNK,Population,POP,5,..
Namibia,NA,"GDP, real",GDP,..,4
Namibia,NA,Population,POP,1,2
,,,,,
,,,,,
Data from database: World Development Indicators,,,,,
Last Updated: 01/02/2025,,,,,
"""
WORLD_BANK = """\ufeff"Data Source","World Development Indicators",

"Last Updated Date","2025-01-28",

"Country Name","Country Code","Indicator Name","Indicator Code","1960","1961",
"Aruba","ABW","{0} in full","{0}","","{1}",
"Chad","TCD","{0} in full","{0}","3.5","4",
"""
EUROSTAT = """\
freq,unit,na_item,geo\\TIME_PERIOD\t2019-Q4 \t2020-Q1\x20
Q,EUR,B1G,AT\t12.3 p\t13\x20
Q,EUR,B1G,BE\t: \t: c
Q,EUR,P3,AT\t1 \t-2.5 bp
"""
OECD = """\
firm,Name,VAR,Variable,year,Value,Flag
a,Acme,EMP,Employment,2001,1,E
a,Acme,OWN,Owner,2001,state,
a,Acme,EMP,Employment,2002,2,
b,Bolt,EMP,Employment,2002,3,
b,Bolt,OWN,Owner,2002,family,
"""


@pytest.mark.parametrize("kind", ["csv", "xlsx", "frame"])
def test_a_databank_download(kind, tmp_path):
    file = save(tmp_path, DATABANK)
    options = {"unit": "Country Code", "time": "year", "wide": True, "indicator": "Series Code"}
    frame = pd.read_csv(file, keep_default_na=False, na_values=[""])
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    with pytest.warns(xp.PanelWarning, match="2 rows of notes") as seen:
        ds = (
            xp.from_dataframe(frame, **options)
            if kind == "frame"
            else read_both_ways(tmp_path / f"t.{kind}", tmp_path, **options)
        )
    assert len(seen) == 1
    assert list(ds) == ["Country Name", "GDP", "POP"]
    assert (ds.unit.values.tolist(), ds.time.values.tolist()) == (["DNK", "NA"], [1990, 1991])
    assert_array_equal(ds.GDP, [[1.5, 1234567890123456], [NAN, 4]])
    assert_array_equal(ds.POP, [[5, NAN], [1, 2]])
    assert ds["Country Name"].values.tolist() == ["Denmark", "Namibia"]
    assert ds.GDP.attrs == {"Series Name": "GDP, real"}


def test_a_file_for_each_indicator_and_one_more_later(tmp_path):
    for name, number in (("GDP", 1), ("POP", 2)):
        save(tmp_path, WORLD_BANK.format(name, number), f"{name}.csv")
    options = {"unit": "Country Code", "wide": True, "indicator": "Indicator Code"}
    ds = read_both_ways(tmp_path / "*.csv", tmp_path, **options)
    assert_array_equal(ds[["GDP", "POP"]].to_dataarray(), [[[NAN, n], [3.5, 4]] for n in (1, 2)])
    store = tmp_path / "s.zarr"
    xp.ingest(tmp_path / "GDP.csv", store, time="year", **options)
    with pytest.warns(xp.PanelWarning, match="'GDP' is not in"):
        xp.ingest(tmp_path / "POP.csv", store, time="year", **options, append=True, columns=["POP"])
    assert_same_panel(xp.open_panel(store), ds)
    with pytest.raises(xp.DataError, match=r"twice for 'GDP'.*\(ABW, 1961\)"):
        xp.ingest(
            [tmp_path / "POP.csv", tmp_path / "GDP.csv"],
            store,
            **options,
            append=True,
            columns=["POP"],
        )


def test_eurostat(tmp_path):
    options = {"unit": "geo", "wide": True, "indicator": ["na_item", "unit"]}
    with pytest.warns(xp.PanelWarning, match="flags bp, c, p are left out of 3 cells"):
        ds = read_both_ways(save(tmp_path, EUROSTAT, "t.tsv"), tmp_path, **options)
    assert list(ds) == ["B1G_EUR", "P3_EUR"]
    assert_array_equal(ds.to_dataarray()[:, 0], [[12.3, 13], [1, -2.5]])
    assert ds.B1G_EUR.sel(unit="BE").isnull().all()
    assert ds.time.dt.quarter.values.tolist() == [4, 1]


@pytest.mark.parametrize(
    ("content", "unit", "advice"),
    [
        (DATABANK, "Country Code", r"'1990 \[YR1990\]'.* wide=True"),
        (EUROSTAT, "geo", "wide=True"),
        (WORLD_BANK, "country", "Did you mean .* wide=True"),
        ("firm,emp1990,emp1991\na,1,2\n", "firm", "wide=True"),
        ("firm,year,k,value\na,1,x,2\na,1,y,3\n", "firm", "twice .* indicator="),
    ],
)
def test_the_error_names_the_option(content, unit, advice, tmp_path):
    with pytest.raises(xp.DataError, match=advice):
        xp.read_table(save(tmp_path, content, "data_2024.csv"), unit=unit, time="year")


def test_stubs():
    wide = pd.DataFrame(
        {"firm": [7, 8], "emp1990": [1, 2], "emp1992": [3.5, 4], "Emp1991": ["5", None]}
        | {"co2_1990": [6, 7], "co2_1991": [8, 9], "gdp1960": [1, 2], "sector": ["x", "y"]}
    )
    with pytest.warns(xp.PanelWarning, match="'gdp1960' is taken as .* the same in every period"):
        ds = xp.from_dataframe(wide, **KEYS, wide=True)
    assert list(ds) == ["emp", "co2", "gdp1960", "sector"]
    assert_array_equal(ds.emp, [[1, 5, 3.5], [2, NAN, 4]])
    assert_array_equal(ds.co2, [[6, 8, NAN], [7, 9, NAN]])
    assert_array_equal(ds.gdp1960, [[1, 1, 1], [2, 2, 2]])
    waves = pd.DataFrame({"firm": [7], "inc80": 1, "inc81": 2, "q1": 3})
    with pytest.raises(xp.DataError, match="stubs="):
        xp.from_dataframe(waves, **KEYS, wide=True)
    ds = xp.from_dataframe(waves, unit="firm", stubs=["inc"])
    assert (ds.time.values.tolist(), ds.inc.values.tolist()) == ([80, 81], [[1, 2]])


@pytest.mark.parametrize(
    "periods",
    [
        [1990, 1991],
        [1, 2],
        ["1990", "1991 (p)"],
        pd.MultiIndex.from_product([["x"], [1990, 1991]]),
        ["X1990", "X1991"],
        pd.period_range("2001Q4", periods=2, freq="Q"),
    ],
)
def test_a_pivoted_frame(periods):
    wide = pd.DataFrame([[1.0, 2], [3, 4]], pd.Index(["a", "b"], name="firm"), periods)
    ds = xp.from_dataframe(wide, unit="firm", wide=True, value="gdp")
    assert_array_equal(ds.gdp, [[1, 2], [3, 4]])


@pytest.mark.parametrize("block", [1, 10_000], ids=["by line", "at once"])
def test_a_row_for_each_unit_period_and_indicator(block, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", block)
    with pytest.warns(xp.PanelWarning, match="'Flag' in .* left out"):
        ds = read_both_ways(save(tmp_path, OECD), tmp_path, indicator="VAR")
    assert list(ds) == ["Name", "EMP", "OWN"]
    assert_array_equal(ds.EMP, [[1, 2], [NAN, 3]])
    assert (ds.OWN.values.tolist(), ds.OWN.Variable) == (["state", "family"], "Owner")
    assert list(xp.read_table(tmp_path / "t.csv", **KEYS, indicator="VAR", columns=["EMP"])) == [
        "EMP"
    ]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("firm,1990,1991\na,1,2\nb,3,x\nc,4,5\n", {"wide": True}, r"'x' in line 3 \(period 1991\)"),
        ("firm,1990,1990\na,1,2\n", {"wide": True}, "same variable and period"),
        ("firm,year,x\na,1,2\n", {"value": "x"}, "value= goes with"),
        ("firm,year,k,a,b\na,1,x,2,3\n", {"indicator": "k"}, "with value="),
        ("firm,year,k,value\na,1,x,2\na,1,,3\n", {"indicator": "k"}, "'k' is missing in line 3"),
        ("firm,year,k,value\na,1,x,2\na,1,x,\n", {"indicator": "k"}, "twice for 'x'"),
        (OECD, {"indicator": "VAR", "columns": ["Variable", "EMP", "OWN"]}, "differ in 'Variable'"),
    ],
)
def test_faults(content, options, message, tmp_path):
    with pytest.raises(xp.DataError, match=message):
        xp.read_table(save(tmp_path, content), **KEYS, **options)


@pytest.mark.parametrize("seed", range(3))
def test_every_shape_gives_the_long_tables_panel_in_any_batches(seed, tmp_path, monkeypatch):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(table, "BATCH_CELLS", int(random.integers(40, 200)))
    monkeypatch.setattr(panel, "CHUNK_BYTES", 8 * int(random.integers(10, 30)))
    index = pd.MultiIndex.from_product([range(7), range(1990, 1994)], names=list(KEYS.values()))
    long = pd.DataFrame(random.normal(size=(28, 3)), index, pd.Index(list("xyz"), name="series"))
    long = long.mask(long > 1)
    stubbed = long.unstack()
    stubbed.columns = [f"{name}{year}" for name, year in stubbed]
    stacked = long.melt(ignore_index=False).set_index("series", append=True)
    expected = xp.from_dataframe(long, **KEYS)
    for frame, options in [
        (stubbed, {"wide": True}),
        (stacked, {"indicator": "series"}),
        (
            stacked["value"].unstack("year").rename(columns=str),
            {"wide": True, "indicator": "series"},
        ),
    ]:
        frame.sample(frac=1, random_state=seed).to_parquet(tmp_path / "t.parquet")
        ds = through_a_store(tmp_path / "t.parquet", tmp_path / "s.zarr", **options)
        assert_same_panel(ds[list("xyz")], expected)


def test_a_total_and_an_indicator_in_two_spellings_are_pointed_out(tmp_path):
    with pytest.warns(xp.PanelWarning, match="'Total' in line 3 .* taken as a unit"):
        xp.read_table(save(tmp_path, "firm,1990,1991\na,1,2\nTotal,1,2\n"), **KEYS, wide=True)
    with pytest.warns(xp.PanelWarning, match="'emp' and 'EMP'"):
        xp.read_table(save(tmp_path, "firm,year,k,v\na,1,emp,2\na,2,EMP,3"), **KEYS, indicator="k")


def test_the_commands(tmp_path):
    rows = np.random.default_rng(0).normal(size=(5, 8))
    names = [f"{stub}{year}" for stub in "yx" for year in range(2001, 2005)]
    pd.DataFrame(rows, columns=names).to_csv(file := tmp_path / "t.csv", index_label="firm")
    assert xpanel("ingest", file, tmp_path / "s.zarr", "--unit", "firm", "--wide").exit_code == 0
    from_store = xpanel("fit", tmp_path / "s.zarr", "y ~ x", "--method", "fe")
    from_table = xpanel("fit", file, "y ~ x", "--method", "fe", "--unit", "firm", "--wide")
    assert (from_table.exit_code, from_table.stdout) == (0, from_store.stdout)
