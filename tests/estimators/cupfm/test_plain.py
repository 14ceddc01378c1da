"""`cupfm` with two regressors against its plain version, and its errors against derivatives."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xpanel as xp
from tests import plain_cupfm as plain
from tests.estimators.pc.test_plain import integrated
from tests.panels import STATIC, assert_same_fit

EFFECTS = st.sampled_from(["unit", "twoway"])
RECOMMENDED = {"correction": "exact-bias", "effects": "twoway"}


def arrays(ds):
    return np.stack([ds[name].values for name in "yxz"], axis=2)


@pytest.mark.parametrize("kernel", plain.KERNELS)
@pytest.mark.parametrize(("r", "own"), [(0, "defactored"), (2, "defactored"), (1, "raw")])
@pytest.mark.parametrize("two_step", [True, False])
def test_the_papers_estimator(kernel, r, own, two_step):
    ds = integrated()
    options = {"kernel": kernel, "bandwidth": 4, "idiosyncratic": own, "two_step": two_step}
    params, cov, _ = plain.cupfm(arrays(ds), np.ones(30), r, **options)
    fit = ds.panel.cupfm(STATIC, n_factors=r, **options)
    assert_allclose(fit.params, params, rtol=1e-7)
    assert_allclose(fit.cov, cov, rtol=1e-6)


@pytest.mark.parametrize("correction", ["fm", "mean-bias"])
@pytest.mark.parametrize(
    "options",
    [
        {"n_factors": 2},
        {"n_factors": 0, "trend": True, "two_step": True, "effects": "twoway"},
        {"n_factors": 1, "kernel": "flat-top", "effects": "twoway"},
        {"n_factors": 1, "kernel": "flat-top", "trend": True},
        {"n_factors": 2, "two_step": True, "idiosyncratic": "raw"},
    ],
)
def test_errors_by_unit_are_the_derivatives_in_a_units_weight(correction, options):
    ds, options = integrated(8, 40), options | {"bandwidth": 2, "correction": correction}
    fit, z = ds.panel.cupfm(STATIC, vcov="cluster", **options), arrays(ds)
    params, cov, factors = plain.cupfm(z, np.ones(8), **options)
    assert_allclose(fit.params, params, rtol=1e-6)
    by_unit = plain.by_unit_cov(lambda w: plain.cupfm(z, w, factors=factors, **options)[0], 8)
    assert_allclose(fit.cov, by_unit, rtol=1e-4, atol=1e-8)
    if correction == "fm":
        assert_allclose(ds.panel.cupfm(STATIC, **options).cov, cov, rtol=1e-5)


@given(seed=st.integers(0, 3), bandwidth=st.integers(0, 5), effects=EFFECTS, trend=st.booleans())
def test_the_exact_correction(seed, **options):
    ds = integrated(8, 20, seed)
    fit, z = ds.panel.cupfm(STATIC, correction="exact-bias", n_factors=1, **options), arrays(ds)
    assert_allclose(fit.params, plain.exact_bias(z, np.ones(8), **options), rtol=1e-8)
    by_unit = plain.by_unit_cov(lambda w: plain.exact_bias(z, w, **options), 8)
    assert_allclose(fit.cov, by_unit, rtol=1e-4)


def two_regressors(n_units, n_periods):
    """Two of the paper's panels added up, with the second regressor partly made of the first."""
    one, other = (xp.simulate.bai_kao(n_units, n_periods, seed=s).compute() for s in (1, 2))
    return xr.Dataset({"y": one.y - other.y / 2, "x": one.x, "z": other.x + one.x / 2}), [2.5, -1]


@pytest.mark.parametrize("trend", [False, True])
def test_the_exact_correction_leaves_no_bias_where_the_default_warns_of_one(trend):
    ds, truth = two_regressors(20_000, 16)
    fit = ds.panel.cupfm(STATIC, n_factors=2, bandwidth=2, trend=trend, **RECOMMENDED)
    assert (abs(fit.params - truth) < 3 * fit.std_errors).all()
    with pytest.warns(xp.PanelWarning, match="too many units.*exact-bias"):
        default = ds.panel.cupfm(STATIC, n_factors=2, bandwidth=2, trend=trend)
    assert (abs(default.params - truth) > 4 * fit.std_errors).any()


def test_many_units_alone_give_no_warning():
    x, noise = np.random.default_rng(0).normal(size=(2, 5_000, 30))
    x = x.cumsum(axis=1)
    ds = xr.Dataset({"y": (("unit", "time"), x + noise), "x": (("unit", "time"), x)})
    fit = ds.panel.cupfm("y ~ x", n_factors=0, bandwidth=1)
    assert abs(fit.params["x"] - 1) < 3 * fit.std_errors["x"]


def test_bias_corrected_ols_removes_most_of_the_bias():
    ds, truth = two_regressors(100, 60)
    ols = ds.panel.fe(STATIC, effects="unit")
    fit = ds.panel.cupfm(STATIC, n_factors=2, correction="mean-bias", two_step=True)
    assert np.linalg.norm(fit.params - truth) < np.linalg.norm(ols.params - truth) / 2
    assert fit.vcov == "cluster"


@pytest.mark.parametrize("correction", ["fm", "mean-bias", "exact-bias"])
def test_period_effects_and_trends_absorb_their_own(correction):
    ds, rng = integrated(), np.random.default_rng(1)
    options = {"n_factors": 1, "bandwidth": 2, "effects": "twoway", "trend": True}
    options |= {"correction": correction, "vcov": "cluster"}
    moved = ds.assign(
        {k: ds[k] + rng.normal(0, 9, (30, 1)) * np.arange(25) + rng.normal(0, 9, 25) for k in "yxz"}
    )
    fit = ds.panel.cupfm(STATIC, **options)
    other = moved.chunk(unit=13).panel.cupfm(STATIC, **options)
    assert_same_fit(other, fit, rtol=1e-6)
    errors = plain.prepared(arrays(ds), np.ones(30), "twoway", True)[1] @ np.append(1, -fit.params)
    common = xr.dot(other.loadings, other.factors, dim="factor")
    assert_allclose(other.resid[:, 1:] + common, errors, atol=1e-5)


@pytest.mark.parametrize("options", [{"two_step": True, "vcov": "cluster"}, RECOMMENDED])
def test_only_kept_rows_are_fitted(options):
    ds, options = integrated(), options | {"n_factors": 1, "trend": True, "bandwidth": 2}
    expected = ds.assign(y=ds.y[:, 4:-2]).panel.cupfm(STATIC, **options)
    kept = ds.assign(kept=ds.assign(y=ds.y[:, 4:-2]).y.notnull())
    assert_same_fit(kept.panel.cupfm(STATIC, where="kept", **options), expected)
    assert expected.nobs == 30 * 19
    if options.get("correction"):
        shorter = ds.isel(time=slice(3, -2)).panel.cupfm(STATIC, **options)
        assert_same_fit(shorter, expected)


@pytest.mark.parametrize("options", [{}, RECOMMENDED])
@pytest.mark.parametrize("groups", [None, 50])
def test_the_bootstrap_agrees_with_the_errors_by_unit(options, groups):
    ds, options = integrated(100), options | {"n_factors": 1}
    drawn = ds.panel.cupfm(STATIC, vcov=xp.Bootstrap(200, groups=groups), **options)
    assert_allclose(
        drawn.std_errors, ds.panel.cupfm(STATIC, vcov="cluster", **options).std_errors, rtol=0.3
    )
