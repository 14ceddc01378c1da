import json
import shutil
import threading
import time
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import xpanel as xp
from tests.panels import DYNAMIC, assert_same_fit, make_panel
from xpanel.data import panel
from xpanel.data.lazy_ids import has_sound_strings
from xpanel.store.read import open_with_fingerprint

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def store(tmp_path, monkeypatch):
    """Four chunks per variable."""
    monkeypatch.setattr(panel, "CHUNK_BYTES", 10 * 24 * 8)
    xp.save_panel(make_panel(missing=0.02), tmp_path / "p.zarr")
    return tmp_path / "p.zarr"


def store_fingerprint(path):
    return open_with_fingerprint(path)[1]


def test_round_trip(tmp_path):
    ds = make_panel(missing=0.1).assign_attrs(source="a register")
    ds = ds.assign(count=(10 * ds.z).astype("int32"), single=ds.x.astype("float32"), flag=ds.z > 0)
    ds = ds.assign(region=("unit", ["nørd", "007"] * 20), empty=np.nan * ds.x)
    xp.save_panel(ds.chunk(unit=(3, 37), time=5).transpose(), tmp_path / "p.zarr")
    opened = xp.open_panel(tmp_path / "p.zarr")
    assert opened.y.chunks == ((40,), (24,))
    assert opened.unit.chunks is not None  # the ids are not loaded
    assert list(opened.data_vars) == list(ds.data_vars)
    assert opened.attrs == ds.attrs
    for read in (opened, xr.open_zarr(tmp_path / "p.zarr", consolidated=False)):
        for name in ds.variables:
            np.testing.assert_array_equal(read[name], ds[name], strict=ds[name].dtype.kind != "U")


def test_coded_numbers_read_the_same_with_any_program(tmp_path):
    attrs = {"_FillValue": -9, "scale_factor": 0.5}
    xp.save_panel(xr.Dataset({"y": (("unit", "time"), [[3, -9]], attrs)}), tmp_path / "p")
    for ds in (xp.open_panel(tmp_path / "p"), xr.open_zarr(tmp_path / "p", consolidated=False)):
        np.testing.assert_array_equal(ds.y, [[1.5, np.nan]])


def test_format_1_opens():
    ds = xp.open_panel(FIXTURES / "store_v1.zarr")
    assert ds.unit.values.tolist() == ["007", "NA", "ø"]
    assert ds.time.dt.quarter.values.tolist() == [3, 4]
    assert ds.region.values.tolist() == ["north", "south", "south"]
    np.testing.assert_array_equal(ds.y, [[1.5, np.nan], [0, -2], [np.nan, 4]])


@pytest.mark.parametrize("version", [1, 2])
def test_every_kind_of_variable_opens_in_each_format(version):
    ds = xp.open_panel(FIXTURES / f"kinds_v{version}.zarr")
    born = [["2001-01-01T00:00:00.000000001", "NaT"], *[["1999-05-06", "2000-01-01"]] * 2]
    expected = {
        "count": np.array([[2**62 + 1, 0], [-1, 2], [3, 4]]),
        "a/b": np.array([[0.1, np.nan], [1, 2], [3, 4]], "float32"),
        "flag": np.array([True, False, True]),
        "born": np.array(born, "datetime64[ns]"),
        "rate": np.array(0.5),
        "unit": np.array([3, 1, 2], "int32"),
        "time": np.array([2001, 2002]),
        "town": np.array(["ø", "", "b"], "T" if has_sound_strings() else object),
    }
    assert (list(ds), set(ds.coords)) == (list(expected)[:5], {"unit", "time", "town"})
    for name, values in expected.items():
        np.testing.assert_array_equal(ds[name].to_numpy(), values, strict=True)
    assert (ds.attrs, ds["a/b"].attrs) == ({"source": "a register"}, {"value_labels": {"1": "one"}})


