"""The GMM estimators against a plain version, and against what their options must imply."""

import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import xpanel as xp
from tests import plain_gmm
from tests.gmm_panels import FITS, MODEL, WEIGHTED, short_panel
from tests.panels import assert_same_fit
from tests.plain_gmm import lag

pytestmark = pytest.mark.filterwarnings("ignore:Of the .* units:xpanel.PanelWarning")
VARIANCES = st.sampled_from([{}, {"steps": 1}, {"windmeijer": False}])
MISSING = st.sampled_from([0, 0.04])


def assert_matches(fit, plain):
    k = len(fit.params)
    assert_allclose(fit.params, plain.theta[:k], rtol=1e-6, atol=1e-9)
    assert_allclose(fit.cov, plain.cov[:k, :k], rtol=1e-5, atol=1e-10)
    assert_allclose(fit.tests["J"].statistic, plain.J, rtol=1e-6)
    assert fit.tests["J"].df == plain.df


def dated(series, dates, periods):
    """Instruments for equations 0 to 3, which are periods 1 to 4."""
    return [(series[:, s], [t - 1 for t in range(1, 5) if periods(t - s)]) for s in dates]


def plain_factor(ds, columns, x_from=0, reach=9, external=False, **options):
    y, x, z = ds.y.values, ds.x.values, ds.z.values
    instruments = dated(y, range(5), lambda k: 1 <= k <= reach)
    instruments += dated(x, range(1 - x_from, 5), lambda k: x_from <= k < x_from + reach)
    for strict in (z, ds.w.values) if external else (z,):
        instruments += dated(strict, range(1, 5), lambda k: abs(k) < reach)
    regressors = np.stack([lag(y), x, z], axis=2)[:, 1:]
    proxies = np.zeros((len(y), 4, len(columns)))
    for place, column in enumerate(columns):
        proxies[..., place] = column.broadcast_like(ds.y).transpose("unit", "time")[:, 1:]
    return plain_gmm.factor_gmm(y[:, 1:], regressors, instruments, proxies, **options)


def weighted(ds):
    return [
        ds[name] * weight for name in ("v1", "v2") for weight in (1, ds.y[:, 0].drop_vars("time"))
    ]


@given(
    seed=st.integers(0, 3),
    missing=MISSING,
    proxies=st.sampled_from([[], ["v1"], ["v1", "v2"]]),
    endogenous=st.booleans(),
    max_lags=st.sampled_from([None, 3]),
    external=st.booleans(),
    identity=st.booleans(),
    proxy_error=st.booleans(),
    variance=VARIANCES,
)
def test_factor_gmm(
    seed, missing, proxies, endogenous, max_lags, external, identity, proxy_error, variance
):
    ds = short_panel(missing=missing, seed=seed, n_factors=2)
    fit = ds.panel.factor_gmm(
        MODEL,
        **{"endogenous" if endogenous else "predetermined": ["x"]},
        instruments=["w"] if external else [],
        max_lags=max_lags,
        proxies=proxies,
        first_step="identity" if identity else "zz",
        proxy_error=proxy_error,
        **variance,
    )
    shape = (int(endogenous), max_lags or 9, external)
    columns = [ds[name] for name in proxies]
    options = {"identity": identity, "proxy_error": proxy_error, **variance}
    assert_matches(fit, plain_factor(ds, columns, *shape, **options))


@pytest.mark.parametrize("missing", [0, 0.04])
@pytest.mark.parametrize("count", [1, 2])
def test_regularized_proxies(missing, count):
    ds = short_panel(missing=missing, n_factors=2)
    fit = FITS["regularize"](ds, n_factors=count)
    assert_matches(fit, plain_factor(ds, weighted(ds), components=count))


@pytest.mark.parametrize("missing", [0, 0.04])
def test_observed_factors_and_unit_effects(missing):
    ds = short_panel(missing=missing)
    assert_matches(FITS["observed"](ds), plain_factor(ds, [ds.v1, ds.oil]))
    assert_matches(FITS["factor"](ds, effects="unit"), plain_factor(ds, [ds.v1, ds.oil**0]))


