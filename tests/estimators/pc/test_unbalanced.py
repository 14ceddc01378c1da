"""`ife` on unbalanced panels and with projected loadings, against plain versions."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp
from tests import plain_ife, plain_pc, shared
from tests.minima import hard_panel
from tests.panels import (
    DYNAMIC,
    STATIC,
    assert_same_fit,
    counting_reads,
    make_panel,
    quietly,
    with_spells,
)
from xpanel.engine.resample import Counts
from xpanel.estimators.pc.unbalanced import corrections, newton, search
from xpanel.fitting.row_counts import RowCounts

KSS = xp.simulate.kapetanios_serlenga_shin
PLAIN = {"n_factors": 2, "correction": None}
PACKAGE = "xpanel.estimators.pc.unbalanced"


def static(n_units, n_periods, missing=0.0):
    """y depends on x, z, their two factors and white noise."""
    ds = make_panel(n_units, n_periods, missing)
    return ds.assign(y=ds.g + ds.x - ds.z / 2)


def panels():
    return {"holes": static(40, 9, 0.08), "spells": with_spells(static(50, 9), 6)}


def start(z):
    """The leading components of the regressors."""
    x = np.nan_to_num(z[..., 1:] - np.nanmean(z[..., 1:], axis=1, keepdims=True))
    return np.linalg.svd(np.hstack(list(x)), full_matrices=False)[0][:, :2].T


@cache
def solved(kind, effects):
    z = plain_pc.arrays(panels()[kind], "y", "x", "z")
    problem = plain_ife.Problem(z, 2, effects)
    return problem, problem.minimum(start(z))


@pytest.fixture(params=["in memory", "by passes"])
def either_way(request, monkeypatch):
    if request.param == "by passes":
        monkeypatch.setattr(f"{PACKAGE}.pilot.UNITS_PER_PERIOD", 20)


@pytest.fixture(autouse=True)
def no_restarts(monkeypatch):
    """They take most of the time, and these panels need none."""
    monkeypatch.setattr(search, "_WORK", 0)


@pytest.mark.parametrize("effects", ["unit", "twoway", "none"])
@pytest.mark.parametrize("kind", ["holes", "spells"])
def test_it_is_the_plain_minimum_with_its_sandwich(either_way, kind, effects):
    problem, theta = solved(kind, effects)
    fit = panels()[kind].panel.ife(STATIC, effects=effects, **PLAIN)
    assert fit.converged
    assert_allclose(fit.params, theta[:2], rtol=1e-6)
    assert_allclose(fit.std_errors, np.linalg.norm(problem.influence(theta), axis=0), rtol=1e-3)
    assert_allclose(fit.resid.fillna(0), problem.residuals(theta), atol=1e-4)


@pytest.mark.parametrize("effects", ["unit", "twoway", "none"])
@pytest.mark.parametrize("correction", [None, "bai", "moon-weidner"])
def test_without_gaps_it_is_the_balanced_estimator(monkeypatch, effects, correction):
    ds, options = make_panel(), {"n_factors": 2, "effects": effects, "correction": correction}
    balanced = ds.panel.ife(DYNAMIC, **options)
    monkeypatch.setattr(RowCounts, "is_balanced", False)
    # The two differ on purpose in these terms of smaller order.
    monkeypatch.setattr(corrections, "excess_squares", lambda _, errors: errors**2)
    profile = f"{PACKAGE}.model.profile"
    monkeypatch.setattr(profile, lambda own, _, k: newton.profile(own, own, k))
    fit = ds.panel.ife(DYNAMIC, **options)
    assert_allclose(fit.params, balanced.params, rtol=1e-7)
    assert_allclose(fit.factors, balanced.factors, atol=1e-6)
    assert_allclose(fit.loadings, balanced.loadings, atol=1e-6)
    for key in ("serial_correlation", "equal_variances"):
        assert_allclose(fit.tests[key].statistic, balanced.tests[key].statistic, rtol=1e-6)
    assert_allclose(fit.std_errors, balanced.std_errors, rtol=0.05 if correction else 1e-7)


@pytest.mark.parametrize("effects", ["unit", "twoway"])
@pytest.mark.parametrize("vcov", ["cluster", "nonparametric"])
def test_without_factors_it_is_fixed_effects(effects, vcov):
    ds, options = make_panel(missing=0.1), {"effects": effects, "vcov": vcov}
    assert_same_fit(ds.panel.ife(STATIC, n_factors=0, **options), ds.panel.fe(STATIC, **options))


def test_factors_and_loadings_make_up_the_errors():
    ds = panels()["spells"]
    fit = ds.panel.ife(STATIC, n_factors=2)
    common = xr.dot(fit.loadings, fit.factors, dim="factor")
    rest = ds.y - fit.params["x"] * ds.x - fit.params["z"] * ds.z - common
    assert_allclose(fit.resid, rest - rest.mean("time"), atol=1e-9)
    assert_allclose(fit.factors.values.T @ fit.factors.values, 9 * np.eye(2), atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"effects": "twoway"}, {"loadings": "projected"}])
def test_chunks_scales_and_shifts_do_not_matter(either_way, options):
    ds = with_spells(static(400, 8), 7)
    fit = ds.panel.ife(STATIC, n_factors=2, **options)
    lazy, reads = counting_reads(ds, 133)
    assert_same_fit(lazy.panel.ife(STATIC, n_factors=2, **options), fit, 1e-7)
    assert max(reads.values()) <= 10
    moved = ds.assign(x=ds.x * 1e9, z=ds.z + 1e6, y=ds.y - 1e6)
    other = moved.panel.ife(STATIC, n_factors=2, **options)
    assert_allclose(other.params * [1e9, 1], fit.params, rtol=1e-6)
    assert_allclose(other.std_errors * [1e9, 1], fit.std_errors, rtol=1e-5)


@pytest.mark.parametrize("effects", ["unit", "twoway"])
def test_a_draw_is_the_fit_on_the_resampled_units(effects):
    ds = make_panel(missing=0.1)
    fit = ds.panel.ife(STATIC, effects=effects, vcov=xp.Bootstrap(2, seed=5), **PLAIN)
    for draw, counts in enumerate(Counts(5, 40).of(range(2), 0, 40)):
        resampled = ds.isel(unit=np.repeat(np.arange(40), counts.astype(int))).drop_vars("unit")
        refit = resampled.panel.ife(STATIC, effects=effects, **PLAIN)
        assert_allclose(fit.draws.iloc[draw], refit.params, rtol=1e-6)


@pytest.mark.parametrize("loadings", ["free", "projected"])
def test_the_grouped_bootstrap_agrees_with_the_clustered_errors(loadings):
    ds, options = (
        with_spells(KSS(2_000, 7, experiment=3).compute(), 6),
        {"n_factors": 2, "loadings": loadings},
    )
    fit = ds.panel.ife(vcov=xp.Bootstrap(999, groups=1_000), **options)
    assert_allclose(fit.std_errors, ds.panel.ife(**options).std_errors, rtol=0.1)


@pytest.mark.parametrize("effects", ["unit", "twoway"])
@pytest.mark.parametrize("shortest", [7, 6])
def test_projected_loadings_are_least_squares_on_the_fitted_outcome(effects, shortest):
    ds = with_spells(static(200, 7), shortest)
    z = plain_pc.arrays(ds, "y", "x", "z")
    theta = plain_ife.Problem(plain_ife.projected(z), 2, effects).minimum(start(z))
    fit = ds.panel.ife(STATIC, n_factors=2, effects=effects, loadings="projected")
    assert_allclose(fit.params, theta[:2], rtol=1e-6)
    assert_allclose(fit.std_errors, plain_ife.projected_errors(z, theta, 2, effects), rtol=1e-5)
    assert not fit.tests


@pytest.mark.parametrize("shortest", [10, 7])
def test_serial_correlation_biases_free_loadings_and_not_projected_ones(shortest):
    ds = with_spells(KSS(30_000, 10, experiment=3, persistence=0.5, seed=3).compute(), shortest)
    with pytest.warns(xp.PanelWarning, match="serially correlated.*loadings='projected'"):
        free = ds.panel.ife(n_factors=2)
    projected = ds.panel.ife(loadings="projected")
    assert projected.statistics["n_factors"] == 2
    assert abs(projected.params - 1).item() < 3 * projected.std_errors.item()
    assert abs(free.params - 1).item() > 4 * free.std_errors.item()


@pytest.mark.parametrize("method", ["ife", "pc"])
def test_the_warning_needs_a_fault_and_many_units(method):
    ds = KSS(2_000, 10, experiment=3).compute()
    tests = getattr(ds.panel, method)(n_factors=2).tests
    assert min(tests[key].pvalue for key in ("serial_correlation", "equal_variances")) > 0.005
    noisier = ds.assign(
        y=ds.y + np.random.default_rng(0).normal(size=ds.y.shape) * ds.time.values / 8
    )
    with pytest.warns(xp.PanelWarning, match="vary more in some periods"):
        getattr(noisier.panel, method)(n_factors=2)
    few = getattr(KSS(100, 50, persistence=0.5).compute().panel, method)(n_factors=2)
    assert few.tests["serial_correlation"].pvalue < 1e-6


@pytest.mark.parametrize("loadings", ["free", "projected"])
def test_on_a_register_it_finds_the_weak_factor_and_the_slope(loadings):
    options = {"n_industries": 0, "n_regions": 0, "reform": False, "seed": 4}
    ds = xp.simulate.register(20_000, **options).compute()
    with pytest.warns(xp.PanelWarning, match="too few periods"):
        fit = ds.panel.ife(loadings=loadings)
    assert fit.statistics["n_factors"] == 2
    assert abs(fit.params - 0.5).item() < 3 * fit.std_errors.item()
    with pytest.warns(xp.PanelWarning) as caught:
        ds.panel.ife(loadings=loadings, n_factors=1)
    assert any("factor" in str(warning.message) for warning in caught)


def test_it_finds_no_factor_in_noise():
    y, x = np.random.default_rng(0).normal(size=(2, 300, 10))
    ds = xr.Dataset({"y": (("unit", "time"), y), "x": (("unit", "time"), x)})
    assert with_spells(ds, 5).panel.ife("y ~ x").statistics["n_factors"] == 0


def test_the_correction_removes_the_bias_of_variances_that_differ_by_unit():
    errors = []
    for rng in map(np.random.default_rng, range(8)):
        (own, other), factor = rng.normal(size=(2, 30, 1)), rng.normal(size=40)
        x = other * factor + rng.normal(size=(30, 40))
        noise = np.where(own * other > 0, 1.5, 0.5) * rng.normal(size=x.shape)
        missing = np.where(rng.random(x.shape) < 0.15, np.nan, 0)
        for sign in (1, -1):  # the noise of first order cancels within a pair
            y = x + own * factor + sign * noise + missing
            ds = xr.Dataset({"y": (("unit", "time"), y), "x": (("unit", "time"), x)})
            fits = (ds.panel.ife("y ~ x", n_factors=1, correction=c) for c in (None, "bai"))
            errors.append([fit.params["x"] - 1 for fit in fits])
    raw, corrected = np.abs(np.mean(errors, axis=0))
    assert corrected < raw / 2


def test_restarts_pass_by_a_minimum_that_every_first_start_ends_in(monkeypatch):
    rng = np.random.default_rng(35)
    z, count = hard_panel(rng)
    variables = {name: (("unit", "time"), series) for name, series in zip("yabcd", z, strict=True)}
    ds = with_spells(xr.Dataset(variables), 7, rng)

    def ssr():
        fit = ds.panel.ife("y ~ a + b + c + d", n_factors=count, correction=None)
        return (fit.resid**2).sum()

    higher = ssr()
    monkeypatch.undo()
    assert ssr() < 0.95 * higher


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("fixed", "'fixed' is constant over time"),
        ("oil", "'oil' is common to all units"),
        ("age", "'age' is common to all units"),
        ("I(x - 2 * z)", r"'I\(x - 2 \* z\)' is collinear with 'x', 'z'"),
    ],
)
@pytest.mark.parametrize("effects", ["unit", "twoway"])
def test_an_unidentified_regressor_is_named(term, message, effects):
    ds = make_panel(missing=0.1)
    fixed = xr.DataArray(np.random.default_rng(0).normal(1e6, 1, 40), dims="unit")
    with pytest.raises(xp.ModelError, match=message):
        ds.assign(fixed=fixed, age=ds.time + fixed).panel.ife(f"{STATIC} + {term}", effects=effects)


def test_a_regressor_that_varies_in_none_of_the_units_that_are_searched(monkeypatch):
    ds = static(200, 10, 0.05)
    ds["rare"] = 0.1 + 0 * ds.z
    ds.rare[[3, 8, 11]] = ds.z[[3, 8, 11]] ** 2
    whole = ds.panel.ife("y ~ x + z + rare", **PLAIN)
    monkeypatch.setattr(f"{PACKAGE}.pilot.UNITS_PER_PERIOD", 40)
    assert_same_fit(ds.panel.ife("y ~ x + z + rare", **PLAIN), whole, 1e-4)


def test_a_few_long_units_among_many_that_are_too_short(monkeypatch):
    ds = static(600, 9)
    ds.y.values[20:][np.arange(9) // 3 != np.arange(580)[:, None] % 3] = np.nan
    monkeypatch.setattr(f"{PACKAGE}.pilot.UNITS_PER_PERIOD", 12)
    with quietly():
        fits = [d.panel.ife(STATIC, **PLAIN) for d in (ds, ds.isel(unit=slice(20)))]
    assert_allclose(fits[0].params, fits[1].params, rtol=1e-6)


def test_short_units_and_thin_periods_are_told_and_change_nothing():
    ds = make_panel(missing=0.1)
    ds.y[1:, 0] = ds.y[5, 4:] = np.nan
    with pytest.warns(xp.PanelWarning) as caught:
        fit = ds.panel.ife(STATIC, **PLAIN)
    left_out, thin = (str(warning.message) for warning in caught)
    assert "1 with too few periods" in left_out
    assert "Too few units are fitted in 2000" in thin
    rest = ds.drop_isel(unit=5, time=0).panel.ife(STATIC, **PLAIN)
    assert_allclose([fit.params, fit.std_errors], [rest.params, rest.std_errors], rtol=1e-6)
    assert fit.loadings[5].isnull().all()


def test_two_sets_of_units_that_share_no_period():
    ds = static(80, 16)
    ds.y[:40, 8:] = ds.y[40:, :8] = np.nan
    z = plain_pc.arrays(ds, "y", "x", "z")
    fit = ds.panel.ife(STATIC, **PLAIN)
    assert_allclose(fit.params, plain_ife.Problem(z, 2).minimum(start(z))[:2], rtol=1e-6)


def test_a_factor_that_some_units_never_see_is_told():
    ds = static(60, 12)
    shock = ds.g.isel(time=0, drop=True) * (ds.time == 2011)
    ds["y"] = ds.x + shock
    ds.y[:10, 11] = np.nan
    with pytest.warns(xp.PanelWarning) as caught:
        ds.panel.ife("y ~ x", n_factors=1)
    assert any("10 units the factors are all but collinear" in str(w.message) for w in caught)


def test_it_reaches_the_lowest_known_sum_of_squares_on_empluk(monkeypatch):
    monkeypatch.undo()
    ds, formula = (
        shared.expected("empluk_gmm", "difference")[1],
        "log(emp) ~ log(wage) + log(capital)",
    )
    with quietly():
        fit = ds.panel.ife(formula, n_factors=1, effects="twoway", correction=None)
    assert round(float((fit.resid**2).sum()), 3) == 5.587


def test_a_period_that_no_unit_has():
    ds = make_panel(missing=0.1).drop_isel(time=10)
    with quietly():
        fits = [d.panel.ife(STATIC, **PLAIN) for d in (ds, ds.panel.with_dims(freq="observed"))]
    assert_same_fit(*fits, 1e-6)


def test_where_and_by_fit_the_rows_that_they_keep():
    ds = static(80, 10).assign(half=("unit", np.arange(80) % 2))
    kept = ds.assign(y=ds.y.where(ds.z > -3))
    with quietly():
        fit = ds.panel.ife(STATIC, where="z > -3", **PLAIN)
        assert_same_fit(fit, kept.panel.ife(STATIC, **PLAIN))
        halves = kept.panel.ife(STATIC, by="half", **PLAIN)
        assert_same_fit(halves[1], kept.isel(unit=slice(1, None, 2)).panel.ife(STATIC, **PLAIN))


def test_a_perfect_fit_has_no_factors():
    ds = make_panel(missing=0.1).assign(y=lambda ds: ds.x - ds.z)
    with pytest.raises(xp.ModelError, match="0 factors already explain the residuals"):
        ds.panel.ife(STATIC, n_factors=1)
    with quietly():
        assert_allclose(ds.panel.ife(STATIC).params, [1, -1])


def test_no_convergence_is_a_warning(either_way, monkeypatch):
    monkeypatch.setattr(f"{PACKAGE}.newton.MAX_STEPS", 1)
    with pytest.warns(xp.PanelWarning, match="did not converge"):
        assert not panels()["spells"].panel.ife(STATIC, n_factors=2).converged


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (DYNAMIC, {"loadings": "projected"}, "strictly exogenous"),
        (STATIC, {"loadings": "projected", "correction": "moon-weidner"}, "one of the two"),
        (STATIC, {"loadings": "projected", "n_factors": 2}, "far more units than instruments"),
        (STATIC, {"loadings": "fixed"}, "not one of"),
        (STATIC, {"criterion": "AIC_1"}, "needs a balanced panel"),
        (STATIC, {"criterion": "AIC_1", "n_factors": 2}, "Leave out it or n_factors"),
        (STATIC, {"n_factors": 21}, "a unit needs 23 usable periods"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, options, message):
    with pytest.raises(xp.ModelError, match=message):
        make_panel(missing=0.2).panel.ife(formula, **options)


def test_many_patterns_are_told_and_too_many_refused(monkeypatch):
    ds = static(400, 8, 0.05)
    with pytest.warns(xp.PanelWarning, match=r"keep about \d+% of any bias"):
        ds.panel.ife(STATIC, n_factors=2, loadings="projected")
    monkeypatch.setattr(f"{PACKAGE}.patterns.MAX_MOMENTS", 10_000)
    for panel in (ds, ds.chunk(unit=20)):
        with pytest.raises(xp.ModelError, match="too many patterns"):
            panel.panel.ife(STATIC, loadings="projected")
