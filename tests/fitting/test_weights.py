"""Sampling weights: copies of units, dummy regressions, and bad input."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpanel as xp
from tests.panels import DYNAMIC, STATIC, assert_same_fit, counting_reads, make_panel
from tests.plain_register import make_register
from xpanel.engine.resample import Counts, Groups
from xpanel.estimators.fe import period_effects

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

MODELS = [
    ("fe", {}),
    ("fe", {"effects": "unit"}),
    ("fe", {"time_by": ["industry", "region"]}),
    ("fe", {"mean_group": True}),
    ("ccep", {"average_lags": 1, "extra_averages": ["g"]}),
    ("ccep", {"correction": "recursive", "average_units": "complete"}),
    ("ccepbc", {"vcov": "cluster"}),
    ("ccemg", {}),
]


def by_row(ds):
    """As a table's column arrives: with both dimensions, and only where there is a row."""
    return ds.assign(w=ds.w.broadcast_like(ds.y).where(ds.y.notnull()).transpose("unit", "time"))


@pytest.mark.parametrize(("method", "options"), MODELS)
def test_whole_weights_equal_copies_of_units(method, options):
    ds = make_register().assign(original=("unit", np.arange(72)))
    copies = ds.isel(unit=np.repeat(np.arange(72), ds.w.astype(int))).drop_vars("unit")
    expected = getattr(copies.panel, method)(DYNAMIC, cluster="original", **options)
    tiny = by_row(ds.assign(w=ds.w * 1e-9)).chunk(unit=17)
    for own in (ds, tiny):
        fit = getattr(own.panel, method)(DYNAMIC, sample_weights="w", cluster="original", **options)
        assert_allclose(fit.params, expected.params, rtol=1e-8)
        assert_allclose(fit.cov, expected.cov, rtol=1e-7)
    assert fit.n_units <= 72


@pytest.mark.parametrize(("method", "options"), MODELS[::2])
@pytest.mark.parametrize("make", [make_register, make_panel])
def test_a_draw_multiplies_the_weights(method, options, make):
    register = make_register()
    ds = make(72, 20).assign(w=register.w.variable, region=register.region.variable)
    ds = ds.assign(industry=("unit", np.arange(72) % 2))
    options = {**options, "sample_weights": "w"}
    draws = getattr(ds.panel, method)(DYNAMIC, **options | {"vcov": xp.Bootstrap(2)}).draws
    again = ds.assign(w=ds.w * Counts(0, 72).of([1], 0, 72)[0])
    assert_allclose(draws.loc[1], getattr(again.panel, method)(DYNAMIC, **options).params, 1e-8)


def test_a_grouped_draw_multiplies_the_weights():
    ds = make_panel(72).assign(w=make_register().w.variable)
    draws = ds.panel.ccepbc(DYNAMIC, sample_weights="w", vcov=xp.Bootstrap(2, groups=20)).draws
    counts = Counts(0, 20).of([1], 0, 20)[0][Groups(0, 20).of(0, 72)]
    again = ds.assign(w=ds.w * counts).panel.ccepbc(DYNAMIC, sample_weights="w")
    assert_allclose(draws.loc[1], again.params, rtol=1e-8)


@pytest.mark.parametrize("method", ["fe", "fe by steps", "ccep"])
def test_weights_that_vary_equal_a_regression_on_dummies(method, monkeypatch):
    ds = make_register(24)
    ds["w"] = np.exp(0.3 * ds.g)
    rows = ds[["y", "x", "z", "w", "moving"]].to_dataframe().dropna().reset_index()
    unit, period = (np.equal.outer(*2 * [rows[k].to_numpy()]) for k in ("unit", "time"))
    data, w = rows[["y", "x", "z"]].to_numpy(), rows.w.to_numpy()
    dummies = [np.unique(unit, axis=1), np.unique(period, axis=1)]
    if method == "ccep":
        averages = (period * w) @ data / (period @ w)[:, None]
        dummies[1:] = [dummies[0] * average[:, None] for average in averages.T]
    scaled, roots = np.hstack(dummies) * np.sqrt(w)[:, None], np.sqrt(w)[:, None]
    y, *x = (data * roots - scaled @ np.linalg.lstsq(scaled, data * roots)[0]).T
    b = np.linalg.lstsq(np.transpose(x), y)[0]
    influences = np.linalg.solve(np.inner(x, x), x * (y - b @ x))
    sums = influences @ np.equal.outer(rows.moving.to_numpy(), np.arange(6))

    monkeypatch.setattr(period_effects, "_MAX_DIRECT_CELLS", 0 if "steps" in method else 1000)
    estimator = getattr(ds.chunk(unit=10).panel, method.split()[0])
    fit = estimator(STATIC, sample_weights="w", cluster="moving")
    assert_allclose(fit.params, b, rtol=1e-8)
    assert_allclose(fit.cov, 6 / 5 * sums @ sums.T, rtol=1e-7)
    assert_allclose(fit.resid.to_series().dropna(), (y - b @ x) / roots[:, 0], atol=1e-7)
    assert "vary over time" in str(fit)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("ccepbc", {}),
        ("ccemg", {}),
        ("ccep", {"correction": "recursive"}),
        ("fe", {"mean_group": True}),
    ],
)
def test_estimators_of_whole_units_refuse_weights_that_vary(method, options):
    ds = by_row(make_register())
    ds["w"][0, 0] = 7  # a row that only supplies a lag does not count
    getattr(ds.panel, method)(DYNAMIC, sample_weights="w", **options)
    ds["w"][0, 5] = 7
    with pytest.raises(xp.ModelError, match="weights of 1 unit vary"):
        getattr(ds.panel, method)(DYNAMIC, sample_weights="w", **options)


def test_zero_and_missing_weights_leave_rows_out_with_a_count():
    ds = make_panel().assign(w=("unit", [0, 0, np.nan, *[2.0] * 37]))
    with pytest.warns(xp.PanelWarning) as caught:
        fit = ds.panel.ccep(STATIC, sample_weights="w")
    assert any("24 lack a weight" in str(warning.message) for warning in caught)
    assert "24 lack a weight; 48 have a weight of zero" in str(fit)
    assert "w (as informative as 37 equal units)" in str(fit)
    assert_same_fit(fit, ds.isel(unit=slice(3, None)).panel.ccep(STATIC))


def test_weights_and_clusters_take_no_further_read():
    lazy, reads = counting_reads(by_row(make_register()).drop_vars("industry"))
    lazy.panel.ccep(DYNAMIC, sample_weights="w", cluster="moving")
    assert set(reads.values()) == {2}


@pytest.mark.parametrize(
    ("weight", "error", "message"),
    [
        (-1.0, xp.DataError, "'w' is negative in 40 cells, for example -1.0 for unit u000"),
        (np.inf, xp.DataError, "'w' is infinite"),
        (0.0, xp.ModelError, "960 have a weight of zero"),
        ("a", xp.PanelError, "text"),
    ],
)
def test_bad_weights(weight, error, message):
    with pytest.raises(error, match=message):
        make_panel().assign(w=("unit", [weight] * 40)).panel.ccep(STATIC, sample_weights="w")


@pytest.mark.parametrize("method", ["ife", "pc", "pretest", "cupfm", "factor_gmm", "dynamic_gmm"])
def test_the_other_estimators_say_why_they_refuse(method):
    with pytest.raises(xp.ModelError, match=f"{method} takes no sample_weights: its "):
        getattr(make_register().panel, method)(STATIC, sample_weights="w")
