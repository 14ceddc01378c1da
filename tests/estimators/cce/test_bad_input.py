"""Models and values that must be refused, or must not change the answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xpanel as xp
from tests.panels import DYNAMIC, STATIC, assert_same_fit, make_panel

METHODS = ("ccep", "ccepbc", "ccemg")


@pytest.fixture(params=[0, 0.03], ids=["balanced", "gaps"])
def ds(request):
    return make_panel(n_periods=30, missing=request.param)


@pytest.fixture(params=METHODS)
def fit(request):
    return lambda ds, formula=DYNAMIC, **options: getattr(ds.panel, request.param)(
        formula, **options
    )


@pytest.mark.parametrize("chunks", [None, 7])
@pytest.mark.parametrize(
    ("value", "term", "message"),
    [
        (np.inf, "w", "'w' is infinite in 3 cells, for example inf"),
        (-2.0, "lag(log(w))", r"log\(w\) takes the log of zero or less in 3 cells, for example -2"),
        (0.0, "log(w)", "log of zero or less in 3 cells"),
        (-1.0, "sqrt(w)", "root of a negative number in 3 cells"),
        (0.0, "I(w / w)", "divides by zero in 3 cells"),
        (1e4, "exp(w)", "no finite value in 3 cells"),
        ("n/a", "w", "'w' holds text in 3 cells, for example 'n/a'"),
    ],
)
def test_unusable_values_are_counted_over_the_whole_panel(value, term, message, chunks):
    ds = make_panel()
    ds["w"] = (abs(ds.x) + 1).astype(object if isinstance(value, str) else float)
    ds.w.values[[8, 20, 39], [5, 2, 22]] = value
    with pytest.raises(xp.DataError, match=f"{message}.* unit u008 in period 2005"):
        (ds.chunk(unit=chunks) if chunks else ds).panel.ccep(f"y ~ x + {term}")


def test_a_fault_on_a_cluster_reads_the_same(client):
    with pytest.raises(xp.DataError, match=r"log\(x\) takes the log .* unit u0"):
        make_panel().chunk(unit=7).panel.ccep("y ~ log(x)")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda ds: ds.z.isel(time=0, drop=True), "'bad' is constant over time"),
        (lambda ds: 0 * ds.z + ds.z.isel(time=0, drop=True) * 1e6, "'bad' is constant over time"),
        (lambda ds: 0 * ds.z, "'bad' is constant over time"),
        (lambda ds: ds.oil, "'bad' is common to all units"),
        (lambda ds: 0 * ds.z + ds.oil + 1e6, "'bad' is common to all units"),
        (lambda ds: 2 * ds.x - ds.z, "'bad' is collinear with 'x', 'z',"),
        (lambda ds: 1e9 * ds.z + 5, "'bad' is collinear with 'z',"),
        (lambda ds: (ds.x + ds.z).astype("float32"), "'bad' is collinear with 'x', 'z',"),
    ],
)
def test_unidentified_regressors_are_named(ds, fit, make, message):
    with pytest.raises(xp.ModelError, match=message):
        fit(ds.assign(bad=make(ds)), f"{DYNAMIC} + bad")


@pytest.mark.parametrize("correction", ["jackknife", "recursive"])
def test_a_constant_regressor_is_refused_under_a_correction(ds, correction):
    with pytest.raises(xp.ModelError, match="'bad' is constant over time"):
        ds.assign(bad=ds.z.isel(time=0)).panel.ccep(f"{DYNAMIC} + bad", correction=correction)


def test_a_common_regressor_is_refused_without_its_average_too(ds):
    with pytest.raises(xp.ModelError, match="'oil' is common to all units"):
        ds.panel.ccep("y ~ x + oil", averages=["y", "x"])


def test_age_is_refused_on_an_unbalanced_panel_too(ds, fit):
    """Its average moves with the mix of units, so the averages do not project it out."""
    age = ds.time - 100 * ds.z.isel(time=0, drop=True)
    with pytest.raises(xp.ModelError, match="'age' is common to all units"):
        fit(ds.assign(age=age), f"{DYNAMIC} + age")


def test_a_unit_trend_is_refused_beside_trend(ds, fit):
    with pytest.raises(xp.ModelError, match="'own' is common to all units, or a multiple"):
        fit(ds.assign(own=ds.time * ds.z.isel(time=0, drop=True)), f"{DYNAMIC} + own", trend=True)


def test_observed_factors_may_come_as_a_column_but_must_be_common(ds):
    column = ds.assign(oil=ds.oil + 0 * ds.x)
    assert_same_fit(column.panel.ccep(STATIC, common=["oil"]), ds.panel.ccep(STATIC, common="oil"))
    with pytest.raises(xp.ModelError, match=r"'g' is not common to all units: .* period 2000"):
        ds.panel.ccep(STATIC, common=["g"])


@pytest.mark.parametrize(
    ("method", "options", "needed"),
    [
        ("ccep", {}, 7),
        ("ccepbc", {}, 7),
        ("ccemg", {}, 10),
        ("ccep", {"correction": "jackknife"}, 13),
        ("ccep", {"correction": "recursive"}, 7),
        ("ccep", {"average_lags": 2}, 13),
    ],
)
@pytest.mark.filterwarnings("ignore:The bias correction has no root")
def test_a_short_panel_is_told_the_length_that_works(method, options, needed):
    def fit(n_periods):
        return getattr(make_panel(n_periods=n_periods).panel, method)(DYNAMIC, **options)

    for n_periods in (4, needed - 1):
        with pytest.raises(xp.ModelError, match=f"too short.*T = {needed} with"):
            fit(n_periods)
    assert fit(needed).n_units == 40


def test_short_and_singular_units_are_left_out_with_one_warning():
    ds = make_panel()
    ds.y[:2, 6:] = np.nan
    ds.y[2] = np.nan
    ds.z[3:7] = 1.5
    with pytest.warns(xp.PanelWarning) as caught:
        fit = ds.panel.ccemg(STATIC)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    for text in (str(caught[0].message), " ".join(fit.summary().split())):
        assert "3 with too few periods; 4 singular on their own" in text
        assert "'z' in 4 units" in text
    assert (fit.n_units, fit.nobs, int(fit.resid.count())) == (33, 33 * 24, 33 * 24)
    assert fit.unit_params[:7].isnull().all()
    assert_allclose(fit.unit_params.mean("unit"), fit.params)


def test_units_that_are_all_singular_have_only_pooled_estimates():
    ds = make_panel()
    ds.x[:20], ds.z[20:] = 0, 0
    assert ds.panel.ccep(STATIC).n_units == 40
    with pytest.raises(xp.ModelError, match="'x' in 20 units, 'z' in 20 units"):
        ds.panel.ccemg(STATIC)
    with pytest.raises(xp.ModelError, match="Use vcov='cluster'"):
        ds.panel.ccep(STATIC, vcov="nonparametric")


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_zero_averages_are_dropped(fit, dtype):
    ds = make_panel().astype(dtype)
    demeaned = ds - ds.mean("unit")
    result = fit(demeaned)
    assert_same_fit(result, fit(demeaned, averages=[]))
    assert "Dropped as redundant  y, lag(y), x, z" in result.summary()


def test_repeated_averages_are_dropped(fit):
    ds = make_panel()
    result = fit(ds.assign(sum=ds.x + ds.z + 1e6), extra_averages=["sum", "x"])
    assert_same_fit(result, fit(ds))
    assert "Dropped as redundant  sum" in result.summary()


@given(
    method=st.sampled_from(METHODS),
    missing=st.sampled_from([0, 0.02]),
    x_scale=st.sampled_from([1e-9, 1.0, -3.0, 1e9]),
    y_scale=st.sampled_from([1e-9, 1.0, 1e9]),
    shift=st.sampled_from([0.0, 1e6]),
    seed=st.integers(0, 100),
)
def test_scale_and_shift_only_rescale_the_answer(method, missing, x_scale, y_scale, shift, seed):
    ds = make_panel(n_periods=30, missing=missing, seed=seed)
    moved = ds.assign(x=x_scale * (ds.x + shift), y=y_scale * (ds.y - shift))
    fit, moved_fit = (getattr(panel.panel, method)(DYNAMIC) for panel in (ds, moved))
    factor = np.array([1, y_scale / x_scale, y_scale])
    assert_allclose(moved_fit.params, fit.params * factor, rtol=1e-6)
    assert_allclose(moved_fit.std_errors, fit.std_errors * abs(factor), rtol=1e-6)


def test_huge_unit_effects_do_not_hide_the_averages(fit):
    ds = make_panel()
    assert_same_fit(fit(ds.assign(x=ds.x + 1e6 * ds.g.isel(time=0))), fit(ds), rtol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "int16", "int64"])
def test_storage_type_does_not_matter(fit, dtype):
    stored = (100 * make_panel()).astype(dtype)
    formula = "y ~ lag(y) + x + x:z"  # would overflow in int16
    assert_same_fit(fit(stored, formula), fit(stored.astype(float), formula), rtol=1e-12)


def test_no_root_is_flagged(tmp_path):
    fits = []
    with pytest.warns(xp.PanelWarning, match="no root"):
        for seed in range(12):
            fits.append(xp.simulate.de_vos_everaert(25, 10, seed=seed).compute().panel.ccepbc())
    rootless = [fit for fit in fits if not fit.converged]
    assert 0 < len(rootless) < len(fits)
    for fit in rootless:
        assert abs(fit.params["lag(y)"]) < 1
        assert fit.std_errors.isna().all()
    rootless[0].save(tmp_path / "fit.json")
    loaded = xp.load_result(tmp_path / "fit.json")
    assert not loaded.converged
    assert "no root" in loaded.summary()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", r"Add lag\(y\)"),
        ("y ~ lag(y, 2) + x", r"Add lag\(y\)"),
        ("y ~ lag(y) + lag(y, 2)", r"'lag\(y, 2\)' is not"),
        ("y ~ lag(y) + lag(y):x", r"'lag\(y\):x' is not"),
        ("y ~ lag(y) + I(lag(y)**2)", "is not"),
    ],
)
def test_ccepbc_needs_exactly_one_plain_lag(formula, message):
    with pytest.raises(xp.ModelError, match=message):
        make_panel().panel.ccepbc(formula)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("ccep", {"vcov": "robust"}, "vcov='robust' is not one of"),
        ("ccemg", {"vcov": "cluster"}, "vcov='cluster' is not one of"),
        ("ccepbc", {"vcov": "nonparametric"}, "is not one of"),
        ("ccep", {"correction": "jk"}, "correction='jk'"),
        ("ccep", {"trend": "no"}, "trend='no'"),
        ("ccep", {"average_units": "some"}, "average_units='some'"),
        ("ccep", {"average_lags": -1}, "whole number"),
        ("ccep", {"average_lags": 1.5}, "whole number"),
        ("ccep", {"average_lags": 10**9}, "Take fewer lags"),
        ("ccep", {"average_lags": {"g": 1}}, "names 'g', which is not averaged"),
        ("ccep", {"extra_averages": ["gg"]}, "no variable 'gg'. Did you mean 'g'"),
        ("ccep", {"extra_averages": ["lag(g, 30)"]}, "No period is left"),
    ],
)
def test_bad_options(method, options, message):
    with pytest.raises(xp.PanelError, match=message):
        getattr(make_panel().panel, method)(DYNAMIC, **options)


def test_samples_with_nothing_to_estimate_from():
    ds = make_panel()
    with pytest.raises(xp.ModelError, match="No row has every term"):
        ds.panel.ccep("y ~ lag(x, 30)")
    with pytest.raises(xp.ModelError, match="at least 3 units"):
        ds.isel(unit=[0, 1]).panel.ccep(STATIC)
    with pytest.raises(xp.DataError, match="no units"):
        ds.isel(unit=[]).panel.ccep(STATIC)
    ds.y.values[np.arange(40), np.arange(40) % 24] = np.nan
    with pytest.raises(xp.ModelError, match="No unit is observed in every period"):
        ds.chunk(unit=1).panel.ccep(STATIC, average_units="complete")
