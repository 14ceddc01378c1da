import numpy as np
import pytest

import xpanel as xp
from tests.panels import assert_same_fit, make_panel, quietly


@pytest.fixture
def ds():
    ds = make_panel(missing=0.02)
    return ds.assign({"p": abs(ds.z) + 1, "abs(x)": ds.g})


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("lag(x, 2)", lambda ds: ds.x.shift(time=2)),
        ("lag(lag(x))", lambda ds: ds.x.shift(time=2)),
        ("diff(log(p))", lambda ds: np.log(ds.p / ds.p.shift(time=1))),
        ("lag(diff(x))", lambda ds: ds.x.shift(time=1) - ds.x.shift(time=2)),
        ("exp(-p)", lambda ds: np.exp(-ds.p)),
        ("sqrt(abs(x))", lambda ds: np.sqrt(abs(ds.x))),
        ("I(x / p - 2)", lambda ds: ds.x / ds.p - 2),
        ("I(2*x^2)", lambda ds: 2 * ds.x**2),
        ("I(p * x**0)", lambda ds: ds.p.where(ds.x.notnull())),
        ("x:lag(p)", lambda ds: ds.x * ds.p.shift(time=1)),
        ("x:oil", lambda ds: ds.x * ds.oil),
        ("x:x", lambda ds: ds.x**2),
        ("x:p:x", lambda ds: ds.x**2 * ds.p),
        ("lead(x, 2)", lambda ds: ds.x.shift(time=-2)),
        ("lead(diff(x))", lambda ds: ds.x.shift(time=-1) - ds.x),
        ("diff(x, 4)", lambda ds: ds.x - ds.x.shift(time=4)),
        ("log1p(p)", lambda ds: np.log(1 + ds.p)),
        ("asinh(x)", lambda ds: np.log(ds.x + np.sqrt(ds.x**2 + 1))),
        ("I(x > 0)", lambda ds: (ds.x > 0) + 0 * ds.x),
        ("I(~(0 < x < 2) & p >= 1)", lambda ds: ((ds.x <= 0) | (ds.x >= 2)) + 0 * ds.x),
        ("x:I(time >= 2010)", lambda ds: ds.x * (ds.time >= 2010)),
    ],
)
def test_terms_equal_columns_made_by_hand(ds, term, by_hand):
    fit = ds.panel.ccep(f"y ~ z + {term}")
    assert list(fit.params.index) == ["z", term]
    assert_same_fit(fit, ds.assign(made=by_hand(ds)).panel.ccep("y ~ z + made"))


def test_terms_keep_their_order(ds):
    fit = ds.panel.ccep("y ~ 1 + p:g + x*z + lag(y) + x")
    assert list(fit.params.index) == ["p:g", "x", "z", "x:z", "lag(y)"]


@pytest.mark.parametrize(
    ("right", "labels"),
    [
        ("x*x", ["x", "x:x"]),
        ("x + x:x + x:x:z + x:z", ["x", "x:x", "x:x:z", "x:z"]),
        ("(x + z):(x + z)", ["x:x", "x:z", "z:z"]),
        ("x*z*p", ["x", "z", "x:z", "p", "x:p", "z:p", "x:z:p"]),
        ("lag(x, 0:2)", ["x", "lag(x)", "lag(x, 2)"]),
        ("log(lead(p, 1:2)):z", ["log(lead(p)):z", "log(lead(p, 2)):z"]),
    ],
)
def test_what_a_formula_expands_to(ds, right, labels):
    assert list(ds.panel.fe(f"y ~ {right}").params.index) == labels


@pytest.mark.parametrize(("right", "note"), [("x + x", "fitted once"), ("x - 1", "intercepts")])
def test_what_changes_nothing_is_noted(ds, right, note):
    assert note in ds.panel.fe(f"y ~ {right}").summary()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("fe", {}),
        ("fe", {"vcov": xp.Bootstrap(draws=5)}),
        ("ccep", {"vcov": xp.Bootstrap(draws=5), "extra_averages": []}),
        ("ccemg", {"correction": "jackknife"}),
        ("ife", {"n_factors": 1}),
        ("pc", {"n_factors": 1}),
        ("cupfm", {"n_factors": 1}),
    ],
)
def test_a_lead_equals_a_shifted_column(method, options):
    ds = make_panel()
    made = ds.assign(x=ds.x.shift(time=-2), g=ds.g.shift(time=-1)).isel(time=slice(-2))

    def fit(ds, x, g):
        extra = {"extra_averages": [g]} if "extra_averages" in options else {}
        with quietly():
            return getattr(ds.panel, method)(f"y ~ {x} + z", **options | extra)

    assert_same_fit(fit(ds, "lead(x, 2)", "lead(g)"), fit(made, "x", "g"), rtol=1e-6)


