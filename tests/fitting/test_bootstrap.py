"""Draws against literal refits, and the same draws wherever they are computed."""

import json
import os
import pickle
import signal
import subprocess
import sys
import time

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import xpanel as xp
from tests.panels import DYNAMIC, STATIC, counting_reads, make_panel, quietly
from xpanel.engine.resample import Counts, Groups
from xpanel.fitting.inference.bootstrap import resampling

pytestmark = pytest.mark.filterwarnings(
    "ignore:(Of the .* units|Entry and exit):xpanel.PanelWarning"
)

MODELS = [
    ("ccep", DYNAMIC, {}),
    ("ccep", "y ~ diff(x) + lag(z, 2) + x:z", {"trend": True, "common": ["oil"]}),
    ("ccep", DYNAMIC, {"extra_averages": ["g"], "average_lags": "auto", "averages": ["y"]}),
    ("ccep", DYNAMIC, {"average_units": "complete"}),
    ("ccep", DYNAMIC, {"correction": "jackknife"}),
    ("ccep", DYNAMIC, {"correction": "recursive"}),
    ("ccepbc", DYNAMIC, {}),
    ("ccepbc", DYNAMIC, {"extra_averages": ["g"], "average_lags": 1}),
    ("ccemg", DYNAMIC, {}),
    ("ccemg", STATIC, {"correction": "jackknife"}),
    ("ccemg", DYNAMIC, {"correction": "recursive"}),
]


def panel(shape):
    ds = make_panel(60, missing=0.04 * (shape == "gaps"))
    if shape == "odd but balanced":
        ds = ds.where(ds.time != 2011).assign(oil=ds.oil, x=1e9 * (ds.x + 1e4))
        ds.y[:3] = ds.g[5:30, 4] = np.nan
    return ds


def resampled(ds, counts):
    return ds.isel(unit=np.repeat(np.arange(ds.sizes["unit"]), counts.astype(int))).drop_vars(
        "unit", errors="ignore"
    )


@pytest.mark.parametrize("shape", ["balanced", "odd but balanced", "gaps"])
@pytest.mark.parametrize(("method", "formula", "options"), MODELS)
def test_a_draw_is_a_literal_refit(method, formula, options, shape):
    def fit(ds, **more):
        return getattr(ds.panel, method)(formula, **options, **more)

    ds = panel(shape)
    boot = fit(ds, vcov=xp.Bootstrap(10, seed=5))
    literal = [fit(resampled(ds, counts)).params for counts in Counts(5, 60).of(range(10), 0, 60)]
    assert_allclose(boot.draws, literal, rtol=1e-7)
    assert_allclose(boot.cov, np.cov(literal, rowvar=False), rtol=1e-5)
    assert_allclose(boot.params, fit(ds).params, rtol=1e-12)
    assert "exact unit bootstrap, 10 draws, seed 5" in boot.summary()


def group_counts(n_units, size, draws):
    return Counts(0, size).of(range(draws), 0, size)[:, Groups(0, size).of(0, n_units)]


@pytest.mark.parametrize("shape", ["balanced", "odd but balanced"])
@pytest.mark.parametrize(("method", "formula", "options"), [MODELS[i] for i in (1, 2, 4, 5, 7)])
def test_a_grouped_draw_is_a_literal_refit_of_the_groups(method, formula, options, shape):
    ds = panel(shape)
    boot = getattr(ds.panel, method)(formula, **options, vcov=xp.Bootstrap(5, groups=20))
    for draw, counts in zip(boot.draws.values, group_counts(60, 20, 5), strict=True):
        literal = getattr(resampled(ds, counts).panel, method)(formula, **options)
        assert_allclose(draw, literal.params, rtol=1e-7)
    assert "averages recomputed" in " ".join(boot.summary().split())


@pytest.mark.parametrize("method", ["ccep", "ccemg"])
def test_a_grouped_draw_of_a_static_unbalanced_model_holds_the_averages_fixed(method):
    ds = panel("gaps")
    boot = getattr(ds.panel, method)(STATIC, vcov=xp.Bootstrap(5, groups=20))
    terms = ds[["y", "x", "z"]]
    means = terms.where(terms.to_dataarray().notnull().all("variable")).mean("unit")
    fixed = ds.assign({f"mean_{name}": means[name] for name in means})
    options = {"averages": [], "common": [f"mean_{name}" for name in means]}
    for draw, counts in zip(boot.draws.values, group_counts(60, 20, 5), strict=True):
        literal = getattr(resampled(fixed, counts).panel, method)(STATIC, **options)
        assert_allclose(draw, literal.params, rtol=1e-7)
    assert "5 draws of 20 random groups of units, seed 0; averages held fixed" in " ".join(
        boot.summary().split()
    )


