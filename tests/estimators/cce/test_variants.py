"""Long-run forms, pooled slopes, instruments and regularised averages against plain versions."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp
from tests import plain_cce, plain_register
from tests import plain_long_run as plain
from tests.panels import DYNAMIC, STATIC, assert_same_fit, counting_reads, make_panel
from tests.plain_cce import lag
from tests.plain_register import clustered, make_register
from xpanel.engine.resample import Counts
from xpanel.engine.streams import Purpose, by_unit
from xpanel.estimators.cce import strength

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

ARDL = "y ~ lag(y) + x + lag(x) + z"
ECM = "diff(y) ~ lag(y) + x + z + diff(x)"
IV = {"endogenous": ["x"], "instruments": ["g", "h", "lag(h)"]}
CURES = {"averages_by": "industry", "average_where": "control", "average_units": "spanning"}
FITS = {
    "cs-ardl": ("ccemg", ARDL, {}),
    "pmg": ("pmg", ECM, {}),
    "pooled": ("ccemg", DYNAMIC, {"pooled": ["x"]}),
    "iv": ("ccep", STATIC, IV),
    "iv mean group": ("ccemg", DYNAMIC, IV),
    "regularised": ("ccep", STATIC, {"n_factors": 2}),
}


def with_instrument(ds):
    noise = np.random.default_rng(5).normal(size=ds.x.shape)
    return ds.assign(h=ds.x + noise)


def fitted(name, ds, **more):
    method, formula, options = FITS[name]
    return getattr(ds.panel, method)(formula, **options | more)


def everything(fit):
    """The coefficients, and what is estimated beside them."""
    tables = [fit.tidy(), *(t for name, t in fit.tables.items() if name.endswith("_run"))]
    return np.vstack([table[["estimate", "std_error"]] for table in tables]).T


@pytest.fixture(scope="module")
def register():
    return with_instrument(make_register(n_periods=28))


@pytest.fixture(scope="module")
def balanced():
    ds, units = with_instrument(make_panel(36)), np.arange(36)
    return ds.assign(w=("unit", 1.0 + units % 3), region=("unit", units % 4))


class Sample:
    """Either the register as it is, or in chunks with weights, clusters and every cure."""

    def __init__(self, ds, is_cured):
        self.is_cured, self.ds = is_cured, ds.chunk(unit=25) if is_cured else ds
        self.values = {name: ds[name].values for name in ds.data_vars}
        self.weights = ds.w.values if is_cured else np.ones(ds.sizes["unit"])
        self.options = {"sample_weights": "w", "cluster": "region", **CURES} if is_cured else {}

    def units(self, terms):
        if not self.is_cured:
            return plain_register.pieces(terms)
        groups, controls = self.values["industry"], self.values["control"][:, None]
        return plain_register.pieces(terms, "spanning", groups, controls, self.weights)

    def cov(self, influences, n_units=None):
        if self.is_cured:
            return clustered(influences, self.values["region"])
        return influences.T @ influences * (n_units / (n_units - 1) if n_units else 1)

    def check(self, table, estimates, influences, n_units=None, rtol=1e-7):
        assert_allclose(table["estimate"], estimates, rtol=rtol)
        assert_allclose(
            table["std_error"] ** 2, self.cov(influences, n_units).diagonal(), rtol=rtol
        )


@pytest.fixture(params=[False, True], ids=["plain", "cured"])
def sample(request, register):
    return Sample(register, request.param)


def test_the_long_run_of_units_is_the_mean_of_their_ratios(sample):
    y, x, z = map(sample.values.get, "yxz")
    fit = fitted("cs-ardl", sample.ds, **sample.options)
    expected = plain.long_runs(sample.units([y, lag(y), x, lag(x), z]), sample.weights)
    sample.check(fit.long_run(of="units"), *expected, fit.n_units)
    assert list(fit.long_run(of="units").index) == ["x", "z", "adjustment"]


def test_the_error_correction_form_has_the_same_long_runs(balanced):
    options = {"averages": ["y", "x"], "correction": "jackknife"}
    levels, changes = (balanced.panel.ccemg(f, **options) for f in (ARDL, ECM))
    assert_allclose(changes.long_run(of="units"), levels.long_run(of="units"), rtol=1e-6)
    own = changes.unit_params.to_pandas()
    assert changes.long_run(of="units").loc["z", "estimate"] == pytest.approx(
        -(own["z"] / own["lag(y)"]).mean()
    )


def test_pmg_maximises_the_likelihood(sample):
    y, x, z = map(sample.values.get, "yxz")
    averages = ["diff(y)", "lag(y)", "x", "z", "diff(x)"]
    fit = fitted("pmg", sample.ds, averages=averages, **sample.options)
    units = sample.units([y - lag(y), lag(y), x, z, x - lag(x)])
    theta, influences, height, short_run = plain.pmg(units, sample.weights, 2)
    sample.check(fit.tidy(), theta, influences, rtol=1e-5)
    sample.check(fit.tables["short_run"], *short_run, fit.n_units, rtol=1e-5)
    assert fit.statistics["loglik"] == pytest.approx(height)


def test_pmg_averages_the_levels_and_leaves_each_units_own_residuals(balanced):
    fit = fitted("pmg", balanced)
    assert_same_fit(fit, fitted("pmg", balanced, averages=["y", "x", "z"]))
    variances = (fit.resid**2).mean("time")
    assert float(-23 / 2 * (np.log(2 * np.pi * variances) + 1).sum()) == pytest.approx(
        fit.statistics["loglik"]
    )
    assert_allclose(fit.unit_params.mean("unit"), everything(fit)[0])


def test_pmg_takes_the_higher_of_two_maxima():
    """The few units with a long run of 3 dominate the pooled start, and the rest the likelihood."""
    rng, is_few = np.random.default_rng(0), np.arange(30)[:, None] < 5
    x, y = rng.normal(size=(2, 30, 60))
    x = x.cumsum(axis=1)
    for period in range(1, 60):
        y[:, period] += 0.5 * (y[:, period - 1] + np.where(is_few, 3, 1)[:, 0] * x[:, period])
    scale = np.where(is_few, 100, 1)
    ds = xr.Dataset({"y": (("unit", "time"), scale * y), "x": (("unit", "time"), scale * x)})
    formula = "diff(y) ~ lag(y) + x"
    assert ds.panel.ccep(formula, averages=[]).long_run().iloc[0, 0] > 2.8
    with pytest.warns(xp.PanelWarning, match="more than one maximum"):
        assert ds.panel.pmg(formula, averages=[]).params["x"] == pytest.approx(1, abs=0.05)


def test_partly_pooled_slopes_are_one_stacked_regression(sample):
    y, x, z = map(sample.values.get, "yxz")
    fit = fitted("pooled", sample.ds, **sample.options)
    inflation = 1 if sample.is_cured else np.sqrt(fit.n_units / (fit.n_units - 1))
    expected = plain.partly_pooled(sample.units([y, x, lag(y), z]), sample.weights, 1, inflation)
    sample.check(fit.tidy().loc[["x", "lag(y)", "z"]], *expected)


def test_two_stage_least_squares_pooled(sample):
    y, x, z, g, h = map(sample.values.get, "yxzgh")
    fit, units = fitted("iv", sample.ds, **sample.options), sample.units([y, x, z, g, h, lag(h)])
    slopes, influences, moments, d = plain.pooled_two_stage(
        units, sample.weights, [0, 1], [1, 2, 3, 4]
    )
    sample.check(fit.tidy(), slopes, influences)
    weight, total = np.linalg.inv(sample.cov(moments)), moments.sum(axis=0)
    left = total - d @ np.linalg.solve(d.T @ weight @ d, d.T @ weight @ total)
    assert (fit.tests["J"].statistic, fit.tests["J"].df) == (pytest.approx(left @ weight @ left), 2)

    first = [unit._replace(y=unit.w[:, 0], w=unit.w[:, 1:]) for unit in units]
    slopes, influences = plain_register.pooled(first, sample.weights)
    wald = slopes[1:] @ np.linalg.solve(sample.cov(influences)[1:, 1:], slopes[1:])
    assert fit.statistics["first_stage_f"] == pytest.approx(wald / 3)


def test_two_stage_least_squares_by_unit(sample):
    y, x, z, g, h = map(sample.values.get, "yxzgh")
    fit = sample.ds.panel.ccemg(STATIC, **IV, **sample.options)
    units = sample.units([y, x, z, g, h, lag(h)])
    expected = plain.two_stage_mean_group(units, sample.weights, [0, 1], [1, 2, 3, 4])
    sample.check(fit.tidy(), *expected, fit.n_units)

    def squares(unit, columns):
        w = unit.annihilator @ unit.w
        return np.linalg.lstsq(w[:, columns], w[:, 0])[1][0]

    ratios = [
        (squares(u, [1]) / squares(u, [1, 2, 3, 4]) - 1) * (u.df - 4) / 3 for u in units if u.df > 4
    ]
    expected = np.exp(np.log(ratios).mean()), np.mean(np.less(ratios, 10))
    assert_allclose(fit.tables["first_stage"].loc["x"], expected)


def test_the_first_stage_is_weak_if_two_regressors_share_one_good_instrument(balanced):
    ds = balanced.assign(z=balanced.z + balanced.h, v=balanced.g.roll(unit=1))
    with pytest.warns(xp.PanelWarning, match="are weak"):
        fit = ds.panel.ccep(STATIC, endogenous=["x", "z"], instruments=["h", "v"])
    assert fit.statistics["first_stage_f"] < 10 and "J" not in fit.tests
    alone = ds.panel.ccep("y ~ x", endogenous=["x"], instruments=["h", "v"])
    assert alone.statistics["first_stage_f"] > 50


@pytest.mark.parametrize("count", ["auto", 1, 3])
def test_regularised_averages_are_their_first_components(balanced, count):
    series, weights = np.array([balanced[name].values for name in "yxzg"]), balanced.w.values
    options = {"n_factors": count, "extra_averages": ["g"], "seed": 3 * (count == "auto")}
    signs = 2 * by_unit(3, Purpose.RANDOM_SIGNS, 0, 36, 2) - 1
    columns = plain.regularised(series, weights, signs, None if count == "auto" else count)
    units = plain_cce.units(series[:3], columns)
    for ds in (balanced, balanced.chunk(unit=7)):
        fit = ds.panel.ccep(STATIC, sample_weights="w", **options)
        slopes, influences = plain_register.pooled(units, weights)
        assert fit.statistics["n_factors"] == len(columns)
        assert_allclose(fit.params, slopes)
        assert_allclose(fit.cov, influences.T @ influences)
    fit = balanced.panel.ccemg(STATIC, sample_weights="w", **options)
    assert_allclose(fit.params, plain_register.mean_group(units, weights)[0])


def test_all_components_are_plain_cce_and_too_few_are_pointed_out():
    ds, options = make_panel(2000, 12), {"trend": True, "common": ["oil"], "average_lags": {"z": 1}}
    assert_same_fit(ds.panel.ccep(STATIC, n_factors=4, **options), ds.panel.ccep(STATIC, **options))
    ds = xp.simulate.kapetanios_serlenga_shin(2000, 20, experiment=3).compute()
    with pytest.warns(xp.PanelWarning, match="2 directions far above their noise"):
        ds.panel.ccep(n_factors=1)


@pytest.mark.parametrize("name", ["pooled", "iv", "iv mean group"])
def test_the_half_panel_jackknife_combines_three_fits(name):
    ds = with_instrument(make_panel(20, 41))
    fit = fitted(name, ds, correction="jackknife", averages=[])
    halves = (ds, ds.isel(time=slice(21)), ds.isel(time=slice(20, None)))
    whole, first, second = (fitted(name, half, averages=[]).params for half in halves)
    assert_allclose(fit.params, 2 * whole - (first + second) / 2)
    if name != "iv":
        assert_allclose(fit.unit_params.mean("unit"), fit.params)


def test_a_regularised_draw_has_its_own_averages_in_the_samples_scaling(balanced):
    series = np.array([balanced[name].values for name in "yxz"])
    counts, ones = Counts(2, 36).of([1], 0, 36)[0], np.ones(36)
    units = plain_cce.units(series, plain.regularised(series, ones, ones, 2, counts))
    for method, solve in (("ccep", plain_register.pooled), ("ccemg", plain_register.mean_group)):
        fit = getattr(balanced.panel, method)(STATIC, n_factors=2, vcov=xp.Bootstrap(3, seed=2))
        assert_allclose(fit.draws.iloc[1], solve(units, counts)[0])


@pytest.mark.parametrize("name", list(FITS)[:-1])
def test_a_draw_is_a_fit_to_the_units_that_it_picks(name, balanced):
    fit = fitted(name, balanced.chunk(unit=20), vcov=xp.Bootstrap(3, seed=2))
    picked = np.repeat(np.arange(36), Counts(2, 36).of([1], 0, 36)[0].astype(int))
    again = fitted(name, balanced.isel(unit=picked).assign_coords(unit=np.arange(36)))
    tables = [fit.draws, *(t for key, t in fit.tables.items() if key.endswith("_draws"))]
    assert_allclose(np.hstack(tables)[1], everything(again)[0], rtol=0, atol=1e-6)
    assert_allclose(np.hstack(tables).std(axis=0, ddof=1), everything(fit)[1])


@pytest.mark.parametrize("name", FITS)
def test_grouped_draws_agree_with_analytic_errors(name):
    ds, options = with_instrument(make_panel(600, 30, seed=1)), {"extra_averages": ["g"]}
    analytic = fitted(
        name, ds, **options, vcov="generated" if name in ("cs-ardl", "pooled") else None
    )
    grouped = fitted(name, ds, **options, vcov=xp.Bootstrap(150, groups=200))
    assert_allclose(everything(grouped), everything(analytic), rtol=0.3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("cs-ardl", {"correction": "jackknife", "averages": ["y", "x"]}),
        ("pooled", CURES),
        ("iv", {"instruments": ["h"]}),  # with more, a term that valid ones make vanish is left out
        ("iv mean group", {"averages": ["y", "x"]}),
    ],
)
def test_generated_errors_are_derivatives_in_the_weights(name, options, register, monkeypatch):
    monkeypatch.setattr(strength, "STRONG", 1e-100)
    ds = register.assign(third=register.region % 3)

    def estimates(label, step):
        own = ds.assign(w=ds.w * (1 + step * (ds.third == label)))
        return everything(fitted(name, own, sample_weights="w", **options))[0]

    changes = np.array([(estimates(g, 1e-6) - estimates(g, -1e-6)) / 2e-6 for g in range(3)])
    fit = fitted(name, ds, sample_weights="w", vcov="generated", cluster="third", **options)
    assert_allclose(everything(fit)[1] ** 2, clustered(changes, np.arange(3)).diagonal(), rtol=1e-4)


@pytest.mark.parametrize("name", FITS)
def test_groups_conditions_and_scales_change_nothing_else(name, balanced):
    ds = balanced.assign(half=balanced.region % 2)
    apart = fitted(name, ds.isel(unit=slice(1, None, 2)))
    assert_allclose(
        everything(fitted(name, ds.chunk(unit=10), by="half")[1]), everything(apart), 1e-6
    )
    assert_allclose(everything(fitted(name, ds, where="half == 1")), everything(apart), 1e-6)
    moved = ds.assign({v: 1e9 * (ds[v] + 1e4) for v in "yxz"}).assign(h=1e-9 * ds.h)
    assert_allclose(everything(fitted(name, moved, where="half == 1")), everything(apart), 1e-5)


@pytest.mark.parametrize("name", FITS)
def test_each_takes_two_reads_but_pmg(name, balanced):
    lazy, reads = counting_reads(balanced)
    fitted(name, lazy)
    (count,) = set(reads.values())
    assert 3 < count <= 8 if name == "pmg" else count == 2
