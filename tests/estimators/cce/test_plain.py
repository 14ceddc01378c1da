"""Every option of the CCE estimators against the unit-by-unit versions in `plain_cce`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpanel as xp
from tests import plain_cce as plain
from tests.panels import DYNAMIC, STATIC, make_panel, quietly


@pytest.fixture(params=["balanced", "gaps", "absent period"])
def ds(request):
    ds = make_panel(n_periods=40, missing=0.04 * (request.param == "gaps"))
    return ds.where(ds.time != 2011) if request.param == "absent period" else ds


def dynamic_terms(ds):
    return [ds.y.values, plain.lag(ds.y.values), ds.x.values, ds.z.values]


def assert_fit(fit, params, cov, rtol=1e-8):
    assert_allclose(fit.params, params, rtol=rtol)
    assert_allclose(fit.cov, cov, rtol=rtol, atol=rtol * np.abs(cov).max())


def projections(ds):
    """Options, and the columns that they should project out."""
    terms = dynamic_terms(ds)
    default = plain.averages(terms)
    y, x, z, g = (plain.mean(ds[name].values) for name in "yxzg")
    rows = plain.usable(terms)
    complete = rows[:, rows.any(axis=0)].all(axis=1, keepdims=True)
    return {
        "default": ({}, default),
        "trend": ({"trend": True}, [*default, np.arange(40.0)]),
        "common": (
            {"common": ["oil", "lag(oil)"]},
            [*default, ds.oil.values, plain.lag(ds.oil.values)],
        ),
        "extra": ({"extra_averages": ["g"]}, [*default, g]),
        "replaced": ({"averages": ["x", "lag(g)"]}, [default[2], plain.lag(g)]),
        "lags": (
            {"average_lags": 2},
            [*default, plain.lag(y, 2), *(plain.lag(v, k) for v in (x, z) for k in (1, 2))],
        ),
        "named lags": (
            {"average_lags": {"g": 1}, "extra_averages": ["g"]},
            [*default, g, plain.lag(g)],
        ),
        "complete": ({"average_units": "complete"}, plain.averages(terms, rows & complete)),
    }


@pytest.mark.parametrize("case", projections(make_panel(n_periods=40)))
def test_estimators(ds, case):
    options, columns = projections(ds)[case]
    units = plain.units(dynamic_terms(ds), columns)

    b, influence = plain.pooled(units)
    fit = ds.panel.ccep(DYNAMIC, **options)
    assert_fit(fit, b, influence.T @ influence)
    assert fit.nobs == sum(len(unit.y) for unit in units)
    fit = ds.panel.ccep(DYNAMIC, vcov="nonparametric", **options)
    assert_fit(fit, b, plain.nonparametric_cov(units))
    assert_fit(ds.panel.ccemg(DYNAMIC, **options), *plain.mean_group([u.own for u in units]))
    fit = ds.panel.ccepbc(DYNAMIC, vcov="cluster", **options)
    assert_fit(fit, *plain.bias_corrected(units), rtol=1e-6)


def test_jackknife(ds):
    terms = dynamic_terms(ds)
    halves = (slice(None), lambda n: slice(n // 2), lambda n: slice(n // 2, None))
    samples = [plain.units(terms, plain.averages(terms), rows) for rows in halves]

    def combined(parts):
        return 2 * np.array(parts[0]) - (np.array(parts[1]) + parts[2]) / 2

    b, influence = map(combined, zip(*map(plain.pooled, samples), strict=True))
    assert_fit(ds.panel.ccep(DYNAMIC, correction="jackknife"), b, influence.T @ influence)
    own = combined([[unit.own for unit in units] for units in samples])
    fit = ds.panel.ccemg(DYNAMIC, correction="jackknife")
    assert_fit(fit, *plain.mean_group(own), rtol=1e-7)
    assert_allclose(fit.unit_params, own, atol=1e-8)


def test_jackknife_on_a_balanced_panel_is_three_fits():
    ds = make_panel(n_periods=21)
    parts = (ds, ds.sel(time=slice(None, 2010)), ds.sel(time=slice(2010, None)))
    whole, early, late = (part.panel.ccep(DYNAMIC).params for part in parts)
    fit = ds.panel.ccep(DYNAMIC, correction="jackknife")
    assert_allclose(fit.params, 2 * whole - (early + late) / 2)


def test_recursive_mean(ds):
    terms = dynamic_terms(ds)
    units = plain.units(terms, plain.averages(terms), transform=plain.recursive_demeaning)
    b, influence = plain.pooled(units)
    fit = ds.panel.ccep(DYNAMIC, correction="recursive")
    assert_fit(fit, b, influence.T @ influence)
    assert fit.nobs == sum(len(unit.y) for unit in units)
    fit = ds.panel.ccemg(DYNAMIC, correction="recursive")
    assert_fit(fit, *plain.mean_group([unit.own for unit in units]))


@pytest.mark.parametrize("method", ["ccep", "ccepbc", "ccemg"])
def test_residuals_and_fitted_values(ds, method):
    terms = dynamic_terms(ds)
    fit = getattr(ds.panel, method)(DYNAMIC)
    resid = np.full(ds.y.shape, np.nan)
    for unit in plain.units(terms, plain.averages(terms)):
        slopes = unit.own if method == "ccemg" else fit.params.to_numpy()
        resid[unit.index, unit.periods] = unit.resid(slopes)
    assert_allclose(fit.resid, resid, atol=1e-9)
    assert_allclose(fit.fitted, ds.y - resid, atol=1e-9)


def test_short_and_rank_deficient_units():
    """Half the units never see the break, so their projection has one column fewer."""
    ds = make_panel(60, 12, missing=0.15).assign(late=("time", np.arange(12) >= 7))
    ds["y"][1::2, 7:] = np.nan
    terms = dynamic_terms(ds)
    units = plain.units(terms, [*plain.averages(terms), ds.late.values])
    used = [unit for unit in units if unit.df > 0]
    with pytest.warns(xp.PanelWarning, match=f"{60 - len(used)} with too few periods"):
        fit = ds.panel.ccepbc(DYNAMIC, common=["late"], vcov="cluster")
    assert any(len(unit.y) == 6 for unit in used)
    assert (fit.n_units, fit.nobs) == (len(used), sum(len(unit.y) for unit in used))
    assert_fit(fit, *plain.bias_corrected(used), rtol=1e-6)


def test_long_unbalanced_panel():
    ds = make_panel(8, 130, missing=0.03)
    terms = dynamic_terms(ds)
    units = plain.units(terms, plain.averages(terms))
    assert_fit(ds.panel.ccepbc(DYNAMIC, vcov="cluster"), *plain.bias_corrected(units), rtol=1e-6)


@pytest.mark.parametrize("noise", [1e-2, 1e-7])
def test_errors_stay_exact_in_a_nearly_perfect_fit(noise):
    ds = make_panel()
    ds["y"] = 3 * ds.x - ds.z + noise * ds.g
    terms = [ds[name].values for name in "yxz"]
    b, influence = plain.pooled(plain.units(terms, plain.averages(terms)[1:]))
    fit = ds.panel.ccep(STATIC, averages=["x", "z"])
    assert_fit(fit, b, influence.T @ influence, rtol=1e-6)


def test_very_many_regressors():
    rng = np.random.default_rng(0)
    terms = list(rng.normal(size=(76, 100, 9)))
    ds = make_panel(100, 9).assign({f"v{k}": (("unit", "time"), v) for k, v in enumerate(terms)})
    b, influence = plain.pooled(plain.units(terms, plain.averages(terms)[:1]))
    fit = ds.panel.ccep("v0 ~ " + " + ".join(f"v{k}" for k in range(1, 76)), averages=["v0"])
    assert_fit(fit, b, influence.T @ influence)


@pytest.mark.parametrize(("n_periods", "lags"), [(26, 2), (27, 3), (64, 4)])
def test_automatic_lags_are_the_cube_root(n_periods, lags):
    ds = make_panel(n_periods=n_periods)
    assert ds.panel.ccep(STATIC, average_lags="auto").nobs == 40 * (n_periods - lags)


def test_the_lag_may_stand_anywhere_in_the_formula():
    ds = make_panel(missing=0.03)
    with quietly():
        first, last = ds.panel.ccepbc(DYNAMIC), ds.panel.ccepbc("y ~ x + z + lag(y, 1)")
    assert_allclose(last.tidy().iloc[[2, 0, 1]], first.tidy(), rtol=1e-8)
