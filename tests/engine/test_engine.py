"""The same answer however the data are laid out and wherever they are computed."""

import logging
import pickle
import subprocess
import sys
import threading
import time

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import get_task_stream
from hypothesis import given
from hypothesis import strategies as st

import xpanel as xp
from tests.panels import DYNAMIC, assert_same_fit, counting_reads, make_panel
from xpanel.data import panel
from xpanel.engine import passes, progress, schedulers, source, tiling

FITS = {
    "ccep": lambda ds: ds.panel.ccep(DYNAMIC, trend=True, common=["oil"]),
    "nonparametric": lambda ds: ds.panel.ccep(DYNAMIC, vcov="nonparametric", average_lags=1),
    "complete": lambda ds: ds.panel.ccep(DYNAMIC, average_units="complete", extra_averages=["g"]),
    "jackknife": lambda ds: ds.panel.ccep(DYNAMIC, correction="jackknife"),
    "recursive": lambda ds: ds.panel.ccep(DYNAMIC, correction="recursive"),
    "ccepbc": lambda ds: ds.panel.ccepbc(DYNAMIC, vcov="cluster"),
    "ccemg": lambda ds: ds.panel.ccemg(DYNAMIC),
}
pytestmark = pytest.mark.filterwarnings("ignore:Of the .* units:xpanel.PanelWarning")


@given(
    name=st.sampled_from(list(FITS)),
    missing=st.sampled_from([0, 0.05]),
    seed=st.integers(0, 100),
    unit_chunk=st.integers(1, 40),
    time_chunk=st.integers(5, 24),
    transpose=st.booleans(),
)
def test_layout_and_order_do_not_matter(name, missing, seed, unit_chunk, time_chunk, transpose):
    ds = make_panel(missing=missing, seed=seed)
    rng = np.random.default_rng(seed)
    other = ds.isel(unit=rng.permutation(40), time=rng.permutation(24))
    other = other.chunk(unit=unit_chunk, time=time_chunk)
    other["x"] = other.x.chunk(unit=7).transpose()
    other["z"] = other.z.compute()
    fit, lazy_fit = FITS[name](ds), FITS[name](other.transpose() if transpose else other)
    assert_same_fit(fit, lazy_fit, rtol=1e-7)
    xr.testing.assert_allclose(fit.resid, lazy_fit.resid.reindex_like(ds), atol=1e-7)


@pytest.mark.parametrize("name", FITS)
def test_tile_size_does_not_matter(name, monkeypatch):
    ds = make_panel(300, missing=0.05)
    whole = FITS[name](ds)
    monkeypatch.setattr(source, "_TILE_CELLS", 1)
    assert_same_fit(whole, FITS[name](ds))


@pytest.mark.parametrize("name", FITS)
def test_cluster_gives_the_same_fit(name, client, tmp_path):
    ds = make_panel(missing=0.05)
    xp.save_panel(ds, tmp_path / "panel.zarr")
    fit = FITS[name](xp.open_panel(tmp_path / "panel.zarr").chunk(unit=9))
    assert_same_fit(fit, FITS[name](ds))
    np.testing.assert_allclose(fit.resid, FITS[name](ds).resid, atol=1e-9)


def test_the_active_client_does_the_work(client):
    with get_task_stream(client) as stream:
        xp.simulate.de_vos_everaert(2000, chunk_units=500).panel.ccep()
    assert any("panel" in str(task["key"]) for task in stream.data)


@pytest.mark.parametrize("scheduler", ["sync", "threads", "processes"])
def test_local_schedulers_give_the_same_fit(scheduler):
    ds = make_panel(missing=0.05)
    with dask.config.set(scheduler=scheduler, num_workers=2):
        assert_same_fit(FITS["ccepbc"](ds.chunk(unit=15)), FITS["ccepbc"](ds))


@pytest.mark.parametrize(
    ("setting", "is_shared"), [({"num_workers": 3}, True), ({"scheduler": "sync"}, False)]
)
def test_long_passes_in_memory_take_dasks_number_of_threads(setting, is_shared, monkeypatch):
    ds, reduce, threads = make_panel(missing=0.05), tiling.Tiling.reduce, []
    expected = FITS["ccepbc"](ds)

    def watched(*arguments):
        time.sleep(0.01)
        threads.append(threading.current_thread())
        return reduce(*arguments)

    monkeypatch.setattr(tiling.Tiling, "reduce", watched)
    monkeypatch.setattr(passes, "LONG_PASS_CELLS", 0)
    monkeypatch.setattr(panel, "CHUNK_BYTES", 8 * 24 * 5)
    with dask.config.set(setting):
        assert_same_fit(FITS["ccepbc"](ds), expected)
    assert (len(set(threads[:8])) > 1) == is_shared