def flip_a_byte(chunk):
    content = bytearray(chunk.read_bytes())
    content[len(content) // 2] ^= 1
    chunk.write_bytes(content)


@pytest.mark.parametrize(
    "damage",
    [
        Path.unlink,
        flip_a_byte,
        lambda chunk: chunk.write_bytes(chunk.read_bytes()[:-100]),
        lambda chunk: chunk.write_bytes(b""),
        lambda chunk: shutil.copy(chunk.parents[1] / "1" / "0", chunk),
    ],
    ids=["lost", "altered", "truncated", "emptied", "swapped"],
)
def test_a_bad_chunk_is_an_error(store, damage):
    damage(store / "x" / "c" / "2" / "0")
    with pytest.raises(xp.StoreError, match="chunk x/c/2/0"):
        xp.open_panel(store).panel.ccep(DYNAMIC)


def test_a_lost_chunk_is_an_error_through_plain_xarray_too(store):
    (store / "x" / "c" / "2" / "0").unlink()
    with pytest.raises(xp.DataError, match="a chunk that has been lost"):
        xr.open_zarr(store, consolidated=False).panel.ccep(DYNAMIC)


def test_a_lost_variable_is_an_error(store):
    shutil.rmtree(store / "time")
    with pytest.raises(xp.StoreError, match=r"'time' in .* is lost"):
        xp.open_panel(store)


def test_a_store_replaced_after_opening_is_not_mixed_in(store):
    ds = xp.open_panel(store)
    xp.save_panel(ds.assign(x=ds.x + 1), store, overwrite=True)
    with pytest.raises(xp.StoreError, match="replaced after it was opened"):
        ds.panel.ccep(DYNAMIC)
    np.testing.assert_array_equal(xp.open_panel(store).x, make_panel(missing=0.02).x + 1)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [({"format": 1}, "not written to the end"), ({"format": 99}, "Upgrade")],
)
def test_unfinished_and_newer_stores_are_refused(store, attributes, message):
    marker = store / "_xpanel" / "zarr.json"
    marker.write_text(json.dumps(json.loads(marker.read_text()) | {"attributes": attributes}))
    with pytest.raises(xp.StoreError, match=message):
        xp.open_panel(store)


def test_a_foreign_store_opens_but_may_not_lack_chunks(tmp_path):
    ds = make_panel().drop_vars("unit").rename(unit="firm", time="year")
    ds.chunk(firm=10).to_zarr(tmp_path / "f.zarr", consolidated=False)
    assert_same_fit(xp.open_panel(tmp_path / "f.zarr").panel.ccep(DYNAMIC), ds.panel.ccep(DYNAMIC))
    (tmp_path / "f.zarr" / "y" / "c" / "0" / "0").unlink()
    with pytest.raises(xp.StoreError, match="no chunk y/c/0/0"):
        xp.open_panel(tmp_path / "f.zarr").panel.ccep(DYNAMIC)


def test_overwriting_is_refused_or_all_or_nothing(store):
    before = xp.open_panel(store).compute()
    with pytest.raises(xp.StoreError, match="overwrite=True"):
        xp.save_panel(before, store)

    def fail(block, block_id=None):
        if block_id[0] == 2:
            raise OSError("No space left on device")
        return block

    broken = before.chunk(unit=10)
    broken["y"].data = broken.y.data.map_blocks(fail, dtype=float)
    with pytest.raises(xp.StoreError, match="No space left"):
        xp.save_panel(broken, store, overwrite=True)
    xr.testing.assert_identical(xp.open_panel(store).compute(), before)
    assert list(store.parent.iterdir()) == [store]


def test_a_block_that_is_shorter_than_declared_is_refused(tmp_path):
    ds = make_panel().chunk()
    ds["y"].data = ds.y.data.map_blocks(lambda block: block[1:], dtype=float)
    with pytest.raises(xp.StoreError, match=r"'y' has the shape \(39, 24\)"):
        xp.save_panel(ds, tmp_path / "p.zarr")


def test_a_failed_write_waits_for_its_other_tasks_before_it_cleans_up(store):
    both_started, slow_one_ended = threading.Barrier(2), threading.Event()

    def fail_or_linger(block, block_id=None):
        if block_id[0] < 2:
            both_started.wait(60)
            if block_id[0] == 0:
                raise OSError("No space left on device")
            time.sleep(0.5)
            slow_one_ended.set()
        return block

    broken = make_panel().chunk(unit=10)
    broken["y"].data = broken.y.data.map_blocks(fail_or_linger, dtype=float, name="lingering")
    with dask.config.set(num_workers=2), pytest.raises(xp.StoreError, match="No space left"):
        xp.save_panel(broken, store, overwrite=True)
    assert slow_one_ended.is_set()
    assert list(store.parent.iterdir()) == [store]


