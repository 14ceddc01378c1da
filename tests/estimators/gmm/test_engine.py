"""GMM gives one answer wherever it runs, in few reads, from Python or the shell."""

import json

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xpanel as xp
from tests.cli.test_cli import xpanel
from tests.gmm_panels import FITS, MODEL, short_panel
from tests.panels import assert_same_fit, counting_reads
from xpanel.engine import source
from xpanel.engine.resample import Counts
from xpanel.estimators.gmm import spread

pytestmark = pytest.mark.filterwarnings("ignore:Of the .* units:xpanel.PanelWarning")


def assert_same_gmm(fit, other):
    assert_same_fit(fit, other, rtol=1e-7)
    assert fit.statistics == pytest.approx(other.statistics)
    assert {name: test.statistic for name, test in fit.tests.items()} == pytest.approx(
        {name: test.statistic for name, test in other.tests.items()}
    )
    for name, table in fit.tables.items():
        assert_allclose(table, other.tables[name], rtol=1e-6)


@settings(max_examples=16)
@given(
    name=st.sampled_from(list(FITS)),
    missing=st.sampled_from([0, 0.04]),
    unit_chunk=st.integers(60, 400),
    time_chunk=st.integers(2, 5),
)
def test_layout_does_not_matter(name, missing, unit_chunk, time_chunk):
    ds = short_panel(missing=missing)
    other = ds.isel(time=[3, 0, 4, 1, 2]).chunk(unit=unit_chunk, time=time_chunk).transpose()
    fit, lazy_fit = FITS[name](ds), FITS[name](other)
    assert_same_gmm(fit, lazy_fit)
    xr.testing.assert_allclose(fit.resid, lazy_fit.resid.reindex_like(ds), atol=1e-7)


@pytest.mark.parametrize("name", FITS)
def test_small_tiles_and_direct_passes_give_the_same_fit(name, monkeypatch):
    ds = short_panel(missing=0.04)
    whole = FITS[name](ds)
    monkeypatch.setattr(source, "_TILE_CELLS", 1)
    assert_same_gmm(whole, FITS[name](ds))
    monkeypatch.setattr(spread, "_MAX_CANCELLATION", 0)
    assert_same_gmm(whole, FITS[name](ds))


def test_a_cluster_gives_the_same_fits(client):
    ds = short_panel(missing=0.04)
    for name in ("regularize", "system"):
        fit = FITS[name](ds.chunk(unit=150))
        assert_same_gmm(fit, FITS[name](ds))
        assert_allclose(fit.resid, FITS[name](ds).resid, atol=1e-9)
    options = {"vcov": xp.Bootstrap(9)}
    assert_same_fit(FITS["factor"](ds.chunk(unit=150), **options), FITS["factor"](ds, **options))


def test_a_chunk_of_one_unit_or_of_none_with_data():
    ds = short_panel(missing=0.04)
    ds["y"][:5] = np.nan
    with dask.config.set(scheduler="sync"):
        for name in ("regularize", "system"):
            assert_same_gmm(FITS[name](ds.chunk(unit=(5, 1, 394))), FITS[name](ds))


@pytest.mark.parametrize(
    ("name", "n_periods", "n_reads"),
    [
        ("factor", 4, 2),
        ("regularize", 4, 2),
        ("bic", 4, 2),
        ("system", 4, 3),
        ("factor", 8, 4),  # too many features for their Gram matrix
        ("bic", 8, 4),
    ],
)
def test_the_number_of_reads(name, n_periods, n_reads):
    ds = short_panel(600, n_periods)
    lazy, reads = counting_reads(ds, chunk_units=300)
    assert_same_gmm(FITS[name](lazy), FITS[name](ds))
    assert set(reads.values()) == {n_reads}
    assert "w" not in {variable for variable, _ in reads}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("observed", {"first_step": "identity"}),
        ("factor", {"first_step": "identity", "steps": 1}),
    ],
)
def test_a_draw_is_a_fit_to_the_resampled_units(name, options):
    ds = short_panel(missing=0.04)
    draws = FITS[name](ds, vcov=xp.Bootstrap(3, seed=5), **options).draws
    for counts, draw in zip(Counts(5, 400).of(range(3), 0, 400), draws.values, strict=True):
        resampled = ds.isel(unit=np.repeat(np.arange(400), counts.astype(int))).drop_vars(
            "unit", errors="ignore"
        )
        assert_allclose(draw, FITS[name](resampled, **options).params, rtol=1e-7)


