import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xpanel as xp
from tests import shared
from tests.cli.test_cli import xpanel
from tests.panels import DYNAMIC, assert_same_fit, make_panel
from tests.tables import CLEAN, KEYS, assert_same_panel, clean_panel, save, through_a_store
from xpanel.data import panel
from xpanel.data.formats import delimited, table
from xpanel.data.long.checked import CheckedTables
from xpanel.store.ingest.budget import Budget

FLAGS = ("--unit", "firm", "--time", "year")
LETTERS = st.characters(codec="utf-8", exclude_categories=["C"])
IDS = st.sampled_from(["007", "7", "NA", "a,b", 'a"b']) | st.text(LETTERS, max_size=4).map(
    "x{}y".format
)
NAMES = st.sampled_from(["a/b", "x", "X", "zarr.json", "..", 'a"; DROP', "Unit", "period", "é %"])


@st.composite
def long_tables(draw):
    integers = st.integers(-(2**63), 2**63 - 1)
    ids = draw(
        st.sampled_from([st.tuples(IDS), st.tuples(integers), st.tuples(IDS, st.integers(0, 2))])
    )
    keys = draw(st.lists(st.tuples(ids, st.integers(2000, 2005)), min_size=1, unique=True))
    frame = pd.DataFrame([key for key, _ in keys]).rename(columns="id {}".format)
    frame["year"] = [year for _, year in keys]
    for name in draw(st.lists(NAMES, max_size=4, unique=True)):
        cells = draw(st.sampled_from([st.floats(), st.sampled_from(["", "north", "s\nør"])]))
        frame[name] = draw(st.lists(cells, min_size=len(frame), max_size=len(frame)))
    return frame


@pytest.mark.filterwarnings("ignore:The ids in:xpanel.PanelWarning")
@given(frame=long_tables(), chunk_cells=st.integers(1, 40), batch_cells=st.integers(8, 99))
def test_any_table_survives_the_round_trip(frame, chunk_cells, batch_cells, tmp_path_factory):
    folder = tmp_path_factory.mktemp("t")
    keys = {"unit": [name for name in frame if name.startswith("id ")], "time": "year"}
    frame.to_parquet(folder / "t.parquet")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(panel, "CHUNK_BYTES", 8 * chunk_cells)
        patch.setattr(table, "BATCH_CELLS", batch_cells)
        ds = through_a_store(folder / "t.parquet", folder / "s.zarr", **keys).compute()
    assert_same_panel(ds, xp.from_dataframe(frame, **keys))

    # And against the rows themselves, which owe nothing to the code above.
    coords = keys["unit"] if len(keys["unit"]) > 1 else ["unit"]
    units = list(zip(*(ds[name].values.tolist() for name in coords), strict=True))
    ids = list(frame[keys["unit"]].itertuples(index=False, name=None))
    assert units == sorted(set(ids))
    at = [units.index(key) for key in ids], ds.indexes["time"].get_indexer(frame.year)
    for name in frame.columns[len(coords) + 1 :]:
        values, cells = ds[name].to_numpy(), frame[name].to_numpy()
        if values.dtype.kind == "f":
            cells = pd.to_numeric(cells)
            np.testing.assert_array_equal(values[at], cells)
            assert np.count_nonzero(~np.isnan(values)) == np.count_nonzero(~np.isnan(cells))
        else:
            found = values[at[: values.ndim]]
            assert found[cells != ""].tolist() == cells[cells != ""].tolist()


@pytest.fixture
def rows():
    ds = make_panel(missing=0.05)[["y", "x", "z"]].rename(unit="firm", time="year")
    frame = ds.to_dataframe().dropna(how="all").reset_index().sample(frac=1, random_state=0)
    return frame.assign(region="r" + frame.firm.str[-1])


def test_a_fit_is_the_same_from_the_store_as_from_the_panel(rows, tmp_path, monkeypatch):
    monkeypatch.setattr(panel, "CHUNK_BYTES", 8 * 24 * 16)
    for year, part in rows.groupby("year"):
        part.to_csv(tmp_path / f"{year}.csv.gz", index=False)
    report = xp.ingest(tmp_path / "*.gz", tmp_path / "s.zarr", **KEYS)
    assert (report.n_rows, report.n_units, report.n_periods) == (len(rows), 40, 24)
    assert report.missing == {n: 40 * 24 - rows[n].count() for n in "yxz"} | {"region": 0}
    ds = xp.open_panel(tmp_path / "s.zarr")
    assert ds.y.chunks == ((16, 16, 8), (24,))
    assert ds.unit.chunks is not None  # the ids are not loaded
    assert_same_fit(ds.panel.ccep(DYNAMIC), make_panel(missing=0.05).panel.ccep(DYNAMIC))
    plain = xr.open_zarr(tmp_path / "s.zarr", consolidated=False)
    assert_same_panel(plain[list(ds)], ds)


