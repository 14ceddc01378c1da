"""Files of several parts, and what reading and adding a variable cost."""

import pickle

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xpanel as xp
from tests.panels import DYNAMIC, assert_same_fit, make_panel
from tests.tables import KEYS
from xpanel.data import panel
from xpanel.engine import source
from xpanel.store import arrays, chunks
from xpanel.store.ingest.budget import Budget

SLICES = st.slices(300) | st.integers(0, 299)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Three files for each variable, each of four parts."""
    path = tmp_path_factory.mktemp("layout") / "p.zarr"
    ds = make_panel(300, missing=0.05)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(panel, "CHUNK_BYTES", 112 * 24 * 8)
        patch.setattr(panel, "PART_BYTES", 28 * 24 * 8)
        xp.save_panel(ds.assign(word=(ds.z > 0).astype(str)), path)
    return path


@given(units=SLICES, periods=st.slices(24) | st.integers(0, 23))
def test_any_slice_is_read_as_zarr_reads_it(store, units, periods):
    ds, expected = xp.open_panel(store), make_panel(300, missing=0.05)
    np.testing.assert_array_equal(ds.y.data[units, periods], expected.y.data[units, periods])
    np.testing.assert_array_equal(ds.unit.data[units], expected.unit.data[units])


def test_plain_xarray_reads_the_parts(store):
    plain, ds = xr.open_zarr(store, consolidated=False), xp.open_panel(store)
    assert (plain.y.encoding["shards"], plain.y.encoding["chunks"]) == ((112, 24), (28, 24))
    for name in ds.variables:
        np.testing.assert_array_equal(plain[name], ds[name])


@pytest.mark.parametrize("tile_units", [64, 100, 1000])
def test_a_fit_decodes_each_part_once_a_pass_and_holds_no_chunk(store, tile_units, monkeypatch):
    ds, decode, parts = xp.open_panel(store), chunks.Decoder.decode, []
    expected = make_panel(300, missing=0.05).panel.ccep(DYNAMIC)
    monkeypatch.setattr(source, "_TILE_CELLS", 24 * tile_units)
    monkeypatch.setattr(chunks.Decoder, "decode", lambda *a: (parts.append(a[1]), decode(*a)))
    monkeypatch.delattr(arrays.StoredArray, "_read")
    fit = ds.panel.ccep(DYNAMIC)
    assert len(parts) == 2 * 3 * 11  # passes, variables, and parts that hold units
    assert_same_fit(fit, expected)
    np.testing.assert_allclose(fit.resid.data, expected.resid, atol=1e-9)


def test_touched_and_untouched_variables_mix(store):
    def changed(ds):
        ds["z"][5] = 0.5
        return ds.assign(x=2 * ds.x).panel.ccep(DYNAMIC)

    assert_same_fit(changed(xp.open_panel(store)), changed(make_panel(300, missing=0.05)))


def test_damage_anywhere_in_a_file_is_found(store):
    file, ds = store / "x/c/0/0", xp.open_panel(store)
    whole = file.read_bytes()
    places = [*range(0, 72, 5), *range(72, len(whole), 1500), *range(-26, 0, 2)]
    damaged = [whole[:n] + bytes([whole[n] ^ 1]) + whole[n:][1:] for n in places]
    damaged += [whole[:-1], whole[:10], b"", (store / "x/c/1/0").read_bytes()]
    try:
        for content in damaged:
            file.write_bytes(content)
            with pytest.raises(xp.StoreError, match=r"x/c/0/0 .* is damaged"):
                ds.x.compute(scheduler="sync")
    finally:
        file.write_bytes(whole)


def test_a_model_has_the_same_tasks_however_wide_the_table_was(tmp_path, monkeypatch):
    monkeypatch.setattr(panel, "CHUNK_BYTES", 50 * 6 * 8)
    monkeypatch.setattr(Budget, "block_units", lambda _, periods, columns: 300 // columns)
    names = [f"v{n}" for n in range(40)]
    frame = pd.DataFrame(np.random.default_rng(0).random((720, 40)), columns=names)
    frame.assign(firm=frame.index // 6, year=frame.index % 6).to_parquet(tmp_path / "t.parquet")
    graphs = []

    def measure(graph, keys, **kwargs):
        graphs.append(dict(graph.__dask_graph__()))
        return dask.get(graph, keys, **kwargs)

    for name, columns in (("a", names[:3]), ("b", names)):
        xp.ingest(tmp_path / "t.parquet", tmp_path / name, **KEYS, columns=columns)
        ds = xp.open_panel(tmp_path / name)
        assert ds.v2.chunks == ((50, 50, 20), (6,))
        np.testing.assert_array_equal(ds.v2.values.ravel(), frame.v2)
        with dask.config.set(scheduler=measure):
            ds.panel.ccep("v0 ~ v1 + v2")
    narrow, wide = graphs[0], graphs[len(graphs) // 2]
    assert len(wide) == len(narrow)
    assert len(pickle.dumps(wide)) < 1.05 * len(pickle.dumps(narrow))


def test_adding_a_variable_writes_only_that_variable(tmp_path):
    store = tmp_path / "p.zarr"
    xp.save_panel(make_panel().drop_vars("unit"), store)
    ds = xp.open_panel(store)
    before = {file: file.stat().st_ino for file in store.glob("*/c/**/0") if file.is_file()}
    xp.save_panel(ds.assign(twice=2 * ds.x, z=ds.z + 1), store, overwrite=True)
    written = {file for file in before if file.stat().st_ino != before[file]}
    assert written == {store / "z/c/0/0", store / "time/c/0"}
    expected = make_panel().assign(twice=lambda ds: 2 * ds.x, z=lambda ds: ds.z + 1)
    xr.testing.assert_equal(xp.open_panel(store), expected.drop_vars("unit"))
    (store / "y/c/0/0").unlink()
    with pytest.raises(xp.StoreError, match="y/c/0/0 is lost"):
        xp.save_panel(xp.open_panel(store).assign(one=1.0), store, overwrite=True)
