"""What the GMM estimators do with awkward data and with mistaken options."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp
from tests.gmm_panels import FITS, MODEL, WEIGHTED, short_panel
from tests.panels import assert_same_fit, counting_reads, quietly

SOME = ["factor", "difference", "system"]


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("scale", [1e9, 1e-9])
def test_scaled_regressors(name, scale):
    ds = short_panel(missing=0.04)
    with quietly():
        fit, scaled = FITS[name](ds), FITS[name](ds.assign(x=ds.x * scale, z=ds.z / scale))
    for column in ("estimate", "std_error"):
        assert_allclose(
            scaled.tidy()[column] * [1, scale, 1 / scale], fit.tidy()[column], rtol=1e-8
        )
    assert_allclose(scaled.tests["J"].statistic, fit.tests["J"].statistic, rtol=1e-8)


def test_a_scaled_proxy_and_outcome():
    ds = short_panel(n_factors=2)
    for name in ("observed", "bic"):
        scaled = FITS[name](ds.assign(y=ds.y * 1e9, v1=ds.v1 / 1e9, oil=ds.oil * 1e9))
        assert_allclose(scaled.params / [1, 1e9, 1e9], FITS[name](ds).params, rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "shifted", "missing"),
    [
        ("difference", "z", 0.04),
        ("twoway", "xyz", 0),
        ("system", "xyz", 0),
        ("system", "z", 0.04),
        ("constant", "z", 0.04),
    ],
)
def test_shifts_that_the_effects_absorb(name, shifted, missing):
    ds = short_panel(missing=missing)
    with quietly():
        moved = FITS[name](ds.assign({key: ds[key] + 1e6 for key in shifted}))
        assert_same_fit(moved, FITS[name](ds), rtol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "int32"])
@pytest.mark.parametrize("name", SOME)
def test_narrow_storage(name, dtype):
    ds = (short_panel() * 1e5).astype(dtype)
    assert_same_fit(FITS[name](ds), FITS[name](ds.astype("float64")))


def test_a_nearly_perfect_fit_keeps_its_digits():
    ds = short_panel()
    noise = np.random.default_rng(1).normal(size=ds.y.shape)
    rough, fine = (
        ds.assign(y=ds.x + ds.z + size * noise).panel.dynamic_gmm("y ~ x + z", predetermined=["x"])
        for size in (1, 1e-7)
    )
    assert_allclose(fine.std_errors * 1e7, rough.std_errors, rtol=1e-5)
    with pytest.raises(xp.ModelError, match="fitted exactly"):
        ds.assign(y=ds.x + ds.z).panel.dynamic_gmm("y ~ x + z", predetermined=["x"])


@pytest.mark.parametrize("name", ["baseline", *SOME])
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda ds: 0.1 + 0 * ds.z, "'bad' is constant over time"),
        (lambda ds: 0 * ds.z, "'bad' is constant over time"),
        (lambda ds: ds.oil, "'bad' is common to all units"),
        (lambda ds: ds.x - 2 * ds.z, "'bad' is collinear with 'x', 'z',"),
        (lambda ds: (1e9 * ds.z).astype("float32"), "'bad' is collinear with 'z',"),
    ],
)
def test_unusable_regressors_are_named(name, make, message):
    ds = short_panel()
    with pytest.raises(xp.ModelError, match=message):
        FITS[name](ds.assign(bad=make(ds)), f"{MODEL} + bad")


@pytest.mark.parametrize("name", ["baseline", "factor", "difference"])
def test_only_a_system_takes_a_regressor_without_changes_of_its_own(name):
    ds = short_panel().assign(fixed=lambda ds: ds.z.mean("time"))
    ds["age"] = ds.fixed + ds.oil
    with pytest.raises(xp.ModelError, match="'fixed' is constant over time"):
        FITS[name](ds, f"{MODEL} + fixed")
    with pytest.raises(xp.ModelError, match="'age' is common to all units"):
        FITS[name](ds, f"{MODEL} + age")


@pytest.mark.parametrize("option", ["endogenous", "differences_only"])
def test_a_fixed_regressor_needs_an_instrument_in_levels(option):
    ds = short_panel().assign(fixed=lambda ds: ds.z.mean("time"))
    with pytest.raises(xp.ModelError, match="'fixed' has no changes of its own"):
        FITS["constant"](ds, "y ~ lag(y) + x + fixed", **{option: ["fixed"]})
    fit = FITS["constant"](ds, "y ~ lag(y) + x + fixed", instruments=["z"], **{option: ["fixed"]})
    assert np.isfinite(fit.std_errors).all()


def test_rank_tests_of_awkward_proxies():
    ds = short_panel().assign(twin=lambda ds: 3 * ds.v1)
    expected = FITS["rank"](ds).tables["rank_tests"]
    repeated = FITS["rank"](ds, proxies=["v1", "twin", "v2"])
    assert_allclose(repeated.tables["rank_tests"], expected, rtol=1e-6)
    mixed = FITS["rank"](ds.assign(v1=1e6 * ds.v1, v2=ds.v2 - ds.v1))
    assert_allclose(mixed.tables["rank_tests"], expected, rtol=1e-6)
    with pytest.raises(xp.ModelError, match="singular covariance"):
        FITS["rank"](ds, proxies=["v1", "oil"], weights=["1"])
    with pytest.warns(xp.PanelWarning, match="cannot be told from zero"):
        assert FITS["rank"](ds, proxies=["z"], weights=["1"]).statistics["n_factors"] == 1


def test_a_regressor_that_the_factor_absorbs():
    ds = short_panel()
    with pytest.raises(xp.ModelError, match="'bad' is collinear with the factors"):
        FITS["observed"](ds.assign(bad=ds.oil * ds.z.mean("time")), f"{MODEL} + bad")


@pytest.mark.parametrize("variable", ["y", "x", "v1", "w"])
def test_infinity_is_counted(variable):
    ds = short_panel()
    ds[variable][[3, 300], 0] = np.inf
    with pytest.raises(xp.DataError, match=f"'{variable}' is infinite in 2 cells.*unit 3 "):
        FITS["regularize"](ds.chunk(unit=200), instruments=["w"])


def test_a_weight_is_judged_in_the_first_period_only():
    ds = short_panel()
    ds["w"][:, 0] = 2 + abs(ds.w[:, 0])
    expected = FITS["factor"](ds.assign(v1=ds.v1 * np.log(ds.w.isel(time=0, drop=True))))
    assert_same_fit(FITS["factor"](ds, weights=["log(first(w))"]), expected)
    with pytest.raises(xp.DataError, match=r"log\(z\) takes the log of zero or less"):
        FITS["factor"](ds, weights=["log(first(z))"])


def test_redundant_proxies_are_dropped():
    ds = short_panel()
    ds = ds.assign(twin=3 * ds.v1, flat=ds.v2 - ds.v2.mean("unit"))
    expected = FITS["factor"](ds)
    fit = FITS["factor"](ds, proxies=["flat", "v1", "twin"])
    assert_same_fit(fit, expected)
    assert (fit.tests["J"].df, fit.statistics["n_factors"]) == (expected.tests["J"].df, 1)
    assert "Dropped as redundant  flat, twin" in fit.summary()
    for select in ("regularize", "bic"):
        fit = FITS["factor"](ds, proxies=["v1", "twin"], select=select)
        assert_allclose(fit.params, expected.params, rtol=1e-8)
        with pytest.raises(xp.ModelError, match="zero on average"):
            FITS["factor"](ds, proxies=["flat"], select=select)
    with pytest.warns(xp.PanelWarning, match="flat are zero .* no proxy"):
        assert_same_fit(FITS["factor"](ds, proxies=["flat"]), FITS["baseline"](ds))


def test_a_proxy_without_a_factor_is_warned_of():
    with pytest.warns(xp.PanelWarning, match="average of z cannot be told from zero"):
        FITS["factor"](short_panel(), proxies=["z"])


@pytest.mark.parametrize("name", SOME)
def test_redundant_instruments_are_dropped(name):
    ds = short_panel()
    fit, expected = FITS[name](ds.assign(twin=ds.z / 7), instruments=["twin"]), FITS[name](ds)
    assert_same_fit(fit, expected)
    assert fit.statistics == pytest.approx(expected.statistics)
    assert "Redundant moments" in fit.summary()


def test_a_common_instrument_adds_nothing_to_period_effects():
    ds = short_panel()
    assert_same_fit(FITS["twoway"](ds, instruments=["oil"]), FITS["twoway"](ds))


@pytest.mark.parametrize("name", SOME)
def test_units_without_an_equation_are_left_out_with_one_warning(name):
    ds = short_panel()
    ds["y"][:7, 1:] = np.nan
    with pytest.warns(xp.PanelWarning, match="7 with too few periods") as caught:
        fit = FITS[name](ds)
    assert len(caught) == 1
    assert_same_fit(fit, FITS[name](ds.isel(unit=slice(7, None))))
    assert fit.resid[:7].isnull().all()


@pytest.mark.parametrize("name", ["observed", "regularize", "twoway", "system"])
def test_a_period_that_no_unit_has(name):
    ds = short_panel(600, 8)
    fit = FITS[name](ds.drop_sel(time=4), max_lags=5)
    assert_same_fit(fit, FITS[name](ds.where(ds.time != 4), max_lags=5))
    assert fit.nobs == 600 * (4 if name == "twoway" else 6)
    assert "of them unusable" in fit.summary()


def test_many_moments_warn_and_too_many_have_no_second_step():
    with pytest.warns(xp.PanelWarning, match="many moments.*16 moments on at most 40 units"):
        FITS["difference"](short_panel(40))
    few = short_panel(12)
    with pytest.raises(xp.ModelError, match=r"16 moments for 12 units.*steps=1"):
        FITS["difference"](few)
    with pytest.warns(xp.PanelWarning) as caught:
        assert "J" not in FITS["difference"](few, steps=1).tests
    assert "no J test" in str(caught[-1].message)


def test_a_moment_of_one_unit_is_named():
    ds = short_panel(n_periods=5)
    ds["y"][1:, 0] = np.nan
    with pytest.raises(xp.ModelError, match=r"y of 0 in the differenced equation of 3 \(1 unit\)"):
        FITS["difference"](ds)


def test_an_exactly_identified_model_has_no_j_test():
    fit = short_panel(n_periods=2).panel.dynamic_gmm("y ~ lag(y)")
    y = short_panel(n_periods=2).y.values.T
    assert_allclose(fit.params, y[0] @ (y[2] - y[1]) / (y[0] @ (y[1] - y[0])))
    assert not fit.tests
    assert "exactly identified" in fit.summary()


def test_too_few_usable_units_or_moments():
    ds = short_panel()
    with pytest.raises(xp.ModelError, match="Only 0 units"):
        FITS["regularize"](ds.where(ds.time > 0))
    with pytest.raises(xp.ModelError, match=r"too few moments: 0 for 1 coefficient \(lag"):
        ds.where(ds.time < 2).panel.factor_gmm("y ~ lag(y)", proxies=["v1"])


def test_an_observed_factor_must_be_common():
    with pytest.raises(xp.ModelError, match="'w' in common differs across units in 0"):
        FITS["factor"](short_panel(), common=["w"])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("factor", {"proxies": ["v11"]}, "no variable 'v11'.*Did you mean"),
        ("factor", {"endogenous": ["xx"]}, "Did you mean 'x'"),
        ("factor", {"endogenous": ["w"]}, "'w', which is in no regressor"),
        ("factor", {"endogenous": ["x"]}, "both endogenous and predetermined"),
        ("factor", {"endogenous": 3}, "list of names"),
        ("factor", {"common": ["1"]}, "names no variable"),
        ("factor", {"weights": []}, "weights is empty"),
        ("factor", {"weights": ["x"]}, r"Write first\(x\)"),
        ("factor", {"weights": ["first(q)"]}, "no variable 'q'"),
        ("factor", {"weights": ["first(lag(x))"]}, "before the first"),
        ("factor", {"weights": ["__import__('os')"]}, "Cannot evaluate"),
        ("factor", {"select": "aic"}, "select='aic'"),
        ("factor", {"n_factors": 2}, "does not match"),
        ("factor", {"steps": 3}, "steps=3"),
        ("factor", {"steps": True}, "steps must be"),
        ("factor", {"first_step": "I"}, "first_step='I'"),
        ("factor", {"effects": "twoway"}, "effects='twoway'"),
        ("factor", {"max_lags": 0}, "max_lags must be"),
        ("factor", {"max_lags": 1}, "No T would do: raise max_lags"),
        ("factor", {"vcov": "bootstrap", "proxy_error": False}, "proxy_error=True"),
        ("factor", WEIGHTED, "T = 5 the model has 0 for 3 .* 4 factors. It needs T = 6"),
        ("baseline", {"weights": ["first(y)"]}, "no variable to weight"),
        ("baseline", {"select": "bic"}, "no proxies to choose from"),
        ("regularize", {"n_factors": 5}, "between 1 and the 4"),
        ("regularize", {"n_factors": "ER"}, "n_factors='ER'"),
        ("regularize", {"criterion": "bic"}, "criterion='bic'"),
        ("regularize", {"criterion": "GR", "n_factors": 1}, "criterion is for"),
        ("regularize", {"seed": -1}, "seed must be"),
        ("bic", {"weights": [f"first(y) + {k}" for k in range(40)]}, "3,240 subsets"),
        ("system", {"constant": False}, "Period effects hold a constant"),
        ("constant", {"differences_only": ["w"]}, "differences_only names 'w'"),
        ("difference", {"system": "yes"}, "system='yes'"),
        ("difference", {"vcov": "nonparametric"}, "vcov='nonparametric'"),
        ("difference", {"formula": "y ~ lag(y, 4)", "predetermined": []}, "It needs T = 6"),
    ],
)
def test_options_are_refused_before_any_read(name, options, message):
    lazy, reads = counting_reads(short_panel(), chunk_units=400)
    with pytest.raises(xp.PanelError, match=message):
        FITS[name](lazy, **options)
    assert not reads


@pytest.mark.parametrize(
    ("name", "message"),
    [("factor", "5,000 moments"), ("difference", "5,000 moments"), ("system", "200,000 pairs")],
)
def test_a_long_panel_is_refused_before_any_read(name, message):
    variables = {key: (("unit", "time"), np.zeros((2, 19_000))) for key in ("y", "x", "z", "v1")}
    lazy, reads = counting_reads(xr.Dataset(variables))
    with pytest.raises(xp.ModelError, match=f"over {message}.*max_lags"):
        FITS[name](lazy)
    assert not reads