def test_counts_are_multinomial_across_runs():
    counts = Counts(1, 5000).of(range(2000), 0, 5000)
    assert (counts.sum(axis=1) == 5000).all()
    assert_allclose(
        np.bincount(counts.astype(int).ravel())[:5] / counts.size,
        stats.poisson.pmf(range(5), 1),
        rtol=0.01,
    )
    # Picks per run must vary too, or a sorted file would look better than it is.
    assert counts[:, :2048].sum(axis=1).var() == pytest.approx(2048 * (1 - 2048 / 5000), rel=0.1)
    assert counts[:, 4096:].mean() == pytest.approx(1, abs=0.003)
    assert len(np.unique(counts, axis=0)) == 2000


@pytest.mark.parametrize("missing", [0, 0.1])
def test_grouped_errors_agree_with_exact_ones_on_sorted_data(missing):
    """With two factors no average is surplus. A surplus one is noise that each exact draw
    renews, which alone moves exact errors by up to a quarter from sample to sample.
    """
    ds = xp.simulate.de_vos_everaert(4000, 15, n_factors=2, missing=missing, seed=1).compute()
    ds = ds.sortby(ds.y.mean("time"))
    exact = ds.panel.ccepbc(vcov=xp.Bootstrap(400, groups=None))
    grouped = ds.panel.ccepbc(vcov=xp.Bootstrap(999, groups=800))
    # The draws and the grouping give the ratio a standard deviation of 0.05.
    assert_allclose(grouped.std_errors, exact.std_errors, rtol=0.15)
    assert_allclose(ds.panel.ccepbc().std_errors, exact.std_errors, rtol=0.15)


@given(
    missing=st.sampled_from([0, 0.1]),
    groups=st.sampled_from([None, 50]),
    chunk_units=st.integers(300, 5000),
    scheduler=st.sampled_from(["sync", "threads"]),
)
def test_draws_do_not_depend_on_chunks(missing, groups, chunk_units, scheduler):
    ds = xp.simulate.de_vos_everaert(4500, 10, missing=missing, rho=0.3).compute()
    with dask.config.set(scheduler=scheduler):
        lazy = ds.chunk(unit=chunk_units).panel.ccep(vcov=xp.Bootstrap(3, groups=groups))
    longer = ds.panel.ccep(vcov=xp.Bootstrap(9, groups=groups))
    assert_allclose(lazy.draws, longer.draws[:3], rtol=1e-9)


@pytest.mark.parametrize("groups", [None, 20])
@pytest.mark.parametrize("shape", ["balanced", "gaps"])
def test_draws_are_the_same_on_a_cluster(shape, groups, client):
    def draws(ds, seed=1):
        return ds.panel.ccepbc(DYNAMIC, vcov=xp.Bootstrap(140, seed, groups)).draws

    assert_allclose(draws(panel(shape).chunk(unit=25)), draws(panel(shape)), rtol=1e-8)
    assert not np.isclose(draws(panel(shape), seed=2), draws(panel(shape)), rtol=1e-9).any()


def test_blocks_in_which_a_draw_picks_no_unit():
    ds, vcov = make_panel(12, missing=0.02), xp.Bootstrap(4)
    one_by_one = ds.chunk(unit=1).panel.ccemg(STATIC, vcov=vcov)
    assert_allclose(one_by_one.draws, ds.panel.ccemg(STATIC, vcov=vcov).draws)


def test_a_killed_worker_changes_nothing(tmp_path):
    ds = xp.simulate.de_vos_everaert(1_200, missing=0.1, chunk_units=200)
    vcov, log = xp.Bootstrap(160, groups=None), tmp_path / "reads"
    counted, reads = counting_reads(ds, 200)
    undisturbed = counted.panel.ccepbc(vcov=vcov)
    last_read = max(reads.values()) * ds.y.data.npartitions

    def die_in_the_last_read(values):
        with log.open("ab", buffering=0) as file:
            file.write(b".")
            if file.tell() == last_read:
                os.kill(os.getpid(), signal.SIGKILL)
        return values

    fatal = ds.y.data.map_blocks(die_in_the_last_read, meta=np.empty((0, 0)))
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        before = set(client.run(os.getpid).values())
        disturbed = ds.assign(y=(ds.y.dims, fatal)).panel.ccepbc(vcov=vcov)
        client.wait_for_workers(2)
        assert set(client.run(os.getpid).values()) != before
    assert_allclose(disturbed.draws, undisturbed.draws, rtol=1e-9)