def test_the_components_leave_out_what_is_observed():
    ds = short_panel(20_000)
    loadings = np.random.default_rng(0).normal(5, 1, (2, 20_000, 1))
    ds = ds.assign(v1=ds.v1 + loadings[0], v2=ds.v2 - loadings[1])
    assert FITS["regularize"](ds).statistics["n_factors"] == 2
    fit = FITS["regularize"](ds, effects="unit")
    assert fit.statistics["n_factors"] == 1
    assert (abs(fit.params - [0.4, 0.6, 0]) < 3 * fit.std_errors).all()


@pytest.mark.parametrize("missing", [0, 0.04])
def test_each_candidate_is_a_fit_of_its_own_on_the_common_sample(missing):
    ds = short_panel(missing=missing, n_factors=2)
    fit, columns = FITS["bic"](ds), weighted(ds)
    table = fit.tables["candidates"]
    names = ["v1", "v1:first(y)", "v2", "v2:first(y)"]
    assert len(table) == 10
    for name, row in table.iterrows():
        chosen = [columns[names.index(part)] + 0 * sum(columns) for part in name.split(" + ")]
        plain = plain_factor(ds, chosen)
        bic = plain.J - np.log(fit.n_units) * 0.75 * 4**-0.3 * plain.df
        assert_allclose(row[["bic", "b[lag(y)]", "b[x]"]], [bic, *plain.theta[:2]], rtol=1e-6)
        if name == table.bic.idxmin():
            assert_matches(fit, plain)
    assert fit.statistics["bic"] == table.bic.min()


@pytest.mark.parametrize("n_factors", [1, 2])
@pytest.mark.parametrize(
    "options",
    [{"select": "bic"}, *({"select": "regularize", "criterion": c} for c in ("ER", "GR", "KP"))],
)
def test_the_number_of_factors_is_found(n_factors, options):
    fit = FITS["factor"](short_panel(20_000, n_factors=n_factors), **WEIGHTED, **options)
    assert fit.statistics["n_factors"] == n_factors
    assert (abs(fit.params - [0.4, 0.6, 0]) < 3 * fit.std_errors).all()


@pytest.mark.parametrize("criterion", ["ER", "GR"])
def test_the_mock_columns_let_every_proxy_be_a_factor(criterion):
    ds = short_panel(20_000, n_factors=2)
    fit = FITS["regularize"](ds, weights=["1"], criterion=criterion)
    assert fit.statistics["n_factors"] == 2
    assert_allclose(fit.params, FITS["factor"](ds, proxies=["v1", "v2"]).params, atol=1e-9)
    values, ratio = fit.tables["eigenvalues"].T.to_numpy()
    growth = np.log(values.sum() / values[1:].sum()) / np.log(values[1:].sum() / values[2:].sum())
    assert_allclose(ratio[0], values[0] / values[1] if criterion == "ER" else growth)


@pytest.mark.parametrize("missing", [0, 0.04])
@pytest.mark.parametrize("effects", ["none", "unit"])
def test_rank_tests(missing, effects):
    ds = short_panel(n_periods=5, missing=missing, n_factors=2)
    table = FITS["rank"](ds, effects=effects).tables["rank_tests"]
    proxies = np.stack([column.transpose("unit", "time") for column in weighted(ds)], axis=2)
    gaps = 0 * (ds.y.values + lag(ds.y.values) + ds.x.values + ds.z.values + proxies.sum(axis=2))
    proxies = (proxies + gaps[..., None])[:, 1:]
    if effects == "unit":
        mean, n = np.nanmean(proxies, axis=0), (~np.isnan(proxies)).sum(axis=0)
        proxies = np.diff(mean + np.nan_to_num(proxies - mean) * len(proxies) / n, axis=1)
    n_rows = proxies.shape[1]
    assert table.df.tolist() == [(n_rows - rank) * (4 - rank) for rank in range(4)]
    assert_allclose(table.statistic[0], plain_gmm.rank_test(proxies, 0))
    if effects == "none":  # the scaling depends a little on the basis of the directions
        assert_allclose(table.statistic, [plain_gmm.rank_test(proxies, r) for r in range(4)])