def test_a_folder_that_is_no_store_is_neither_read_nor_replaced(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(xp.StoreError, match="not a zarr store"):
        xp.save_panel(make_panel(), tmp_path, overwrite=True)
    with pytest.raises(xp.StoreError, match="not a zarr store"):
        xp.open_panel(tmp_path)
    with pytest.raises(xp.StoreError, match="no store at"):
        xp.open_panel(tmp_path / "absent.zarr")
    assert (tmp_path / "thesis.tex").exists()


def edit(file, change):
    content = json.loads(file.read_text())
    change(content)
    file.write_text(json.dumps(content))


@pytest.mark.parametrize(
    ("file", "change"),
    [
        ("x/zarr.json", lambda m: m["attributes"].update(scale_factor=2)),
        ("x/zarr.json", lambda m: m.update(data_type="int64", fill_value=0)),
        ("unit/zarr.json", lambda m: m.update(shape=[39])),
        ("time/zarr.json", lambda m: m["attributes"].update(freq="observed")),
        ("zarr.json", lambda m: m["attributes"].update(formula="x ~ y")),
        ("zarr.json", lambda m: m["attributes"].clear()),
        ("_xpanel/zarr.json", lambda m: m["attributes"]["arrays"].pop()),
    ],
)
def test_altered_metadata_is_an_error(store, file, change):
    edit(store / file, change)
    with pytest.raises(xp.StoreError, match=f"{file}.* is not as xpanel wrote it"):
        xp.open_panel(store)


@pytest.mark.parametrize("file", ["zarr.json", "_xpanel/zarr.json", "time/zarr.json"])
def test_lost_or_truncated_metadata_is_an_error(store, file):
    (store / file).write_bytes((store / file).read_bytes()[:50])
    with pytest.raises(xp.StoreError, match="not as xpanel wrote it"):
        xp.open_panel(store)
    (store / file).unlink()
    with pytest.raises(xp.StoreError, match="is lost"):
        xp.open_panel(store)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_copies_and_consolidated_stores_still_open(store, tmp_path):
    before = store_fingerprint(store)
    xr.open_zarr(store, consolidated=False).to_zarr(tmp_path / "copy.zarr")
    zarr.consolidate_metadata(store)
    assert store_fingerprint(store) == before != store_fingerprint(tmp_path / "copy.zarr")
    xr.testing.assert_equal(xp.open_panel(tmp_path / "copy.zarr"), xp.open_panel(store))
    xp.save_panel(-xp.open_panel(store), store, overwrite=True)
    assert store_fingerprint(store) != before


def test_any_name_can_be_stored(tmp_path):
    names = ["a/b", "a%2Fb", "..", "X", "x", "zarr.json", "_xpanel", "__a", "ø" * 300, "Time"]
    ds = xr.Dataset({name: (("unit", "time"), [[float(n)]]) for n, name in enumerate(names)})
    ds = ds.assign_coords({"time": [2001], "home town": ("unit", [5])})
    xp.save_panel(ds, tmp_path / "p.zarr")
    xr.testing.assert_identical(xp.open_panel(tmp_path / "p.zarr"), ds)
    folders = [file.name.lower() for file in (tmp_path / "p.zarr").iterdir()]
    assert len(set(folders)) == len(names) + 4  # so it can be copied to macOS or Windows


def test_a_cluster_writes_and_checks_a_store(client, store, tmp_path):
    ds = xp.open_panel(store)
    xp.save_panel(ds, f"file://{tmp_path}/q.zarr")
    assert store_fingerprint(tmp_path / "q.zarr") == store_fingerprint(store)
    with pytest.raises(xp.StoreError, match="all workers share"):
        xp.save_panel(ds, f"memory://{tmp_path.name}/q.zarr")  # each process has its own
    flip_a_byte(store / "x" / "c" / "1" / "0")
    with pytest.raises(xp.StoreError, match="chunk x/c/1/0"):
        ds.panel.ccep(DYNAMIC)
    with dask.config.set(scheduler="sync"):
        xp.save_panel(make_panel(), f"memory://{tmp_path.name}/r.zarr")
    with pytest.raises(xp.StoreError, match=r"The node .* cannot see .* all workers share"):
        xp.open_panel(f"memory://{tmp_path.name}/r.zarr").panel.ccep(DYNAMIC)
