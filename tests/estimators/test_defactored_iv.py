import ast

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xpanel as xp
from tests import shared
from tests.panels import DYNAMIC, assert_same_fit, counting_reads, make_panel, quietly
from xpanel.estimators.defactored import model

OPTIONS = {"endogenous": ["z"], "instruments": ["g"], "instrument_lags": 2}
COUNTED = OPTIONS | {"n_factors": 2, "n_residual_factors": 1}


def annihilator(series, count):
    vectors = np.linalg.svd(np.vstack(series), full_matrices=False)[2][:count]
    return np.eye(vectors.shape[1]) - vectors.T @ vectors


def plain(ds, standardize=False, effects="unit", steps=2, mean_group=False, weighting=None):
    """The model of `COUNTED`, unit by unit: slopes, covariance, J, residuals and the weighting."""

    def net(name, lag=0):
        values = ds[name].values[:, 2 - lag : ds.sizes["time"] - lag]
        values = values - values.mean(axis=1, keepdims=True)
        return values - values.mean(axis=0) * (effects == "twoway")

    def proxy(values):
        return (values - values.mean(axis=0)) / values.std(axis=0) if standardize else values

    y, w = net("y"), np.stack([net("y", 1), net("x"), net("z")], axis=-1)
    off = [annihilator([proxy(net(name, lag)) for name in "gx"], 2) for lag in range(3)]
    z = np.stack([net(name, lag) @ off[lag] for lag in range(3) for name in "gx"], axis=-1)
    if mean_group:
        fitted = [
            off[0] @ zi @ np.linalg.lstsq(off[0] @ zi, wi)[0] for zi, wi in zip(z, w, strict=True)
        ]
        slopes = np.array([np.linalg.lstsq(fi, yi)[0] for fi, yi in zip(fitted, y, strict=True)])
        resid = (y - np.einsum("ntk,nk->nt", w, slopes)) @ off[0]
        return slopes.mean(axis=0), np.cov(slopes.T) / len(y), None, resid, None

    def step(z, weighting):
        d, e = (z.mT @ w).sum(axis=0), np.einsum("ntl,nt->l", z, y)
        gain = np.linalg.solve(d.T @ weighting @ d, d.T @ weighting)
        return gain @ e, gain, e - d @ gain @ e

    params, gain, _ = step(z, np.linalg.inv((z.mT @ z).sum(axis=0)))
    rest = annihilator([y - w @ params], steps - 1)
    moments = np.einsum("ntl,nt->nl", rest @ z, y - w @ params)
    statistic = None
    if steps == 2:
        weighting = np.linalg.inv(moments.T @ moments) if weighting is None else weighting
        params, gain, left = step(rest @ z, weighting)
        statistic = left @ weighting @ left
    cov = gain @ moments.T @ moments @ gain.T
    return params, cov, statistic, (y - w @ params) @ rest, weighting


KINDS = [{}, {"steps": 1}, {"mean_group": True}]


def fitted(ds, **options):
    counts = {"n_residual_factors": "auto"} if {"steps", "mean_group"} & set(options) else {}
    return ds.panel.defactored_iv(DYNAMIC, **COUNTED | counts | options)


@settings(max_examples=12)
@given(
    st.integers(0, 99), st.sampled_from(KINDS), st.booleans(), st.sampled_from(["unit", "twoway"])
)
def test_equals_the_plain_version(seed, kind, standardize, effects):
    ds, options = make_panel(30, 16, seed=seed), {"standardize": standardize, "effects": effects}
    fit, (params, cov, statistic, resid, _) = (
        fitted(ds, **kind, **options),
        plain(ds, **kind, **options),
    )
    np.testing.assert_allclose(fit.params, params)
    np.testing.assert_allclose(fit.cov, cov)
    np.testing.assert_allclose(fit.resid[:, 2:], resid, atol=1e-8)
    np.testing.assert_allclose((fit.fitted + fit.resid)[:, 2:], ds.y[:, 2:])
    assert [test.statistic for test in fit.tests.values()] == pytest.approx(
        [statistic] * (not kind)
    )


@pytest.mark.parametrize("chunk", [100, 350])
@pytest.mark.parametrize("name", ["two_stage", "two_stage_spatial", "no_factors"])
def test_the_banks_of_kripfganz_and_sarafidis(name, chunk):
    case, ds = shared.expected("toolkit", f"banks_{name}")
    call = ast.parse(case["xpanel_call"], mode="eval").body
    options = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
    fit = ds.chunk(unit=chunk).panel.defactored_iv(call.args[0].value, **options)
    found = {"coefficients": fit.params, "standard_errors": fit.std_errors}
    found |= {"J": fit.tests["J"].statistic, **fit.statistics}
    for key in found.keys() & case.keys():
        tolerance = case["tolerance"]
        tolerance = tolerance[key] if isinstance(tolerance, dict) else tolerance
        np.testing.assert_allclose(found[key], case[key], rtol=0, atol=tolerance, err_msg=key)
    assert fit.nobs == 12_250