@pytest.mark.parametrize("effects", ["unit", "twoway"])
def test_a_system_finds_the_truth_far_from_zero_with_entry_and_exit(effects):
    rng = np.random.default_rng(0)
    effect, fixed = rng.normal(size=(20_000, 1)), rng.integers(2, size=20_000)
    x = rng.normal(3, 1, (20_000, 36)) + effect
    y = 4 + 0.3 * x + 0.7 * fixed[:, None] + effect + rng.normal(size=x.shape)
    y = lfilter([1], [1, -0.5], y)[:, -6:]
    entry = rng.integers(-2, 3, (20_000, 1))
    y[(np.arange(6) < entry) | (np.arange(6) > entry + 5)] = np.nan
    dims = ("unit", "time")
    ds = xr.Dataset({"y": (dims, y), "x": (dims, x[:, -6:]), "fixed": ("unit", fixed)})
    options = {"system": True, "differences_only": ["x"], "effects": effects}
    fit = ds.panel.dynamic_gmm("y ~ lag(y) + x + fixed", **options)
    assert (abs(fit.params - [0.5, 0.3, 0.7]) < 3 * fit.std_errors).all()
    assert fit.std_errors.max() < 0.03
    if effects == "unit":
        assert abs(fit.statistics["constant"] - 4) < 3 * fit.statistics["constant_std_error"]


@pytest.mark.parametrize("name", ["factor", "twoway", "constant"])
def test_rows_that_are_not_kept_supply_lags_and_instruments_only(name):
    ds = short_panel(n_periods=4)
    kept = np.random.default_rng(0).random(ds.y.shape) > 0.1
    kept[:9], kept[9:, 1:3] = False, True
    with warnings.catch_warnings(action="error"):  # units without a kept row are not missed
        fit = FITS[name](ds.assign(kept=(ds.y.dims, kept)).chunk(unit=150), where="kept")
    y, x, z = (ds[key].values for key in "yxz")
    if name == "factor":
        plain = plain_factor(ds, [ds.v1.where(kept)])
    else:
        model = np.where(kept, y, np.nan), [lag(y), x, z], [(y, 1), (x, 0)], [z]
        plain, _ = plain_gmm.dynamic_gmm(*model, name == "constant", twoway=name == "twoway")
    assert_matches(fit, plain)
    assert fit.resid.isnull().values[~kept].all()


def test_the_j_test_sees_a_missing_factor():
    ds = short_panel(5_000, n_factors=2)
    assert FITS["factor"](ds).tests["J"].pvalue < 1e-6
    assert FITS["factor"](ds, proxies=["v1", "v2"]).tests["J"].pvalue > 0.01


@given(
    seed=st.integers(0, 3),
    missing=MISSING,
    system=st.booleans(),
    collapse=st.booleans(),
    twoway=st.booleans(),
    endogenous=st.booleans(),
    max_lags=st.sampled_from([None, 2]),
    external=st.booleans(),
    variance=VARIANCES,
)
def test_dynamic_gmm(
    seed, missing, system, collapse, twoway, endogenous, max_lags, external, variance
):
    ds = short_panel(n_periods=5, missing=missing, seed=seed)
    fit = ds.panel.dynamic_gmm(
        MODEL,
        **{"endogenous" if endogenous else "predetermined": ["x"]},
        instruments=["w"] if external else [],
        max_lags=max_lags,
        system=system,
        collapse=collapse,
        effects="twoway" if twoway else "unit",
        **variance,
    )
    y, x, z, w = (ds[name].values for name in "yxzw")
    model = y, [lag(y), x, z], [(y, 1), (x, int(endogenous))], [z, w] if external else [z]
    plain, tests = plain_gmm.dynamic_gmm(
        *model, system, collapse, twoway, max_lags or 9, **variance
    )
    assert_matches(fit, plain)
    assert_allclose([fit.tests[f"AR({k})"].statistic for k in (1, 2)], tests, rtol=1e-6)