@pytest.mark.parametrize(("name", "unit"), [("produc", "state"), ("rd_spillovers", "id")])
def test_real_panels_are_read_as_pandas_reads_them(name, unit, tmp_path):
    file = shared.path("data", f"{name}.csv")
    frame = pd.read_csv(file).set_index([unit, "year"])
    expected = frame.select_dtypes("number").to_xarray().sortby([unit, "year"])
    ds = through_a_store(file, tmp_path / "s.zarr", unit=unit)
    assert_same_panel(ds, xp.read_table(file, unit=unit, time="year"))
    np.testing.assert_array_equal(ds[list(expected)].to_dataarray(), expected.to_dataarray())


def test_rows_that_do_not_fit_are_sorted_on_disk(tmp_path, monkeypatch):
    cells = np.random.default_rng(0).permutation(1_500_000)
    frame = pd.DataFrame({"firm": cells // 10, "year": cells % 10} | dict.fromkeys("wxyz", cells))
    frame.to_parquet(tmp_path / "t.parquet")
    monkeypatch.setattr(Budget, "sort_bytes", 50_000_000)  # the rows take 63 MB
    ds = through_a_store(tmp_path / "t.parquet", tmp_path / "s.zarr")
    np.testing.assert_array_equal(ds.z.values.ravel(), np.arange(len(cells)))
    monkeypatch.setattr(Budget, "sort_bytes", 1_000_000)
    with pytest.raises(xp.DataError, match="within memory_limit='2GB'"):
        through_a_store(tmp_path / "t.parquet", tmp_path / "s.zarr")


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("f0,2005,1O", "'1O' in line 20002"),
        (",2005,1", "'firm' is missing in 1 row, for example in line 20002"),
        ("f0,2004,1", r"twice in (at least )?1 row .* \(f0, 2004\)"),
        ("f0,20050,1", "from 2004 to 20050"),
    ],
)
def test_a_fault_in_the_last_row_leaves_no_store(last, message, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 30_000)
    lines = [f"f{n // 5},{2000 + n % 5},{n}" for n in range(20_000)]
    source = save(tmp_path, "\n".join(["firm,year,x", *lines, last]))
    with pytest.raises(xp.DataError, match=message):
        xp.ingest(source, tmp_path / "s.zarr", **KEYS)
    assert list(tmp_path.iterdir()) == [source]


def test_a_wrong_id_column_is_refused_before_its_rows_pile_up(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "BATCH_CELLS", 1600)
    source = save(tmp_path, "firm,year\n" + "north,2001\n" * 9000)
    with pytest.raises(xp.DataError, match=r"twice in at least \d{3} rows .* \(north, 2001\)"):
        xp.ingest(source, tmp_path / "s.zarr", **KEYS)


@pytest.mark.parametrize("later", [CLEAN + "c,2001,,1,1\n", CLEAN.replace("1500", "many")])
def test_a_file_that_changes_between_the_two_reads_is_an_error(later, tmp_path, monkeypatch):
    rows = CheckedTables.rows
    monkeypatch.setattr(CheckedTables, "rows", lambda self: save(tmp_path, later) and rows(self))
    with pytest.raises(xp.DataError, match="changed while it was being read"):
        xp.ingest(save(tmp_path, CLEAN), tmp_path / "s.zarr", **KEYS)


@pytest.mark.parametrize("limit", ["2 GB", "1.5GiB", 10**9])
def test_wide_tables_get_smaller_chunks(limit):
    budget = Budget.of(limit)
    assert 8 * 20 * 500 * budget.block_units(20, 500) < budget.spare_bytes / 4
    assert budget.block_units(20, 2) == panel.units_per_chunk(20)


def test_the_command(tmp_path):
    store, first = tmp_path / "s.zarr", save(tmp_path, CLEAN[: CLEAN.index("b7")], "1.csv")
    second = save(tmp_path, "firm;year;region;sales;staff\nb7;2001;NA;-;7", "2.csv")
    third = save(tmp_path, "firm,year,region,sales,staff\nb7,2003,NA,1234567.125,8", "3.csv")
    done = xpanel("ingest", first, second, store, *FLAGS, "--missing", "-", "--memory-limit", "1GB")
    assert (done.exit_code, done.stderr) == (0, "")
    assert done.stdout.splitlines() == [
        "Read 3 rows from 2 files.",
        f"{store} has 2 units and 2 periods, 2001 to 2002 (steps of 1).",
        "  region  text by unit  0 missing cells",
        "  sales   numbers       2 missing cells (50.0%)",
        "  staff   numbers       1 missing cell (25.0%)",
    ]
    for flags, message in [
        ((), "--unit and --time"),
        (FLAGS, "--overwrite"),
        ((*FLAGS, "--append", "--overwrite"), "Choose one"),
        ((*FLAGS, "--memory-limit", "4"), "at least"),
    ]:
        done = xpanel("ingest", third, store, *flags)
        assert (done.exit_code, done.stderr.count("\n")) == (2, 1)
        assert message in done.stderr
    assert xpanel("ingest", third, store, *FLAGS, "--append").exit_code == 0
    assert_same_panel(xp.open_panel(store), clean_panel())


