"""The variants of CCE as a user meets them: refusals, warnings, saving, tables and plots."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib import pyplot
from numpy.testing import assert_allclose

import xpanel as xp
from tests.estimators.cce.test_variants import (
    ARDL,
    ECM,
    FITS,
    IV,
    everything,
    fitted,
    with_instrument,
)
from tests.panels import DYNAMIC, STATIC, assert_same_fit, make_panel, quietly
from xpanel.cli import main
from xpanel.estimators.cce.pmg import model

CS_DL = "y ~ x + diff(x) + lag(diff(x))"


@pytest.fixture(scope="module")
def ds():
    panel, units = with_instrument(make_panel(24, 30)), np.arange(24)
    return panel.assign(w=("unit", 1.0 + units % 3), region=("unit", units % 4), twice=2 * panel.y)


@pytest.fixture(scope="module")
def drawn(ds):
    return {name: fitted(name, ds, vcov=xp.Bootstrap(8)) for name in ("cs-ardl", "pmg")}


@pytest.mark.parametrize(
    ("method", "formula", "options", "message"),
    [
        ("pmg", DYNAMIC, {}, "change in the outcome"),
        ("pmg", "diff(y, 2) ~ lag(y) + x", {}, "change in the outcome"),
        ("pmg", "diff(y) ~ x", {}, "first lag in levels"),
        ("pmg", "diff(y) ~ lag(y) + diff(x)", {}, "regressor in levels"),
        ("pmg", "diff(y) ~ lag(y) + lag(y, 2) + x", {}, r"lag\(diff\(y\)\)"),
        ("pmg", "diff(y) ~ lag(y) + x + I(2 * x)", {}, "collinear"),
        ("pmg", "diff(y) ~ lag(y) + x + diff(twice)", {"averages": []}, "perfectly"),
        ("pmg", ECM, {"average_lags": 7}, "too short"),
        ("pmg", ECM, {"vcov": "generated"}, "no formula"),
        ("pmg", ECM, {"vcov": "information", "cluster": "region"}, "no weights or clusters"),
        ("pmg", ECM, {"vcov": "information", "sample_weights": "w"}, "no weights or clusters"),
        ("pmg", ECM, {"sample_weights": "exp(g)"}, "vary over time"),
        ("ccemg", STATIC, {"pooled": ["g"]}, "not a regressor"),
        ("ccemg", STATIC, {"pooled": ["x", "z"]}, "Use ccep"),
        ("ccemg", "y ~ x + x:w", {"pooled": ["x:w"]}, "Nothing is left of 'x:w'"),
        ("ccemg", STATIC, {"pooled": ["z"], **IV}, "Leave pooled= out"),
        ("ccep", STATIC, {"endogenous": ["x"]}, "0 instruments"),
        ("ccep", STATIC, {"instruments": ["g"]}, "needs endogenous"),
        ("ccep", STATIC, {"endogenous": ["x"], "instruments": ["z"]}, "is in the formula"),
        ("ccep", STATIC, {"endogenous": ["x"], "instruments": ["w"]}, "'w' is constant"),
        ("ccep", STATIC, {"endogenous": ["x"], "instruments": ["oil"]}, "'oil' is common"),
        ("ccep", STATIC, {**IV, "vcov": "nonparametric"}, "own least squares"),
        ("ccep", DYNAMIC, {"n_factors": 1}, "static models"),
        ("ccep", STATIC, {"n_factors": 0}, "at least 1"),
        ("ccep", STATIC, {"n_factors": 4}, "3 directions"),
        ("ccep", STATIC, {"n_factors": "all"}, "not one of"),
        ("ccep", STATIC, {"n_factors": 1, "averages": []}, "no factors"),
        ("ccep", STATIC, {"n_factors": 1, "where": "g > 0"}, "balance"),
        ("ccep", STATIC, {"n_factors": 1, "extra_averages": ["oil"]}, "moves alike"),
        ("ccep", STATIC, {"n_factors": 1, "averages_by": "region"}, "one set of averages"),
        ("ccep", STATIC, {"n_factors": 1, "vcov": "generated"}, "no formula"),
        ("ccep", STATIC, {"seed": 1}, "seed is for"),
    ],
)
def test_what_is_not_valid_is_refused(ds, method, formula, options, message):
    with pytest.raises(xp.ModelError, match=message):
        getattr(ds.panel, method)(formula, **options)


@pytest.mark.parametrize("name", FITS)
def test_later_tests_run_or_say_why_not(ds, name):
    with quietly():
        fit = fitted(name, ds, cluster="region")
    tests = {"wild_test": lambda: fit.wild_test("x = 1", draws=9), "rank_test": fit.rank_test}
    valid = {"cs-ardl": tests, "pooled": ["rank_test"]}
    valid |= dict.fromkeys(["iv mean group", "regularised"], ("wild_test",))
    for key, test in tests.items():
        if key in valid.get(name, ()):
            assert test().name
        else:
            with pytest.raises(xp.ModelError, match=f"^{key} (is for [elp]|does|refits|takes)"):
                test()
    assert len(fit.diagnose()) > 2


@pytest.mark.parametrize("name", ["pmg", "pooled", "iv"])
def test_a_short_panel_is_warned_of_and_a_long_one_is_not(ds, name):
    options = {"instruments": ["h", "lag(x)"]} if name == "iv" else {}
    assert not any("dwarf" in note for note in fitted(name, ds, **options)._record.notes)
    with pytest.warns(xp.PanelWarning, match="dwarf the standard errors. ccepbc and factor_gmm"):
        fitted(name, with_instrument(make_panel(60, 30)), **options)


def test_distributed_lags_give_the_long_run_without_a_warning():
    fit = make_panel(60).panel.ccemg(CS_DL, averages=["y", "x"], average_lags={"x": 3})
    for of in ("coefficients", "units"):
        assert_allclose(fit.long_run(of=of), fit.tidy()[:1])
    assert "dwarf" in str(fit)


def test_a_fit_without_units_of_its_own_has_no_long_run_of_them(ds):
    for fit in (ds.panel.ccep(DYNAMIC), fitted("pooled", ds), ds.panel.fe(DYNAMIC)):
        with pytest.raises(xp.ModelError, match="does not hold"):
            fit.long_run(of="units")


def test_a_mean_group_with_few_instruments_warns(ds):
    with pytest.warns(xp.PanelWarning) as caught:
        ds.panel.ccemg(STATIC, endogenous=["x"], instruments=["g"])
    first, second = (str(warning.message) for warning in caught)
    assert "have no variance" in first and "F below 10" in second


def test_pmg_says_when_it_finds_no_maximum(ds, monkeypatch):
    monkeypatch.setattr(model, "MAX_STEPS", 1)
    with pytest.warns(xp.PanelWarning, match="no maximum"):
        assert not fitted("pmg", ds).converged


def test_pmg_leaves_out_a_unit_that_it_fits_perfectly(ds):
    y = ds.y.copy()
    for period in range(1, 30):
        y[0, period] = 0.5 * y[0, period - 1] + ds.x[0, period]
    with pytest.warns(xp.PanelWarning, match="left out: 1 singular"):
        fit = fitted("pmg", ds.assign(y=y), averages=[])
    assert_same_fit(fit, fitted("pmg", ds.isel(unit=slice(1, None)), averages=[]), 1e-6)


def test_a_category_is_pooled_as_a_whole_and_need_not_be_in_every_unit(ds):
    level = ((ds.g > 0) * 1 + (ds.g > 3)).where(ds.region > 0, 0)
    own = ds.assign(level=level, one=(level == 1) * 1.0, two=(level == 2) * 1.0)
    fit = own.panel.ccemg("y ~ x + C(level)", pooled=["C(level)"])
    by_hand = own.panel.ccemg("y ~ x + one + two", pooled=["one", "two"], averages=["y", "x"])
    assert_same_fit(fit, by_hand)
    assert fit.n_units == 24


def test_two_way_clusters_keep_the_errors_of_the_coefficients(ds):
    own = ds.assign(size=ds.w)
    with quietly():
        fit = own.panel.ccemg(DYNAMIC, cluster=["region", "size"], averages=[])
        without = own.panel.fe(DYNAMIC, cluster=["region", "size"], effects="unit", mean_group=True)
    assert_same_fit(fit, without)


def test_a_saved_fit_has_the_long_run_of_its_units(drawn, tmp_path):
    for name, fit in drawn.items():
        fit.save(tmp_path / name)
        loaded = xp.load_result(tmp_path / name)
        for interval in ("normal", "percentile", "basic"):
            own, again = (f.long_run(0.8, interval=interval, of="units") for f in (fit, loaded))
            pd.testing.assert_frame_equal(own, again)
        assert str(loaded) == str(fit)
    draws = drawn["cs-ardl"].tables["unit_long_run_draws"]
    bounds = drawn["cs-ardl"].long_run(0.8, interval="percentile", of="units")[["lower", "upper"]]
    assert_allclose(bounds, draws.quantile([0.1, 0.9]).T)


def test_compare_shows_long_runs_and_says_of_what(ds, drawn):
    fits = {**drawn, "pooled": ds.panel.ccep(ARDL)}
    table = xp.compare(fits, long_run="units").to_frame()
    effects = [fits["cs-ardl"].long_run(of="units"), fits["pmg"].tidy(), fits["pooled"].long_run()]
    assert list(table.loc["x"]) == [f"{own.loc['x', 'estimate']:.3f}***" for own in effects]
    assert [text.split()[0] for text in table.loc["Long run"]] == ["mean", "x,", "from"]
    assert "adjustment" not in xp.compare(fits, long_run=True).to_frame().index
    assert "adjustment" in xp.compare(fits).to_frame().index


def test_plots_show_long_runs(ds, drawn):
    fit, lazy = drawn["cs-ardl"], fitted("cs-ardl", ds.chunk(unit=10))
    effects = fit.long_run(of="units")["estimate"]
    assert_allclose(xp.plot.coefficients(fit, long_run="units").lines[0].get_xdata(), effects)
    lines = xp.plot.draws(drawn, "z", long_run="units").lines
    assert_allclose(
        [line.get_xdata()[0] for line in lines], [effects["z"], drawn["pmg"].params["z"]]
    )
    ax = xp.plot.unit_params(lazy, "x", long_run=True)
    counts, edges, _ = ax.patches[0].get_data()
    own = fit.unit_params.to_pandas()
    assert_allclose(
        counts, np.histogram((own["x"] + own["lag(x)"]) / (1 - own["lag(y)"]), edges)[0]
    )
    assert ax.lines[0].get_xdata()[0] == pytest.approx(effects["x"])
    assert xp.plot.unit_params(drawn["pmg"]).get_xlabel() == "adjustment"
    pyplot.close("all")


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("cs-ardl", "--long-run units"),
        ("pmg", ""),
        ("pooled", "--pooled x"),
        ("iv", "--endogenous x --instruments g --instruments h --instruments lag(h)"),
        ("regularised", "--n-factors 2"),
    ],
)
def test_the_command_line_gives_the_same(ds, name, flags, tmp_path):
    ds.to_dataframe().to_csv(tmp_path / "t.csv")
    method, formula, _ = FITS[name]
    options = f"--unit unit --time time --method {method} --output {tmp_path / 'fit.json'} {flags}"
    done = CliRunner().invoke(main, ["fit", str(tmp_path / "t.csv"), formula, *options.split()])
    assert done.exit_code == 0, done.output
    expected, loaded = everything(fitted(name, ds)), xp.load_result(tmp_path / "fit.json")
    assert_allclose(everything(loaded)[:, : expected.shape[1]], expected, rtol=1e-6)
    assert ("long run: adjustment" in done.output) == (name == "cs-ardl")