@pytest.mark.parametrize(("side", "n_reads"), [(600, 2), (0, 4)])
def test_long_stacks_take_two_more_reads(side, n_reads, monkeypatch):
    ds, options = make_panel(), {"effects": "twoway", "standardize": True, **OPTIONS}
    eager, (lazy, reads) = ds.panel.defactored_iv(DYNAMIC, **options), counting_reads(ds)
    monkeypatch.setattr(model, "_MAX_GRAM_SIDE", side)
    assert_same_fit(lazy.panel.defactored_iv(DYNAMIC, **options), eager)
    assert set(reads.values()) == {n_reads}


@pytest.mark.parametrize("kind", KINDS[1:])
def test_a_weight_repeats_a_unit(kind):
    ds, times = make_panel(), np.arange(40) % 3
    options = {"effects": "twoway", "standardize": True, **kind}
    repeated = ds.isel(unit=np.repeat(np.arange(40), times)).drop_vars("unit")
    with quietly():
        fit = fitted(ds.assign(w=("unit", times)), sample_weights="w", **options)
    np.testing.assert_allclose(fit.params, fitted(repeated, **options).params)
    np.testing.assert_allclose(fit.resid[1], fitted(repeated, **options).resid[0], atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_the_jackknife_estimates_the_factors_again(kind):
    ds = make_panel(40, 16).assign(region=("unit", np.arange(40) % 4))
    options = {"effects": "twoway", **kind}
    params, *_, weighting = plain(ds, **options)
    parts = [plain(ds.isel(unit=ds.region != k), weighting=weighting, **options) for k in range(4)]
    changes = np.array([part[0] for part in parts]) - params
    with quietly():
        fit = fitted(ds, cluster="region", vcov="jackknife", **options)
    np.testing.assert_allclose(fit.cov, 0.75 * changes.T @ changes)


def test_clusters_and_the_bootstrap_agree_with_the_units_errors():
    ds = make_panel(200, 20).assign(pair=("unit", np.arange(200) // 2))
    options = {"endogenous": [], "instruments": [], "instrument_lags": 1}
    fit, clustered = fitted(ds, **options), fitted(ds, cluster="pair", **options)
    drawn = fitted(ds, vcov=xp.Bootstrap(draws=100), **options)
    for other in (clustered, drawn):
        np.testing.assert_allclose(other.std_errors, fit.std_errors, rtol=0.3)
    null = f"x = {fit.params['x'] + fit.std_errors['x']}"
    assert clustered.wild_test(null).pvalue == pytest.approx(clustered.wald(null).pvalue, abs=0.03)
    assert "J" in fit.tests and "J" not in clustered.tests


def test_where_keeps_the_lags_and_the_units_of_measure_do_not_matter():
    ds = make_panel().assign(half=("unit", np.arange(40) % 2))
    fit = fitted(ds, where="time >= 2006", by="half", standardize=True)[1]
    part = ds.isel(unit=slice(1, None, 2)).sel(time=slice(2004, None))
    assert_same_fit(fit, fitted(part.assign(g=1e9 * part.g + 1e12), standardize=True), 1e-7)


def test_a_perfect_fit_is_warned_of():
    ds = make_panel()
    with pytest.warns(xp.PanelWarning, match="zero but for rounding"):
        ds.assign(y=ds.x + ds.z).panel.defactored_iv("y ~ x + z", steps=1)


def test_repeated_instruments_count_once():
    fit = make_panel().panel.defactored_iv("y ~ x + lag(x)", n_factors=0)
    assert (fit.statistics["n_instruments"], fit.tests["J"].df) == (3, 1)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((100, 10), {}, "factor_gmm is consistent for a fixed T"),
        ((300, 24), {"steps": 1}, "can dwarf its errors"),
        ((40, 24), {"max_factors": 2}, "the most that it was allowed"),
        ((40, 24), {"mean_group": True}, "no variance"),
        ((40, 24), {"endogenous": "z", "instruments": "z:g"}, "'z:g', made from it"),
    ],
)
def test_warnings(shape, options, message):
    with pytest.warns(xp.PanelWarning, match=message):
        make_panel(*shape).panel.defactored_iv(DYNAMIC, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (DYNAMIC, {"where": "g < 3"}, "balanced"),
        (DYNAMIC, {"instrument_lags": 0}, "3 regressors and only 2 instruments"),
        (DYNAMIC, {"endogenous": ["g"]}, "not a regressor"),
        (DYNAMIC, {"endogenous": ["x"], "instruments": ["x"]}, "is endogenous"),
        (DYNAMIC, {"instruments": ["lag(y, 2)"]}, "made from the outcome"),
        (DYNAMIC, {"steps": 1, "n_residual_factors": 1}, "for the second step"),
        (DYNAMIC, {"proxies": []}, "n_factors=0"),
        (DYNAMIC, {"proxies": ["oil"], "n_factors": 2}, "have 1"),
        (DYNAMIC, {"n_factors": 30}, "too short"),
        (DYNAMIC, {"mean_group": True, "instrument_lags": 8}, "too short"),
        (DYNAMIC, {"instruments": ["g"], "instrument_lags": 14, "n_factors": 1}, "too few"),
        ("y ~ x + oil", {}, "common to all units"),
        ("y ~ x", {"endogenous": "x", "instruments": "oil"}, "do not identify 'x'"),
    ],
)
def test_mistakes(formula, options, message):
    with pytest.raises(xp.ModelError, match=message):
        make_panel().panel.defactored_iv(formula, **options)