def test_data_in_memory_need_no_scheduler():
    def refuse(*_args, **_kwargs):
        raise AssertionError("a scheduler was called")

    with dask.config.set(scheduler=refuse):
        assert np.isfinite(make_panel().panel.ccemg(DYNAMIC).unit_params).all()


@pytest.mark.parametrize("missing", [0, 0.05])
@pytest.mark.parametrize("name", FITS)
def test_a_fit_reads_each_chunk_twice_and_output_is_lazy(name, missing):
    ds, reads = counting_reads(make_panel(missing=missing))
    fit = FITS[name](ds)
    outputs = [fit.resid, fit.fitted, *([fit.unit_params] if name == "ccemg" else [])]
    repr(fit)
    assert set(reads.values()) == {2}
    assert (("g", 0) in reads) == (name == "complete")  # unused variables are not read
    outputs[-1].compute()
    assert reads["y", 0] == 3


def test_graphs_hold_neither_data_nor_ids(tmp_path):
    ds = xp.simulate.de_vos_everaert(200_000, 8)
    xp.save_panel(ds.assign_coords(unit=np.arange(200_000).astype(str)), tmp_path / "p.zarr")
    sizes = []

    def measure(graph, keys, **kwargs):
        sizes.append(len(pickle.dumps(dict(graph.__dask_graph__()))))
        return dask.get(graph, keys, **kwargs)

    ds = xp.open_panel(tmp_path / "p.zarr")
    with dask.config.set(scheduler=measure):
        ds.panel.ccepbc().resid.sum().compute()
    assert len(sizes) == 5
    assert max(sizes) < 50_000


def test_different_outputs_stay_apart_in_one_graph():
    ds = xp.simulate.zhou_zhang(50, pattern="balanced")
    fit = ds.panel.ccep()
    np.testing.assert_allclose(fit.resid + fit.fitted, ds.y)
    assert (ds.y != xp.simulate.zhou_zhang(50, pattern="balanced", seed=1).y).all()


def test_a_file_opened_without_dask_is_not_loaded(tmp_path):
    xp.save_panel(make_panel(), tmp_path / "p.zarr")
    ds = xr.open_dataset(tmp_path / "p.zarr", engine="zarr", consolidated=False)
    assert_same_fit(ds.panel.ccep(DYNAMIC), make_panel().panel.ccep(DYNAMIC))
    assert not ds.y.variable._in_memory


def test_later_assignments_do_not_change_residuals():
    ds = make_panel()
    fit = ds.panel.ccep(DYNAMIC)
    before = fit.resid
    ds["y"] = 2 * ds.y
    xr.testing.assert_identical(fit.resid, before)
    assert ds.panel.ccep(DYNAMIC).params["x"] == pytest.approx(2 * fit.params["x"])


@pytest.mark.parametrize("lazy", [False, True])
def test_long_work_logs_its_progress(lazy, monkeypatch, caplog):
    ds = make_panel().chunk(unit=10) if lazy else make_panel()
    with caplog.at_level(logging.INFO, logger="xpanel"):
        monkeypatch.setattr(progress, "QUIET_SECONDS", 600)
        ds.panel.ccep(DYNAMIC)
        assert not caplog.messages
        monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
        ds.panel.ccep(DYNAMIC)
    assert [line.partition(":")[0] for line in caplog.messages] == [
        "Cross-sectional averages",
        "Projecting the units",
    ]


def test_progress_on_a_cluster_and_a_terminal(client, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(schedulers, "_POLL_SECONDS", 0.05)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    work = dask.delayed(len)([dask.delayed(time.sleep)(0.2) for _ in range(6)])
    assert schedulers.compute(work, "Waiting") == 6
    assert "Waiting" in capsys.readouterr().err


def test_importing_xpanel_does_not_import_dask():
    check = "import sys, xpanel.cli; sys.exit('dask' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
