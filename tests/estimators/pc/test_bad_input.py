"""What this family refuses, and what must not change its answers."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp
from tests.estimators.pc.test_engine import CALLS, figures, panel_for
from tests.estimators.pc.test_plain import grouped, integrated
from tests.panels import STATIC, assert_same_fit, counting_reads, make_panel, quietly
from xpanel import methods

ESTIMATORS = [
    ("fe", {}),
    ("fe", {"mean_group": True}),
    ("ife", {"n_factors": 2}),
    ("ife", {"n_factors": 2, "effects": "none"}),
    ("pc", {}),
    ("cupfm", {"n_factors": 1}),
    ("pretest", {}),
]
each_estimator = pytest.mark.parametrize(("method", "options"), ESTIMATORS)


@each_estimator
def test_scale_shift_and_storage_do_not_matter(method, options):
    ds = (integrated() * 64).round().astype("int32") if method == "cupfm" else make_panel()
    ds = ds.astype("float32")
    fit = getattr(ds.panel, method)(STATIC, **options)
    wide = ds.astype(float)
    moved = wide.assign(x=wide.x * 1e9, z=wide.z + 1e6, y=wide.y - 1e6)
    other = getattr(moved.panel, method)(STATIC, **options)
    assert_allclose(other.params * [1e9, 1], fit.params, rtol=1e-6)
    assert_allclose(other.std_errors * [1e9, 1], fit.std_errors, rtol=1e-6)


@pytest.mark.parametrize("name", ["loadings", "cdw", "cd*", "count", "cips", "slopes"])
def test_scale_and_shift_do_not_move_a_test(name):
    ds = panel_for(name)
    moved = ds.assign(x=ds.x * 1e9, z=ds.z + 1e6, g=ds.g + 1e6)
    assert_allclose(figures(moved, name), figures(ds, name), rtol=1e-6)


@each_estimator
@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("fixed", "'fixed' is constant over time"),
        ("oil", "'oil' is common to all units"),
        ("age", "'age' is common to all units"),
        ("I(x - 2 * z)", r"'I\(x - 2 \* z\)' is collinear with 'x', 'z'"),
    ],
)
def test_an_unidentified_regressor_is_named(method, options, term, message):
    ds = make_panel(missing=0.1 * (method == "fe"))
    fixed = xr.DataArray(np.random.default_rng(0).normal(1e6, 1, 40), dims="unit")
    ds = ds.assign(fixed=fixed, age=ds.time + fixed)
    with pytest.raises(xp.ModelError, match=message):
        getattr(ds.panel, method)(f"{STATIC} + {term}", **options)


def test_a_regressor_that_the_groups_or_the_factors_absorb_is_named():
    ds = grouped(make_panel())[0]
    ds["local"] = (ds.region == "north") * ds.oil
    with pytest.raises(xp.ModelError, match="'local' is common to all units"):
        ds.panel.fe("y ~ x + local", time_by=["region"])
    ds["exposure"] = ds.x.isel(time=0, drop=True) * ds.oil
    with pytest.raises(xp.ModelError, match="'exposure' is common to all units, or a multiple"):
        ds.assign(y=3 * ds.exposure + ds.local).panel.pc("y ~ exposure", n_factors=1)


@pytest.mark.parametrize("name", ["pc", "cupfm", "cd*", "count"])
def test_an_unbalanced_panel_is_sent_to_balance(name):
    ds = panel_for(name)
    ds.x[3, 5] = ds.g[3, 5] = np.nan
    with pytest.raises(xp.ModelError, match=r"2005 has only 39 of the 40.*ds\.panel\.balance\(\)"):
        figures(ds, name)
    assert figures(ds.panel.balance(), name) == figures(ds.drop_isel(unit=3), name)


@pytest.mark.parametrize("name", [name for name in CALLS if name != "cdw"])
def test_an_empty_unit_is_left_out_with_one_warning(name):
    method, formula, options, _ = CALLS[name]
    ds = panel_for(name)
    ds.x[7] = ds.g[7] = np.nan
    with pytest.warns(xp.PanelWarning) as caught:
        methods.call(ds, method, formula, options)
    assert sum("Of the 40 units" in str(warning.message) for warning in caught) == 1
    assert_allclose(figures(ds, name), figures(ds.drop_isel(unit=7), name), rtol=1e-7)


@pytest.mark.parametrize("method", ["fe", "ife", "pc"])
def test_a_period_that_no_unit_has(method):
    ds = make_panel().drop_isel(time=10)
    with quietly():
        fit, closed = (
            getattr(d.panel, method)(STATIC) for d in (ds, ds.panel.with_dims(freq="observed"))
        )
    assert "1 of them unusable" in fit.summary()
    assert_same_fit(fit, closed, 1e-7)
    with pytest.raises(xp.ModelError, match="consecutive periods"):
        ds.panel.cupfm(STATIC)


def test_a_row_without_a_group_is_left_out():
    ds = grouped(make_panel())[0]
    ds.region[:2] = ["", None]
    with pytest.warns(xp.PanelWarning, match="left out"):
        fit = ds.panel.fe(STATIC, time_by=["size", "region"])
    assert_same_fit(fit, ds.isel(unit=slice(2, None)).panel.fe(STATIC, time_by=["region", "size"]))


@pytest.mark.parametrize(
    ("method", "formula", "options", "message"),
    [
        ("fe", STATIC, {"effects": "none"}, "not one of"),
        ("fe", STATIC, {"effects": "unit", "time_by": ["g"]}, "effects='twoway'"),
        ("fe", STATIC, {"time_by": ["gg"]}, "Did you mean 'g'"),
        ("fe", STATIC, {"time_by": ["oil"]}, "same for all units"),
        ("fe", STATIC, {"mean_group": True, "vcov": "cluster"}, "not one of"),
        ("fe", "y ~ lag(x, 30)", {}, "need T above 30"),
        ("ife", STATIC, {"n_factors": 23}, "needs T = 25"),
        ("ife", STATIC, {"n_factors": 1.5}, "whole number"),
        ("ife", STATIC, {"bandwidth": 2}, "moon-weidner"),
        ("ife", STATIC, {"correction": "hny"}, "not one of"),
        ("pc", STATIC, {"n_factors": "two"}, "not one of"),
        ("pc", STATIC, {"vcov": "hac"}, "not one of"),
        ("cupfm", STATIC, {"kernel": "qs"}, "quadratic-spectral"),
        ("cupfm", STATIC, {"bandwidth": 23}, "needs T = 25"),
        ("cupfm", "y ~ lag(y) + x", {}, "static relation"),
        ("loadings_test", STATIC, {"vcov": "hac"}, "not one of"),
        ("loadings_test", STATIC, {"n_factors": 0}, "no loadings"),
        ("pretest", STATIC, {"level": 5}, "between 0 and 1"),
        ("cips", STATIC, {}, "one variable"),
        ("cd_test", None, {}, "Name the variable"),
        ("cd_test", "y", {"n_factors": 2}, "is for method"),
        ("cd_test", "y", {"method": "cdw", "seed": -1}, "whole number"),
        ("n_factors", "y", {"max_factors": 22}, "needs T = 25"),
        ("cips", "y", {"lags": 7}, "needs T = 27"),
        ("cips", "y", {"trend": True, "constant": False}, "needs a constant"),
        ("slope_test", STATIC, {"average_lags": -1}, "whole number"),
    ],
)
def test_a_bad_option_is_refused_before_any_read(method, formula, options, message):
    lazy, reads = counting_reads(make_panel())
    with pytest.raises(xp.PanelError, match=message):
        getattr(lazy.panel, method)(formula, **options)
    assert not reads


@pytest.mark.parametrize("method", ["cd_test", "cips", "n_factors"])
def test_a_variable_without_variation_is_named(method):
    ds = make_panel().assign(fixed=("unit", np.arange(40) * 0.1))
    with pytest.raises(xp.ModelError, match="'fixed'"):
        getattr(ds.panel, method)("fixed")


def test_cips_refuses_a_series_that_was_demeaned_by_period():
    ds = make_panel()
    with pytest.raises(xp.ModelError, match="demeaning by period"):
        (ds - ds.mean("unit")).panel.cips("y")


@pytest.mark.parametrize(
    ("method", "limit"),
    [
        ("ife", "pc.descent.MAX_STEPS"),
        ("cupfm", "cupfm.steps.MAX_STEPS"),
        ("pc", "pc.moments._MAX_ROUNDS"),
        ("fe", "fe.period_effects._MAX_STEPS"),
    ],
)
def test_no_convergence_is_a_warning(monkeypatch, method, limit):
    monkeypatch.setattr(f"xpanel.estimators.{limit}", 1)
    ds = (
        integrated(12, 1_100)
        if method == "cupfm"
        else make_panel(12, 1_100, 0.2 * (method == "fe"))
    )
    with pytest.warns(xp.PanelWarning, match="did not converge"):
        fit = getattr(ds.panel, method)(STATIC, **({} if method == "fe" else {"n_factors": 2}))
    assert not fit.converged


@pytest.mark.parametrize("method", ["ife", "cupfm"])
def test_a_perfect_fit_has_no_factors(method):
    ds = integrated().assign(y=lambda ds: ds.x - ds.z)
    with pytest.raises(xp.ModelError, match="0 factors already explain the residuals"):
        getattr(ds.panel, method)(STATIC, n_factors=1)
    with quietly():
        assert_allclose(getattr(ds.panel, method)(STATIC).params, [1, -1])


def test_units_that_mirror_each_other_have_no_standard_errors_to_trust():
    ds = make_panel(3).assign(region=("unit", [0, 0, 1]))
    with pytest.warns(xp.PanelWarning, match="zero but for rounding"):
        ds.panel.fe(STATIC, time_by=["region"])


def test_cupfm_warns_of_a_regressor_without_a_unit_root():
    ds = integrated(30, 200).assign(z=make_panel(30, 200).z)
    with pytest.warns(xp.PanelWarning, match="'z' varies only"):
        ds.panel.cupfm(STATIC, n_factors=2)


def test_a_nearly_perfect_fit_keeps_its_digits():
    ds = make_panel()
    fit = ds.panel.ife(STATIC, n_factors=2)
    steep = ds.assign(y=ds.y + 1e4 * ds.x).panel.ife(STATIC, n_factors=2)
    assert_allclose(steep.params - [1e4, 0], fit.params, rtol=1e-6)
    assert_allclose(steep.std_errors, fit.std_errors, rtol=1e-5)


def test_a_choice_at_the_limit_and_a_panel_without_factors_are_told():
    with pytest.warns(xp.PanelWarning, match="the most that it was allowed"):
        make_panel(50, 6).panel.pc(STATIC)
    noise = np.random.default_rng(0).normal(size=(2, 60, 30))
    ds = xr.Dataset({"y": (("unit", "time"), noise[0]), "x": (("unit", "time"), noise[1])})
    with pytest.warns(xp.PanelWarning, match="finds no factor"):
        assert np.isnan(ds.panel.loadings_test("y ~ x").statistic)
    assert ds.panel.pretest("y ~ x").method == "fe"
    with pytest.warns(xp.PanelWarning, match="no factor beyond the period effects"):
        (ds + np.sin(ds.time)).panel.loadings_test("y ~ x")
    for method in ("pc", "ife"):
        fit = getattr(ds.panel, method)("y ~ x")
        assert_same_fit(fit, ds.panel.fe("y ~ x", effects="unit"))
        assert (fit.loadings.shape, fit.factors.shape) == ((60, 0), (30, 0))


def test_too_many_groups_or_moments_are_refused():
    with pytest.raises(xp.ModelError, match="'g' makes over 1,000,000 period effects"):
        make_panel(10, 400).panel.fe(STATIC, time_by=["g"])
    formula = "y ~ " + " + ".join(f"I(x + {number})" for number in range(60))
    with quietly(), pytest.raises(xp.ModelError, match="limit is 5,000"):
        make_panel(10, 90).panel.pc(formula)
