"""This family against its unit-by-unit versions."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import chi2

import xpanel as xp
from tests import plain_pc as plain
from tests.minima import hard_panel, sums_of_squares
from tests.panels import DYNAMIC, STATIC, assert_same_fit, make_panel, quietly
from xpanel.estimators.pc import descent
from xpanel.estimators.pc.moments import Moments
from xpanel.estimators.pc.proof import examine


def grouped(ds, seed=0):
    """With a region per unit, in text, and a size class that changes over time."""
    rng = np.random.default_rng(seed)
    region, size = rng.integers(3, size=ds.sizes["unit"]), rng.integers(2, size=ds.y.shape)
    names = np.array(["north", "south", "east"], dtype=object)[region]
    ds = ds.assign(region=("unit", names), size=(("unit", "time"), size))
    return ds, [np.broadcast_to(region[:, None], size.shape), size]


def integrated(n_units=30, n_periods=25, seed=0):
    ds = make_panel(n_units, n_periods, seed=seed)
    x, z = ds.x.cumsum("time").values, ds.z.cumsum("time").values
    return ds.assign(x=(ds.x.dims, x), z=(ds.z.dims, z), y=ds.g + ds.x / 2 + x - z)


def same(actual, desired):
    assert_allclose(actual, desired, rtol=1e-7, atol=1e-10, equal_nan=False)


@given(
    seed=st.integers(0, 999),
    missing=st.sampled_from([0, 0.1, 0.2]),
    n_groupings=st.integers(0, 2),
    vcov=st.sampled_from(["cluster", "nonparametric"]),
)
def test_fe_is_least_squares_with_dummies(seed, missing, n_groupings, vcov):
    ds, groupings = grouped(make_panel(24, 20, missing, seed), seed)
    z = plain.arrays(ds, "y", "x", "z")
    net = plain.less_dummies(z, groupings[:n_groupings] or [0 * groupings[0]])
    fit = ds.panel.fe(STATIC, time_by=["region", "size"][:n_groupings], vcov=vcov)
    same(fit.params, plain.ols(net))
    same(fit.resid.fillna(0), net @ np.append(1, -fit.params))
    same((fit.fitted + fit.resid).fillna(0), ds.y.where(ds.x.notnull()).fillna(0))
    if vcov == "cluster" or not n_groupings:  # a unit alone in its group has no slopes of its own
        same(fit.std_errors, plain.std_errors(net, fit.params, vcov))


def test_fe_mean_group():
    ds, groupings = grouped(make_panel(missing=0.1))
    slopes = plain.own_slopes(plain.less_dummies(plain.arrays(ds, "y", "x", "z"), groupings))
    fit = ds.panel.fe(STATIC, time_by=["region", "size"], mean_group=True)
    same(fit.unit_params, slopes)
    same([fit.params, fit.std_errors], [slopes.mean(0), slopes.std(0, ddof=1) / np.sqrt(40)])


def test_fe_on_two_sets_of_units_that_share_no_period():
    ds = make_panel()
    ds.y[:20, 10:] = ds.y[20:, :12] = np.nan
    net = plain.less_dummies(plain.arrays(ds, "y", "x", "z"), [np.zeros(ds.y.shape, int)])
    same(ds.panel.fe(STATIC).params, plain.ols(net))


@pytest.mark.parametrize("time_by", [[], ["region", "size"]])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_period_effects_by_iteration_are_the_direct_ones(monkeypatch, time_by, missing):
    ds = grouped(make_panel(missing=missing))[0]
    ds["z"] = ds.z - ds.z.mean("unit") + 1e6  # nothing for the iteration to do but round
    direct = ds.panel.fe(DYNAMIC, time_by=time_by)
    monkeypatch.setattr("xpanel.estimators.fe.period_effects._MAX_DIRECT_CELLS", 0)
    iterated = ds.panel.fe(DYNAMIC, time_by=time_by)
    assert iterated.converged
    assert_same_fit(iterated, direct, rtol=1e-7)


@given(
    seed=st.integers(0, 999),
    r=st.integers(1, 3),
    standardize=st.booleans(),
    vcov=st.sampled_from(["cluster", "nonparametric"]),
)
def test_pc(seed, r, standardize, vcov):
    ds = make_panel(20, 14, seed=seed)
    raw, corrected, net = plain.hny(plain.arrays(ds, "y", "x", "z"), r, standardize)
    options = {"n_factors": r, "standardize": standardize}
    fit = ds.panel.pc(STATIC, vcov=vcov, **options)
    same([fit.params, fit.std_errors], [corrected, plain.std_errors(net, corrected, vcov)])
    same(ds.panel.pc(STATIC, correction=None, **options).params, raw)
    group = ds.panel.pc(STATIC, mean_group=True, **options)
    same(group.unit_params, plain.own_slopes(net))
    same(group.params, plain.own_slopes(net).mean(axis=0) + corrected - raw)


@pytest.mark.parametrize("effects", ["unit", "twoway", "none"])
@pytest.mark.parametrize(("correction", "bandwidth"), [("bai", None), ("moon-weidner", 3)])
@pytest.mark.parametrize("vcov", ["cluster", "nonparametric"])
def test_ife(effects, correction, bandwidth, vcov):
    ds = make_panel()
    z = plain.arrays(ds.assign(before=ds.y.shift(time=1)), "y", "before", "x", "z")[:, 1:]
    raw, corrected, net = plain.bai(z, 2, effects, bandwidth or 0)
    options = {"n_factors": 2, "effects": effects}
    fit = ds.panel.ife(DYNAMIC, correction=correction, bandwidth=bandwidth, vcov=vcov, **options)
    same([fit.params, fit.std_errors], [corrected, plain.std_errors(net, corrected, vcov)])
    same(ds.panel.ife(DYNAMIC, correction=None, **options).params, raw)


def test_ife_passes_by_the_local_minimum_that_fixed_effects_lead_to():
    rng = np.random.default_rng(0)
    common, weak = (np.outer(rng.normal(size=40), rng.normal(size=30)) for _ in range(2))
    x = common + 0.2 * rng.normal(size=common.shape)
    y = x + common + 0.2 * weak + 0.5 * rng.normal(size=common.shape)
    ds = xr.Dataset({"y": (("unit", "time"), y), "x": (("unit", "time"), x)})
    z = plain.less_effects(plain.arrays(ds, "y", "x"))
    (local, higher), (best, lower) = (plain.alternate(z, 1, b) for b in (plain.ols(z), np.ones(1)))
    assert local > best + 0.5
    assert lower < higher
    same(ds.panel.ife("y ~ x", n_factors=1, correction=None).params, best)


@pytest.mark.parametrize("seed", [32, 50, 224, 275, 834, 1106, 1631, 1665, 11850])
def test_ife_finds_the_lowest_of_several_minima(seed):
    own, ends = sums_of_squares(seed)
    assert ends.max() > 1.001 * ends.min()
    assert own < (1 + 1e-9) * ends.min()


def test_a_minimum_that_is_not_the_lowest_is_never_proved_so():
    verdicts = []
    for seed in range(150):
        z, count = hard_panel(np.random.default_rng(seed))
        n_series, n_units, n_periods = z.shape
        if n_series > 3 or n_periods > 15:
            continue
        stacked = np.hstack(list(z - z.mean(axis=2, keepdims=True)))
        blocks = Moments.of_gram(stacked.T @ stacked, n_units, np.ones(n_periods, bool)).blocks
        starts = np.outer([-2, 0, 1, 2, 4], np.ones(n_series - 1))
        ends = {
            round(e.ssr, 3): e for e in (descent._descend(blocks, count, b, 1e-9) for b in starts)
        }
        for ssr, end in ends.items():
            axes = descent._axes(blocks, count, end)
            verdicts.append((ssr > min(ends), examine(blocks, count, *end[:2], axes).is_proved))
    is_higher, is_proved = np.transpose(verdicts)
    assert is_higher.sum() >= 3
    assert not is_proved[is_higher].any()
    assert is_proved[~is_higher].mean() > 0.8


def test_the_test_of_additive_effects():
    ds = make_panel()
    z = plain.less_effects(plain.arrays(ds, "y", "x", "z"), "twoway")
    slopes, _, net = plain.bai(z, 2, "twoway")
    variance = ((net @ np.append(1, -slopes)) ** 2).sum() / (37 * 21 - 2)
    wider, narrower = (np.linalg.inv((v.mT @ v).sum(axis=0)[1:, 1:]) for v in (net, z))
    distance = plain.ols(z) - slopes
    test = ds.panel.loadings_test(STATIC, n_factors=2).tests["additive_effects"]
    same(test.statistic, distance @ np.linalg.solve(variance * (wider - narrower), distance))


@pytest.mark.parametrize("method", ["ife", "pc", "cupfm"])
def test_factors_and_loadings_make_up_the_errors(method):
    ds = integrated()
    fit = getattr(ds.panel, method)(STATIC, n_factors=2)
    errors = (ds.y - fit.params["x"] * ds.x - fit.params["z"] * ds.z).sel(time=fit.factors.time)
    common = xr.dot(fit.loadings, fit.factors, dim="factor")
    same(fit.resid.dropna("time"), errors - errors.mean("time") - common)
    same(fit.factors.values.T @ fit.factors.values / fit.factors.sizes["time"], np.eye(2))


@pytest.mark.parametrize("estimator", ["pc", "ife"])
@pytest.mark.parametrize("vcov", ["cluster", "nonparametric"])
def test_loadings_test(estimator, vcov):
    ds = make_panel()
    z = plain.arrays(ds, "y", "x", "z")
    two_way = plain.less_effects(z, "twoway")
    _, slopes, net = (plain.hny if estimator == "pc" else plain.bai)(z, 2)
    psi = plain.influence(two_way, plain.ols(two_way), vcov) - plain.influence(net, slopes, vcov)
    distance = plain.ols(two_way) - slopes
    statistic = distance @ np.linalg.solve(psi.T @ psi, distance)
    test = ds.panel.loadings_test(STATIC, estimator=estimator, n_factors=2, vcov=vcov)
    same([test.statistic, test.pvalue, test.df], [statistic, chi2.sf(statistic, 2), 2])


@pytest.mark.parametrize(("experiment", "chosen"), [(1, "fe"), (3, "ife")])
def test_pretest_fits_what_the_test_decides(experiment, chosen):
    ds = xp.simulate.kapetanios_serlenga_shin(60, 30, experiment=experiment).compute()
    fit = ds.panel.pretest(estimator="ife", vcov="nonparametric")
    assert fit.method == chosen
    assert_same_fit(fit, getattr(ds.panel, chosen)(vcov="nonparametric"))
    assert fit.tests["loadings"] == ds.panel.loadings_test(estimator="ife", vcov="nonparametric")
    assert ds.panel.pretest(level=1 - 1e-9).method == "pc"


@given(seed=st.integers(0, 999), missing=st.sampled_from([0, 0.3, 0.7]))
def test_cd(seed, missing):
    ds = make_panel(12, 12, missing, seed)
    with quietly():
        same(ds.panel.cd_test("g").statistic, plain.cd(ds.g.values))


def test_cd_in_blocks_and_beyond_them(monkeypatch):
    ds = make_panel(missing=0.1)
    monkeypatch.setattr("xpanel.diagnostics.pairs._BLOCK", 7)
    same(ds.panel.cd_test("g").statistic, plain.cd(ds.g.values))
    monkeypatch.setattr("xpanel.diagnostics.pairs.MAX_UNITS", 39)
    z, counts = (ds.g - ds.g.mean("time")) / ds.g.std("time"), ds.g.count("unit")
    pairs = (z.sum("unit") ** 2 - (z**2).sum("unit")).sum()
    test = ds.panel.cd_test("g")
    same(test.statistic, pairs / np.sqrt(2 * (counts * (counts - 1)).sum()))
    assert "over its own periods" in test.details["Correlations"]


def test_cdw_is_cd_after_some_choice_of_signs():
    values = make_panel(5).g
    by_signs = [plain.cd(values.values * (2 * np.c_[[*s]] - 1)) for s in np.ndindex((2,) * 5)]
    found = [values.to_dataset().panel.cd_test("g", method="cdw", seed=s) for s in range(8)]
    assert all(np.isclose(test.statistic, by_signs).any() for test in found)
    assert len({test.statistic for test in found}) > 3


@pytest.mark.parametrize("r", [1, 3])
def test_cd_star(r):
    ds = make_panel()
    same(ds.panel.cd_test("g", method="cd*", n_factors=r).statistic, plain.cd_star(ds.g.values, r))
    for fit in (ds.panel.ccep(STATIC), ds.panel.fe(STATIC)):
        errors = ds.y - fit.params["x"] * ds.x - fit.params["z"] * ds.z
        same(fit.cd_test(method="cd*", n_factors=r).statistic, plain.cd_star(errors.values, r))


def test_criteria():
    ds = make_panel(60, 30)
    n, t, k = 60, 30, np.arange(6)
    mu = np.linalg.svd(plain.less_effects(ds.g.values), compute_uv=False) ** 2
    mu /= mu.sum()
    v = np.array([mu[count:].sum() for count in range(7)])
    mock = np.append(1 / np.log(t), mu)
    growth = np.log(np.append(1 + mock[0], v[:-1]) / v)
    expected = {
        "IC_p1": np.log(v[k]) + k * (n + t) / (n * t) * np.log(n * t / (n + t)),
        "IC_p2": np.log(v[k]) + k * (n + t) / (n * t) * np.log(t),
        "IC_p3": np.log(v[k]) + k * np.log(t) / t,
        "AIC_1": v[k] + k * v[5] * 2 / t,
        "ER": mock[k] / mock[k + 1],
        "GR": growth[k] / growth[k + 1],
    }
    with pytest.warns(xp.PanelWarning, match="AIC_1 is the largest allowed"):
        count = ds.panel.n_factors("g", max_factors=5)
    same(count.criteria[list(expected)].T, list(expected.values()))
    same(count.eigenvalues, mu[:6])
    assert count.choices[["IC_p1", "IC_p2", "GR"]].tolist() == [2, 2, 2]


@pytest.mark.parametrize("averages", [None, []])
def test_slope_test(averages):
    ds = make_panel()
    z = plain.arrays(ds, "y", "x", "z")
    columns = np.column_stack([np.ones(24), z.mean(axis=0)])[:, : 4 if averages is None else 1]
    same(ds.panel.slope_test(STATIC, averages=averages).statistic, plain.delta(z, columns))
