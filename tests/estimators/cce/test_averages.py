"""Spanning, chained, grouped and conditional averages, against a unit-by-unit version."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpanel as xp
from tests import plain_cce, plain_register
from tests.panels import DYNAMIC, STATIC, assert_same_fit, make_panel
from tests.plain_cce import lag
from tests.plain_register import make_register

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

KINDS = ("all", "complete", "spanning", "chained")
EVERYTHING = {"averages_by": "industry", "average_where": "control", "sample_weights": "w"}


def terms_of(ds):
    return [ds.y.values, lag(ds.y.values), ds.x.values, ds.z.values]


def plain_options(ds, options):
    return {
        "groups": ds.industry.values if "averages_by" in options else None,
        "controls": ds.control.values[:, None] if "average_where" in options else True,
        "weights": ds.w.values if "sample_weights" in options else np.ones(ds.sizes["unit"]),
    }


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", [{}, EVERYTHING], ids=["alone", "with everything"])
@pytest.mark.parametrize("absent", [[], [2010]], ids=["spells", "and an absent year"])
def test_each_kind_equals_the_plain_version(kind, options, absent):
    ds = make_register(n_periods=22)
    ds["y"] = ds.y.where(~ds.time.isin(absent))
    given = plain_options(ds, options)
    units = plain_register.pieces(terms_of(ds), kind, **given)
    lazy = ds.drop_sel(time=absent).chunk(unit=25)
    for method, solve in (("ccep", plain_register.pooled), ("ccemg", plain_register.mean_group)):
        fit = getattr(lazy.panel, method)(DYNAMIC, average_units=kind, **options)
        params, influences = solve(units, given["weights"])
        n_units = np.count_nonzero(influences.any(axis=1))
        scale = n_units / (n_units - 1) if method == "ccemg" else 1
        assert_allclose(fit.params, params, rtol=1e-8)
        assert_allclose(fit.cov, scale * influences.T @ influences, rtol=1e-7)
        assert fit.n_units == n_units


@pytest.mark.parametrize("kind", ["spanning", "chained"])
def test_lagged_and_extra_averages_are_over_the_same_units(kind):
    ds = make_register()
    y, x, z, g = (ds[name].values for name in "yxzg")
    units = plain_register.pieces([y, x, z], kind, more=[g, lag(x), lag(x, 2)])
    fit = ds.panel.ccep(STATIC, average_units=kind, extra_averages=["g"], average_lags={"x": 2})
    assert_allclose(fit.params, plain_register.pooled(units, np.ones(72))[0], rtol=1e-8)


def test_the_corrections_take_each_units_own_averages():
    ds = make_register(n_periods=26)
    options = {"average_units": "spanning", "averages_by": "industry"}

    def units(**more):
        return plain_register.pieces(terms_of(ds), "spanning", ds.industry.values, **more)

    corrected = plain_cce.bias_corrected([unit for unit in units() if unit.df > 0])[0]
    assert_allclose(ds.panel.ccepbc(DYNAMIC, **options).params, corrected, rtol=1e-7)

    recursive = plain_register.pooled(units(transform=plain_cce.recursive_demeaning), np.ones(72))
    fit = ds.panel.ccep(DYNAMIC, correction="recursive", **options)
    assert_allclose(fit.params, recursive[0], rtol=1e-7)

    halves = [units(select=lambda n: slice(n // 2)), units(select=lambda n: slice(n // 2, n))]
    parts = [own for own in zip(units(), *halves, strict=True) if min(u.df for u in own) > 0]
    whole, early, late = (
        plain_register.pooled(p, np.ones(72))[0] for p in zip(*parts, strict=True)
    )
    fit = ds.panel.ccep(DYNAMIC, correction="jackknife", **options)
    assert_allclose(fit.params, 2 * whole - (early + late) / 2, rtol=1e-7)


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("lags", [0, "auto"])
def test_on_a_balanced_panel_all_kinds_agree(kind, lags):
    ds = make_panel(n_periods=28).drop_sel(time=2010)
    for vcov in ("cluster", xp.Bootstrap(3, seed=1)):
        default = ds.panel.ccep(DYNAMIC, average_lags=lags, vcov=vcov)
        fit = ds.panel.ccep(DYNAMIC, average_lags=lags, vcov=vcov, average_units=kind)
        assert_same_fit(fit, default, rtol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_a_draw_is_a_fit_with_its_counts_as_weights(kind):
    from xpanel.engine.resample import Counts

    ds = make_register()
    options = EVERYTHING | {"average_units": kind}
    draws = ds.chunk(unit=30).panel.ccepbc(DYNAMIC, vcov=xp.Bootstrap(2, seed=5), **options).draws
    again = ds.assign(w=ds.w * Counts(5, 72).of([1], 0, 72)[0]).panel.ccepbc(DYNAMIC, **options)
    assert_allclose(draws.loc[1], again.params, rtol=1e-8)


def test_residuals_and_slopes_of_movers_come_back_by_unit():
    ds = make_register(n_periods=22)
    units = plain_register.pieces(terms_of(ds), "all", ds.industry.values)
    fit = ds.chunk(unit=20).panel.ccemg(DYNAMIC, averages_by="industry")
    resid, slopes = np.full(ds.y.shape, np.nan), [[] for _ in range(72)]
    for unit in (unit for unit in units if unit.df > 3):
        resid[unit.index, unit.periods] = unit.resid(unit.own)
        slopes[unit.index].append(unit.own)
    assert max(map(len, slopes)) == 2
    assert_allclose(fit.resid, resid, atol=1e-8)
    assert_allclose(fit.fitted, ds.y - resid, atol=1e-8)
    assert_allclose(fit.unit_params, [np.mean(own or [[np.nan] * 3], 0) for own in slopes], 1e-7)


@pytest.mark.parametrize("kind", ["spanning", "chained"])
def test_a_unit_that_no_averages_go_with_is_left_out_and_counted(kind):
    ds = make_panel(n_units=43)
    unit = ds.unit.copy(data=np.arange(43))
    ds = ds.assign(y=ds.y.where((unit >= 40) | ((unit % 2 == 0) == (ds.time < 2012))), c=unit < 40)
    fit = ds.panel.ccep(STATIC, average_units=kind, average_where="c")
    assert fit.n_units == 40
    assert "3 with no averages that go through all their periods" in " ".join(str(fit).split())
    assert_same_fit(fit, ds.isel(unit=slice(40)).panel.ccep(STATIC, average_units=kind))


def test_rows_without_a_group_are_counted():
    ds = make_register(gaps=0)
    ds["industry"][:3, 5] = None
    assert "3 lack industry" in str(ds.panel.ccep(STATIC, averages_by="industry"))


def test_weighted_averages_equal_those_of_the_products():
    ds = make_register()
    first = ds.y.values[np.arange(72), ds.y.notnull().argmax("time")]
    products = ["y:a", "lag(y):a", "x:a", "z:a"]
    expected = ds.assign(a=("unit", first)).panel.ccepbc(DYNAMIC, extra_averages=products)
    assert_same_fit(ds.chunk(unit=9).panel.ccepbc(DYNAMIC, average_weights=["first(y)"]), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"average_where": "x > 1000"}, "No usable row meets average_where"),
        ({"averages_by": "oil"}, "does not put units in groups"),
        ({"averages_by": "unit"}, "does not put units in groups"),
        ({"averages_by": "x", "average_units": "spanning"}, "too short|fewer groups"),
        ({"averages_by": "industry", "averages": []}, "nothing to average"),
        ({"average_units": "rolling"}, "is not one of"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(xp.ModelError, match=message):
        make_register().panel.ccep(STATIC, **options)


def test_spanning_refuses_a_long_calendar_before_reading_it():
    with pytest.raises(xp.ModelError, match="average_units='chained'"):
        make_panel(5, 400).panel.ccep(STATIC, average_units="spanning")