def test_balance_keeps_the_periods_that_leads_need():
    ds = make_panel()
    assert ds.panel.balance("y ~ lead(x)").sizes == ds.sizes


@pytest.mark.parametrize("method", ["dynamic_gmm", "factor_gmm"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ lead(x)", {}),
        ("lead(y) ~ x", {}),
        ("y ~ x", {"instruments": ["lead(g)"]}),
        ("y ~ x", {"endogenous": ["lead(x)"]}),
    ],
)
def test_gmm_refuses_leads(ds, method, formula, options):
    with pytest.raises(xp.ModelError, match="lead"):
        getattr(ds.panel, method)(formula, **options)


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("real wage (€)", "`real wage (€)`"),
        ("log(x)", "`log(x)`"),
        ("a ~ b", "`a ~ b`"),
        ("__import__('os')", "`__import__('os')`"),
        ("2020", "`2020`"),
        ("_quoted0_", "_quoted0_"),
        ("yield", "yield"),
        ("gdp.pc", "gdp.pc"),
        ("µ", "µ"),
        ("lag", "lag"),
    ],
)
def test_odd_names(ds, name, written):
    fit = ds.rename(x=name).panel.ccep(f"y ~ {written} + lag({written})", average_lags={name: 2})
    assert list(fit.params.index) == [name, f"lag({written})"]
    plain = ds.panel.ccep("y ~ x + lag(x)", average_lags={"x": 2})
    assert_same_fit(fit, plain)
    assert fit.wald(f"{written} = lag({written})").statistic == plain.wald("x = lag(x)").statistic


def test_a_lag_inside_or_outside_a_function_is_the_same_lag(ds):
    ds = ds.assign(level=np.exp(ds.y / 10))
    fits = [
        ds.panel.ccepbc(f"log(level) ~ {lag} + x") for lag in ("lag(log(level))", "log(lag(level))")
    ]
    assert_same_fit(*fits)


@pytest.mark.parametrize(
    "term", ["open({!r}, 'w')", "I(open({!r}, 'w'))", "{{open({!r}, 'w')}}", "I(x.to_netcdf({!r}))"]
)
def test_a_formula_cannot_run_code(ds, term, tmp_path):
    with pytest.raises(xp.FormulaError):
        ds.panel.ccep("y ~ " + term.format(str(tmp_path / "made")))
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (None, "Give a formula"),
        (["y", "x"], "A formula is text"),
        ("y + x", "exactly one '~'"),
        ("y + x ~ z", "one dependent variable"),
        ("y ~ 1", "no regressor"),
        ("y ~ ", "no regressor"),
        ("y ~ x +", "Cannot read"),
        ("y ~ log(x", "Cannot read"),
        ("y ~ x z", "Cannot read"),
        ("y ~ y + x", "both sides"),
        ("y ~ lag(Y) + x", "'y' and 'Y' are one variable"),
        ("y ~ L.x", "Write a lag as lag"),
        ("y ~ x + year", "is called 'time'"),
        ("y ~ xx", "no variable 'xx'. Did you mean 'x'"),
        ("y ~ x + x^2", "not arithmetic in a formula"),
        ("y ~ x / z", "not arithmetic in a formula"),
        ("y ~ x - z", "not arithmetic in a formula"),
        ("y ~ x | z", "not arithmetic in a formula"),
        ("y ~ 2:x", "bare number"),
        ("y ~ lag(x, -1)", "Cannot evaluate"),
        ("y ~ lag(x, 1.5)", "Cannot evaluate"),
        ("y ~ diff(x, 0)", "Cannot evaluate"),
        ("y ~ log(x, 1:2)", "Cannot read"),
        ("y ~ lag(x, 1:999999)", "at most 200 terms"),
        ("y ~ x > 0", "not arithmetic in a formula"),
        ("y ~ x:z + I(z * x)", "one term"),
        ("y ~ abs(x) + `abs(x)`", "same name"),
        ("y ~ " + " + ".join(f"lag(x, {k})" for k in range(201)), "at most 200 terms"),
        ("y ~ " + "*".join(f"v{k}" for k in range(40)), "at most 200 terms"),
    ],
)
def test_mistakes(ds, formula, message):
    with pytest.raises(xp.FormulaError, match=message):
        ds.panel.ccep(formula)