def test_importing_xpanel_loads_no_reader():
    check = (
        "import sys, xpanel; print({'dask', 'duckdb', 'openpyxl', 'pyreadstat'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "set()\n"


@pytest.fixture
def append(tmp_path):
    """Ingests the first table and appends the second."""

    def run(first, second, both=None, **options):
        ingest = partial(xp.ingest, store=tmp_path / "s.zarr", **KEYS | (both or {}))
        ingest(save(tmp_path, first, "1.csv"), overwrite=True)
        ingest(save(tmp_path, second, "2.csv"), append=True, **options)
        return xp.open_panel(tmp_path / "s.zarr")

    return run


@pytest.mark.parametrize("unit", ["firm", ["region", "firm"]])
def test_appending_is_ingesting_everything(unit, rows, append, monkeypatch):
    monkeypatch.setattr(panel, "CHUNK_BYTES", 8 * 24 * 16)
    monkeypatch.setattr(table, "BATCH_CELLS", 1000)
    is_new = (rows.year == 2023) | rows.firm.str.endswith("3")
    ds = append(*(rows[part].to_csv(index=False) for part in (~is_new, is_new)), {"unit": unit})
    assert_same_panel(ds, xp.from_dataframe(rows, unit=unit, time="year"))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("9,2001,1,a\n10,2001,2,b", "x1,2002,3,c"),  # the ids become text
        ("a,2001,1,north\nb,2002,2,south", "a,2003,3,south"),  # a region comes to vary
        ("a,2001Q3,1,01\nb,2001Q4,2,02", "a,200204,3,1"),  # codes stay text
        ("a,2000,,\na,2001,1,\na,2002,,\na,2003,1,", "a,2005,3,"),  # empty periods count
    ],
)
def test_appending_settles_types_and_calendar_anew(first, second, append, tmp_path):
    ds = append(*(f"firm,year,x,g\n{rows}" for rows in (first, second)))
    assert_same_panel(ds, xp.read_table(tmp_path / "*.csv", **KEYS))


def test_appending_keeps_the_stores_columns_and_options(append):
    first, second = "firm,year,x\na,1,-9\na,5,2\n", "firm,year,X,y,z\na,7,-9,4,5\n"
    ds = append(first, second, {"freq": "observed"}, missing=["-9"], freq=None)
    assert list(ds) == ["x"]
    np.testing.assert_array_equal(ds.x, [[-9, 2, np.nan]])
    with pytest.warns(xp.PanelWarning, match=r"'y' is not in .*s\.zarr"):
        assert list(append(first, second, {"freq": 2}, columns=["y"])) == ["x", "y"]
    with pytest.warns(xp.PanelWarning, match="from steps of 4 to steps of 2"):
        append(first, second)
    with pytest.warns(xp.PanelWarning, match="known by 'firm', and the new ones by 'id'"):
        assert append(first, "id,year,x\na,9,3", unit="id").sizes == {"unit": 1, "time": 3}


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        (CLEAN, {}, "twice in 4 rows"),
        (CLEAN.replace("200", "201").replace("1500", "many"), {}, "'many' in line 3"),
        (CLEAN, {"unit": ["firm", "region"]}, "units are known by firm"),
    ],
)
def test_a_failed_append_changes_nothing(second, options, message, append, tmp_path):
    with pytest.raises(xp.PanelError, match=message):
        append(CLEAN, second, **options)
    assert_same_panel(xp.open_panel(tmp_path / "s.zarr"), clean_panel())


def test_stores_that_cannot_be_appended_to(tmp_path, monkeypatch):
    store, source = tmp_path / "s.zarr", save(tmp_path, CLEAN.replace("200", "201"))
    append = partial(xp.ingest, source, store, **KEYS, append=True)
    with pytest.raises(xp.StoreError, match="no store at"):
        append()
    xp.save_panel(clean_panel().assign(oil=("time", [1.0, 2, 3])), store)
    with pytest.raises(xp.StoreError, match="'oil' is not a variable by unit and period"):
        append()
    xp.save_panel(clean_panel(), store, overwrite=True)
    (store / "sales" / "c" / "0" / "0").unlink()
    with pytest.raises(xp.StoreError, match=r"sales/c/0/0 .* is lost"):
        append()

    def rows_and_a_rival(checked, rows=CheckedTables.rows):
        read = list(rows(checked))
        xp.save_panel(clean_panel().assign_attrs(by="a rival"), store, overwrite=True)
        return read

    xp.save_panel(clean_panel(), store, overwrite=True)
    monkeypatch.setattr(CheckedTables, "rows", rows_and_a_rival)
    with pytest.raises(xp.StoreError, match="is being written by"):
        append()
    assert_same_panel(xp.open_panel(store), clean_panel())