@pytest.mark.parametrize("groups", [None, 100])
@pytest.mark.parametrize("missing", [0, 0.1])
def test_graphs_hold_no_data_and_no_counts(missing, groups):
    def largest_graph(n_units):
        sizes = []

        def measure(graph, keys, **kwargs):
            sizes.append(len(pickle.dumps(dict(graph.__dask_graph__()))))
            return dask.get(graph, keys, **kwargs)

        ds = xp.simulate.de_vos_everaert(n_units, 12, missing=missing, rho=0.3)
        with dask.config.set(scheduler=measure):
            ds.panel.ccepbc(vcov=xp.Bootstrap(8, groups=groups))
        return max(sizes)

    assert largest_graph(50_000) < 1.05 * largest_graph(500)


@pytest.mark.parametrize(("shape", "formula"), [("balanced", DYNAMIC), ("gaps", STATIC)])
def test_grouped_draws_take_no_further_read(shape, formula):
    ds, reads = counting_reads(panel(shape))
    ds.panel.ccep(formula, vcov=xp.Bootstrap(20, groups=20))
    assert set(reads.values()) == {2}


@pytest.mark.parametrize(
    ("n_units", "missing", "kind"),
    [
        (100_000, 0, "exact"),
        (100_001, 0, "grouped"),
        (20_000, 0.1, "exact"),
        (20_001, 0.1, "grouped"),
    ],
)
def test_auto_is_exact_while_that_is_cheap(n_units, missing, kind):
    ds = xp.simulate.de_vos_everaert(n_units, 10, missing=missing)
    assert f"Standard errors   {kind} " in ds.panel.ccep(vcov=xp.Bootstrap(2)).summary()


def test_the_plain_name_is_999_exact_draws():
    fit = make_panel().panel.ccep(STATIC, vcov="bootstrap")
    assert "exact unit bootstrap, 999 draws, seed 0" in fit.summary()


@pytest.mark.parametrize("shape", ["balanced", "gaps"])
def test_failed_draws_are_counted(shape):
    """Only the first unit's z varies, so a draw without it cannot tell z from the intercepts."""
    ds = panel(shape)
    ds.z[1:] = ds.z[1:, 0]
    lacks_it = Counts(0, 60).of(range(50), 0, 60)[:, 0] == 0
    with pytest.warns(xp.PanelWarning, match=f"{lacks_it.sum()} of the 50 bootstrap draws do not"):
        fit = ds.panel.ccep(STATIC, averages=["y", "x"], vcov=xp.Bootstrap(50))
    assert (fit.draws.isna().all(axis=1) == lacks_it).all()
    assert_allclose(fit.std_errors, fit.draws.std())
    assert "do not identify" in fit.summary()


def test_rootless_draws_are_counted_and_kept():
    ds = xp.simulate.de_vos_everaert(25, 10, seed=1).compute()
    with quietly():
        refits = [resampled(ds, c).panel.ccepbc() for c in Counts(0, 25).of(range(40), 0, 25)]
    rootless = sum(not refit.converged for refit in refits)
    with pytest.warns(xp.PanelWarning, match="no root"):
        fit = ds.panel.ccepbc(vcov=xp.Bootstrap(40))
    assert f"Note: {rootless} of the 40 bootstrap draws have no root" in fit.summary()
    assert_allclose(fit.draws, [refit.params for refit in refits], atol=1e-5)


@pytest.fixture(scope="module")
def fit():
    return make_panel().panel.ccepbc(DYNAMIC, vcov=xp.Bootstrap(199))


