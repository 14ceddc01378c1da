"""Stores that other programs wrote."""

import numpy as np
import pytest
import xarray as xr
import zarr

import xpanel as xp
from tests.panels import DYNAMIC, assert_same_fit, make_panel
from xpanel.data import panel
from xpanel.files.locations import Location
from xpanel.store.read import open_with_fingerprint


def write(ds, store, **options):
    """Uncompressed, so that other values give files of the same size."""
    files, ds = {}, ds[["y", "x", "z"]].drop_vars("unit")
    encoding = {name: {"compressors": None} for name in ds}
    ds.to_zarr(zarr.storage.MemoryStore(files), consolidated=False, encoding=encoding, **options)
    for key, content in files.items():
        (Location.of(store) / key).parent.make_folder()
        (Location.of(store) / key).write(content.to_bytes())


def test_a_rewritten_store_is_an_error_until_it_is_opened_again(anywhere):
    write(make_panel(), anywhere)
    old, fingerprint = open_with_fingerprint(anywhere)
    assert_same_fit(old.panel.ccep(DYNAMIC), make_panel().panel.ccep(DYNAMIC))
    assert xp.open_panel(anywhere).y.data.name == old.y.data.name
    write(make_panel(seed=1), anywhere)
    with pytest.raises(xp.StoreError, match="replaced after it was opened"):
        old.panel.ccep(DYNAMIC)
    new, other_fingerprint = open_with_fingerprint(anywhere)
    assert new.y.data.name != old.y.data.name
    assert fingerprint != other_fingerprint
    np.testing.assert_array_equal(new.y, make_panel(seed=1).y)


@pytest.mark.parametrize("by_xpanel", [True, False])
def test_a_cluster_does_not_answer_from_the_old_store(by_xpanel, client, tmp_path):
    store, kept = tmp_path / "s.zarr", []
    for seed in (0, 1):
        ds = make_panel(seed=seed)
        xp.save_panel(ds, store, overwrite=True) if by_xpanel else write(ds, store)
        kept.append(xp.open_panel(store).y.persist())
        np.testing.assert_array_equal(kept[-1], ds.y)


@pytest.mark.parametrize("pipeline", ["BatchedCodecPipeline", "FusedCodecPipeline"])
def test_no_pipeline_of_zarr_fills_in_a_lost_shard(pipeline, tmp_path):
    if not hasattr(zarr.core.codec_pipeline, pipeline):
        pytest.skip("needs a newer zarr")
    ds = xr.Dataset({"n": (("unit", "time"), np.full((8, 2), 7))}, {"time": [1, 2]})
    encoding = {"n": {"chunks": (2, 2), "shards": (4, 2)}}
    ds.to_zarr(tmp_path / "s.zarr", consolidated=False, encoding=encoding)
    with zarr.config.set({"codec_pipeline.path": f"zarr.core.codec_pipeline.{pipeline}"}):
        opened = xp.open_panel(tmp_path / "s.zarr")
        np.testing.assert_array_equal(opened.n, ds.n)
        (tmp_path / "s.zarr/n/c/1/0").unlink()
        with pytest.raises(xp.StoreError, match="n/c/1/0"):
            opened.n.compute()


def test_chunks_by_period_bring_one_warning_with_a_cure(tmp_path, monkeypatch):
    monkeypatch.setattr(panel, "CHUNK_BYTES", 5 * 24 * 8)
    write(make_panel().chunk(time=1), tmp_path / "s.zarr")
    ds = xp.open_panel(tmp_path / "s.zarr")
    for same in (ds, ds.chunk(unit=5, time=-1), 1 * ds):
        with pytest.warns(xp.PanelWarning, match="chunks of 40 units.* xpanel.save_panel") as seen:
            fit = same.panel.ccep(DYNAMIC)
        assert len(seen) == 1
    xp.save_panel(ds, tmp_path / "new.zarr")
    assert_same_fit(xp.open_panel(tmp_path / "new.zarr").panel.ccep(DYNAMIC), fit)