@pytest.mark.parametrize("name", ["regularize", "system"])
@pytest.mark.parametrize("groups", [None, 500])
def test_the_bootstrap_agrees_with_the_analytic_errors(name, groups):
    ds = short_panel(3_000)
    if name == "system":  # a model that holds
        ds["y"] = ds.z + ds.oil + np.random.default_rng(1).normal(size=ds.y.shape)
    fit, analytic = FITS[name](ds, vcov=xp.Bootstrap(200, groups=groups)), FITS[name](ds)
    assert_allclose(fit.params, analytic.params, rtol=1e-12)
    assert_allclose(fit.std_errors, analytic.std_errors, rtol=0.2)  # 4 Monte Carlo errors


def test_a_checkpoint_belongs_to_its_model(tmp_path):
    ds, vcov = short_panel(), xp.Bootstrap(8, checkpoint=tmp_path / "draws")
    assert FITS["factor"](ds, vcov=vcov).draws.equals(FITS["factor"](ds, vcov=vcov).draws)
    for change in ({"max_lags": 3}, {"steps": 1}, {"weights": ["first(y)"]}, {"effects": "unit"}):
        with pytest.raises(xp.PanelError, match="draws"):
            FITS["factor"](ds, vcov=vcov, **change)


@pytest.mark.parametrize(
    ("name", "flags", "options"),
    [
        (
            "bic",
            "--method factor_gmm --proxies v1 --proxies v2 --weights 1 --weights first(y) "
            "--select bic --n-factors 2 --first-step identity --no-proxy-error",
            {"first_step": "identity", "proxy_error": False},
        ),
        (
            "system",
            "--method dynamic_gmm --system --collapse --effects twoway --max-lags 2 --steps 1",
            {"max_lags": 2, "steps": 1},
        ),
    ],
)
def test_the_command_line(name, flags, options, tmp_path):
    short_panel().to_dataframe().to_csv(table := tmp_path / "panel.csv")
    keys = ("--unit", "unit", "--time", "time", "--predetermined", "x", "--json")
    printed = json.loads(xpanel("fit", table, MODEL, *keys, *flags.split()).stdout)
    fit = FITS[name](short_panel(), **options)
    assert_allclose([printed["params"], printed["std_errors"]], [fit.params, fit.std_errors])
    assert printed["tests"]["J"]["df"] == fit.tests["J"].df


@pytest.mark.parametrize(("rho", "feedback", "n_periods"), [(0.4, 0, 4), (0.8, 0.3, 8)])
def test_the_design_has_the_papers_signal_to_noise_ratio(rho, feedback, n_periods):
    ds = xp.simulate.juodis_sarafidis(100_000, n_periods, rho=rho, feedback=feedback).compute()
    y, x = ds.y.values, ds.x.values
    # A period's mean is its factor, since every loading has mean one.
    factor = ds.v1.mean("unit").values
    shocks_y, shocks_x = y.copy(), x.copy()
    shocks_y[:, 1:] -= rho * y[:, :-1] + (1 - rho) * x[:, 1:]
    shocks_x[:, 1:] -= feedback * y[:, :-1] + 0.6 * x[:, :-1]
    assert_allclose(np.cov(shocks_y.T), np.outer(factor, factor) + np.eye(len(factor)), atol=0.06)
    x_variance = (shocks_x.var(axis=0) - factor**2).mean()
    y, x = np.random.default_rng(0).normal(size=(2, len(factor), 100_000))
    x *= np.sqrt(x_variance)
    for t in range(1, len(y)):
        x[t] += feedback * y[t - 1] + 0.6 * x[t - 1]
        y[t] += rho * y[t - 1] + (1 - rho) * x[t]
    assert_allclose(y[1:].var(axis=1).mean() - 1, 5, atol=0.1)


@pytest.mark.parametrize("options", [{"rho": 1}, {"n_factors": 3}, {"rho": 0.99, "n_periods": 50}])
def test_the_design_refuses_bad_arguments(options):
    with pytest.raises(xp.ModelError):
        xp.simulate.juodis_sarafidis(10, **options)