def test_unit_effects_as_a_factor_are_difference_gmm():
    """Both profile the same constant out of the same moments."""
    ds = short_panel()
    levels = ds.panel.factor_gmm("y ~ lag(y)", effects="unit")
    differences = ds.panel.dynamic_gmm("y ~ lag(y)")
    assert_allclose(levels.tidy(), differences.tidy(), rtol=1e-8)
    assert_allclose(levels.tests["J"].pvalue, differences.tests["J"].pvalue, rtol=1e-8)


def summary_row(fit, name):
    return next(line for line in fit.summary().splitlines() if line.startswith(name))[len(name) :]


@pytest.mark.parametrize(
    ("formula", "options", "role", "terms"),
    [
        (
            "y ~ lag(y) + x + I(x**2) + x:z + z",
            {"endogenous": ["x"]},
            "Endogenous",
            "x, I(x**2), x:z",
        ),
        ("y ~ x + lag(x)", {"endogenous": ["x"]}, "Predetermined", "lag(x)"),
        ("y ~ lag(y):z + z", {}, "Predetermined", "lag(y):z"),
        ("diff(y) ~ lag(y) + z", {}, "Predetermined", "lag(y)"),
        ("I(y - x) ~ lag(y) + z", {}, "Predetermined", "lag(y)"),
        ("y ~ lag(y) + z", {"endogenous": ["lag(y)"]}, "Endogenous", "lag(y)"),
        ("y ~ lag(y) + z", {"predetermined": ["y"]}, "Instruments", "y (lags 2 and up), diff(z)"),
        (
            "y ~ z",
            {"instruments": ["w"], "endogenous": ["w"]},
            "Instruments",
            "diff(z), w (lags 2 and up)",
        ),
    ],
)
def test_what_is_assumed_of_each_regressor(formula, options, role, terms):
    fit = short_panel(n_periods=5).panel.dynamic_gmm(formula, **options)
    assert summary_row(fit, role).strip() == terms


def test_weights_of_every_form():
    ds = short_panel()
    ds["base size"] = np.exp(ds.y.isel(time=0, drop=True) / 9)
    expected = FITS["factor"](ds.assign(v1=ds.v1 * ds["base size"]))
    for weight in ("base size", "exp(first(y) / 9)", "first(exp(y / 9))", "2 * `base size`"):
        assert_same_fit(FITS["factor"](ds, weights=[weight]), expected)


def test_factor_residuals_are_free_of_the_proxy():
    ds = short_panel(missing=0.04)
    fit = FITS["factor"](ds)
    errors = ds.y.values - np.tensordot(fit.params.values, [lag(ds.y.values), ds.x, ds.z], 1)
    errors[ds.v1.isnull()] = np.nan
    factor = ds.v1.where(~np.isnan(errors)).mean("unit").values * (0 * errors + 1)
    loadings = np.nansum(errors * factor, 1) / np.maximum(np.nansum(factor**2, 1), 1e-300)
    expected = errors - loadings[:, None] * factor
    expected[np.isfinite(errors).sum(axis=1) < 2] = np.nan
    assert_allclose(fit.resid, expected, atol=1e-10)
    assert_allclose(fit.fitted, ds.y - expected, atol=1e-10)


@pytest.mark.parametrize("name", ["twoway", "system"])
def test_dynamic_residuals_are_free_of_both_effects(name):
    ds = short_panel(20_000)
    noise = np.random.default_rng(1).normal(size=ds.y.shape)
    ds["y"] = ds.z + 5 * ds.oil + ds.v1.mean("time") + noise
    resid = FITS[name](ds, "y ~ z", predetermined=["z"]).resid
    assert_allclose(resid, noise - noise.mean(axis=1, keepdims=True), atol=0.2)


def test_a_saved_fit_keeps_its_tests_and_tables(tmp_path):
    for name in ("bic", "regularize", "system"):
        fit = FITS[name](short_panel())
        fit.save(tmp_path / name)
        loaded = xp.load_result(tmp_path / name)
        assert (loaded.summary(), loaded.tests) == (fit.summary(), fit.tests)
        assert loaded.statistics == fit.statistics
        assert all(table.equals(loaded.tables[key]) for key, table in fit.tables.items())