def test_intervals_and_combinations_use_the_draws(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    for result in (fit, xp.load_result(tmp_path / "fit.json")):
        draws = result.draws
        assert_allclose(result.conf_int(0.9, interval="percentile").T, draws.quantile([0.05, 0.95]))
        assert_allclose(result.conf_int(0.9).T, stats.norm.interval(0.9, fit.params, draws.std()))
        ratio = draws["x"] / (1 - draws["lag(y)"])
        expected = [ratio.std(), *ratio.quantile([0.025, 0.975])]
        long_run = result.long_run(interval="percentile").loc["x"]
        assert_allclose(long_run[["std_error", "lower", "upper"]], expected)
        assert_allclose(result.nlcom("x / (1 - lag(y))", interval="percentile").iloc[0], long_run)
        assert_allclose(result.to_dataset()["draws"], fit.draws)


def test_draws_in_which_a_combination_has_no_value_are_reported(fit):
    bound = fit.draws["x"].nsmallest(4).iloc[-2:].mean()
    with pytest.warns(xp.PanelWarning, match="no finite value in 3 draws"):
        fit.nlcom(f"log(x - {bound})")


def test_an_analytic_fit_has_no_draws():
    fit = make_panel().panel.ccep(STATIC)
    assert not hasattr(fit, "draws")
    with pytest.raises(xp.ModelError, match="need draws"):
        fit.conf_int(interval="percentile")


@pytest.mark.parametrize(
    "options",
    [{"draws": 1}, {"draws": 9.5}, {"seed": -1}, {"groups": 1}, {"groups": "many"}, {"groups": 41}],
)
def test_bad_options(options):
    with pytest.raises(xp.ModelError, match=next(iter(options))):
        make_panel().panel.ccep(STATIC, vcov=xp.Bootstrap(**options))


def saved_draws(checkpoint):
    return len(json.loads(checkpoint.read_text())["draws"]) if checkpoint.exists() else 0


def test_a_killed_run_resumes(tmp_path, monkeypatch):
    checkpoint = tmp_path / "draws.json"
    script = (
        "import sys, xpanel as xp; ds = xp.simulate.de_vos_everaert(500, missing=0.1, seed=3); "
        "ds.panel.ccepbc(vcov=xp.Bootstrap(100_000, checkpoint=sys.argv[1]))"
    )
    with subprocess.Popen([sys.executable, "-c", script, checkpoint]) as process:
        while not saved_draws(checkpoint) and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    done = saved_draws(checkpoint)
    assert done

    ds = xp.simulate.de_vos_everaert(500, missing=0.1, seed=3).compute()
    uninterrupted = ds.panel.ccepbc(vcov=xp.Bootstrap(done + 20))
    computed, exact_draws = [], resampling.exact_draws
    monkeypatch.setattr(
        resampling, "exact_draws", lambda *a: computed.extend(a[3]) or exact_draws(*a)
    )
    resumed = ds.chunk(unit=170).panel.ccepbc(vcov=xp.Bootstrap(done + 20, checkpoint=checkpoint))
    assert computed == list(range(done, done + 20))
    pd.testing.assert_frame_equal(resumed.draws, uninterrupted.draws, rtol=1e-9)


def one_value_changed(ds):
    ds.z[7, 7] += 1e-9
    return ds


@pytest.mark.parametrize(
    ("change", "differs"),
    [
        ({"ds": one_value_changed(make_panel())}, "data"),
        ({"ds": make_panel().isel(unit=slice(None, None, -1))}, "data"),
        ({"ds": make_panel().rename(x="z", z="x")}, "data"),
        ({"method": "ccemg"}, "model"),
        ({"options": {"trend": True}}, "model"),
        ({"seed": 1}, "seed"),
        ({"groups": 10}, "groups"),
    ],
)
def test_a_checkpoint_from_another_run_is_refused(tmp_path, change, differs):
    def run(ds=None, method="ccep", options=(), **bootstrap):
        vcov = xp.Bootstrap(5, checkpoint=tmp_path / "c.json", **bootstrap)
        return getattr((ds or make_panel()).panel, method)(STATIC, vcov=vcov, **dict(options))

    first = run()
    with pytest.raises(xp.StoreError, match=rf"differs in: {differs}\."):
        run(**change)
    assert run().to_json() == first.to_json()


def test_another_file_is_not_taken_for_a_checkpoint(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(xp.StoreError, match="not a checkpoint"):
        make_panel().panel.ccep(STATIC, vcov=xp.Bootstrap(checkpoint=tmp_path / "notes.txt"))
    assert (tmp_path / "notes.txt").read_text() == "mine"
