import re

import numpy as np
import pytest
import xarray as xr

import xpanel as xp
from tests.panels import assert_same_fit, counting_reads, make_panel, quietly
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.rehearsal import rehearsal
from xpanel.engine.source import Source
from xpanel.fitting.categories import expanded
from xpanel.model.formula import parse_formula

CODES = np.array(["01", "02", "10"])


def with_categories(ds):
    """`nace` never changes within a unit, and `size` often does."""
    rng = np.random.default_rng(1)
    return ds.assign(
        nace=("unit", CODES[np.arange(ds.sizes["unit"]) % 3]),
        size=(ds.y.dims, rng.choice(["large", "mid", "small"], ds.y.shape)),
        k=(ds.y.dims, rng.choice([2.0, 10.0, 7.0], ds.y.shape)),
    )


@pytest.fixture
def ds():
    return with_categories(make_panel(n_units=60, n_periods=16, missing=0.02))


def by_hand(ds, columns):
    names = [f"c{k}" for k in range(len(columns))]
    return ds.assign(dict(zip(names, columns, strict=True))), "y ~ " + " + ".join(names)


def slopes(ds, codes):
    return {f"nace[{code}]:x": (ds.nace == code) * ds.x for code in codes}


def dummies(ds, levels, name="size"):
    return {f"{name}[{level}]": 1.0 * (ds[name] == level) for level in levels}


@pytest.mark.parametrize(
    ("right", "columns"),
    [
        ("x + size", lambda ds: {"x": ds.x} | dummies(ds, ["mid", "small"])),
        ("C(size, base='mid')", lambda ds: dummies(ds, ["large", "small"])),
        ("C(k)", lambda ds: dummies(ds, [7, 10], "k")),
        ("C(k, base=7)", lambda ds: dummies(ds, [2, 10], "k")),
        ("nace:x", lambda ds: slopes(ds, CODES)),
        ("C(nace):x + x", lambda ds: slopes(ds, CODES[1:]) | {"x": ds.x}),
        ("C(x > 0)", lambda ds: {"C(x > 0)[1]": (ds.x > 0) + 0 * ds.x}),
        (
            "lag(C(k))",
            lambda ds: {f"lag(k)[{k}]": (1.0 * (ds.k == k)).shift(time=1) for k in (7, 10)},
        ),
        (
            "nace:x + x:size",
            lambda ds: (
                slopes(ds, CODES)
                | {f"x:{name}": d * ds.x for name, d in dummies(ds, ["mid", "small"]).items()}
            ),
        ),
        (
            "size*C(k)",
            lambda ds: (
                (a := dummies(ds, ["mid", "small"]))
                | (b := dummies(ds, [7, 10], "k"))
                | {f"{i}:{j}": a[i] * b[j] for i in a for j in b}
            ),
        ),
    ],
)
def test_columns_equal_those_made_by_hand(ds, right, columns):
    fit, made = ds.panel.fe(f"y ~ {right}"), columns(ds)
    assert list(fit.params.index) == list(made)
    plain, formula = by_hand(ds, list(made.values()))
    assert_same_fit(fit, plain.panel.fe(formula))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("ife", {"n_factors": 1}),
        ("pc", {"n_factors": 1}),
        ("cupfm", {"n_factors": 1, "bandwidth": 2}),
        ("pretest", {"n_factors": 1}),
        ("dynamic_gmm", {}),
        ("factor_gmm", {"proxies": ["g"], "max_lags": 2}),
    ],
)
def test_every_estimator_takes_categories(method, options):
    ds = with_categories(make_panel(n_units=300, n_periods=6))
    plain, formula = by_hand(ds, [*slopes(ds, CODES).values(), *dummies(ds, [7, 10], "k").values()])
    with quietly():
        fit = getattr(ds.panel, method)("y ~ nace:x + C(k)", **options)
        assert_same_fit(fit, getattr(plain.panel, method)(formula, **options), rtol=1e-6)


@pytest.mark.parametrize("method", ["ccep", "ccepbc"])
@pytest.mark.parametrize("vcov", ["cluster", xp.Bootstrap(draws=5)])
@pytest.mark.parametrize("missing", [0, 0.02])
def test_cce_averages_x_once_and_no_generated_dummy(method, vcov, missing):
    ds = with_categories(make_panel(n_units=60, n_periods=12, missing=missing))
    made = [*slopes(ds, CODES).values(), *dummies(ds, ["mid", "small"]).values()]
    plain, formula = by_hand(ds, made)
    # An average of what is no term uses all rows that have it, so leave only complete ones.
    plain["x"] = ds.x.where(ds.y.notnull() & ds.y.shift(time=1).notnull())
    options = {"averages": ["y", "lag(y)", "x"], "vcov": vcov}
    with quietly():
        fit = getattr(ds.panel, method)("y ~ nace:x + size + lag(y)", vcov=vcov)
        assert_same_fit(fit, getattr(plain.panel, method)(f"{formula} + lag(y)", **options), 1e-7)
    assert "y, x, lag(y)\n" in fit.summary()


def test_system_gmm_keeps_dummies_that_never_change():
    ds = with_categories(make_panel(n_units=300, n_periods=6))
    plain, formula = by_hand(ds, [*dummies(ds, CODES[1:], "nace").values()])
    with quietly():
        fit = ds.panel.dynamic_gmm("y ~ nace + lag(y)", system=True)
        assert_same_fit(fit, plain.panel.dynamic_gmm(f"{formula} + lag(y)", system=True))


def test_a_numeric_dummy_is_averaged(ds):
    assert ds.assign(d=ds.k == 2).panel.ccep("y ~ x + d + I(z > 0)").statistics["n_averages"] == 4


@pytest.mark.parametrize("chunk", [1, 7])
def test_levels_do_not_depend_on_chunks(ds, chunk):
    ds = ds.isel(unit=slice(21))
    formula = "y ~ nace:x + size"
    fit, lazy = ds.panel.ccep(formula), ds.chunk(unit=chunk).panel.ccep(formula)
    assert list(lazy.params.index) == list(fit.params.index)
    assert_same_fit(lazy, fit)


def test_numbers_held_as_objects_stay_numbers(ds):
    lazy = ds.assign(k=ds.k.astype(object)).chunk(unit=30)
    assert_same_fit(lazy.panel.fe("y ~ k + size"), ds.panel.fe("y ~ k + size"))


def test_levels_cost_one_read(ds):
    lazy, reads = counting_reads(ds[["y", "x", "k"]])
    lazy.panel.ccep("y ~ x + C(k)")
    assert set(reads.values()) == {3}


def test_where_works_on_a_store_with_text(ds, tmp_path):
    xp.save_panel(ds, tmp_path / "s.zarr")
    stored = xp.open_panel(tmp_path / "s.zarr")
    fit = stored.where(stored.z > -3).panel.fe("y ~ nace:x + size")
    assert_same_fit(fit, ds.assign(y=ds.y.where(ds.z > -3)).panel.fe("y ~ nace:x + size"))


def test_a_missing_label_leaves_its_row_out(ds):
    fit = ds.assign(size=ds["size"].where(ds.z > -2, "")).panel.fe("y ~ x + size")
    assert_same_fit(fit, ds.assign(y=ds.y.where(ds.z > -2)).panel.fe("y ~ x + size"))


def test_the_base_is_a_level_that_the_sample_has(ds):
    ds["y"] = ds.y.where(ds["size"] != "large")
    fit = ds.panel.fe("y ~ size")
    assert list(fit.params.index) == ["size[small]"]
    assert "size[mid]" in fit.summary() and "size[mid]" in xp.compare([fit]).to_text()
    with pytest.raises(xp.FormulaError, match='base "large" of size is in no row'):
        ds.panel.fe("y ~ C(size, base='large')")


def test_levels_come_from_the_kept_rows(ds, monkeypatch):
    reduce = Source.reduce

    def on_kept_rows(source, function, label):
        def kept(tile: Tile):
            return function(tile.keeping(tile.numbers("k") != 2))

        return reduce(source, kept, label)

    monkeypatch.setattr(Source, "reduce", on_kept_rows)
    panel = Panel.of(ds)
    assert expanded(panel, parse_formula("y ~ C(k)", panel)).labels == ["k[10]"]


def test_value_labels_name_the_levels_in_the_order_of_their_codes(ds):
    ds.k.attrs["value_labels"] = {"2": "west", "7": "east"}
    assert list(ds.panel.fe("y ~ C(k)").params.index) == ["k[east]", "k[10]"]
    assert list(ds.panel.fe("y ~ C(k, base='east')").params.index) == ["k[west]", "k[10]"]
    assert list(ds.panel.fe("y ~ k").params.index) == ["k"]


def test_absorbed_and_empty_columns_are_dropped_with_a_note(ds):
    ds["size"] = ds["size"].where(ds.nace != "10", "state")
    with pytest.warns(xp.PanelWarning, match=r"absorbed.*: size\[state\]\."):
        fit = ds.panel.ccep("y ~ x + size")
    assert list(fit.params.index) == ["x", "size[mid]", "size[small]"]
    assert "size[state]" in fit.summary()
    with pytest.warns(xp.PanelWarning, match=r"zero in every row.*: nace\[02\]:x\."):
        ds.assign(x=ds.x * (ds.nace != "02")).panel.fe("y ~ nace:x")
    with pytest.warns(xp.PanelWarning, match=r"absorbed.*: nace\[02\], nace\[10\]\."):
        crossed = ds.panel.ccep("y ~ nace*x")
    assert_same_fit(crossed, ds.panel.ccep("y ~ x + nace:x"))


@pytest.mark.parametrize("vcov", ["cluster", xp.Bootstrap(draws=5)])
def test_an_event_study_loses_its_base_period(ds, vcov):
    ds["treated"] = 1.0 * (ds.nace == "02")
    years = [year for year in ds.time.values if year != 2007]
    plain, formula = by_hand(ds, [ds.treated * (ds.time == year) for year in years])
    with quietly():
        fit = ds.panel.fe("y ~ C(time, base=2007):treated", vcov=vcov)
        assert_same_fit(fit, plain.panel.fe(formula, vcov=vcov), rtol=1e-7)
    assert list(fit.params.index) == [f"time[{year}]:treated" for year in years]
    assert re.search(r"Base levels +time\[2007\]:treated", fit.summary())
    assert "every level" not in fit.summary()
    assert "every level" in ds.panel.fe("y ~ C(nace, base='02'):x").summary()


def test_a_level_of_units_that_are_too_short_is_dropped(ds):
    ds["y"] = ds.y.where((ds.nace != "01") | (ds.time < 2002))
    with quietly():
        fit = ds.panel.ccep("y ~ x + nace:x")
    assert list(fit.params.index) == ["x", "nace[10]:x"]
    assert "nace[02]:x" in fit.summary()
    with pytest.warns(xp.PanelWarning) as caught:
        ds.panel.ccep("y ~ nace:x")
    assert re.match(r"Dropped as absorbed .*: nace\[01\]:x\.$", str(caught[0].message))


def test_a_column_that_half_of_the_jackknife_lacks_is_not_dropped(ds):
    ds["era"] = xr.where(ds.time < 2004, "early", "late")
    with pytest.raises(xp.ModelError, match="jackknife's second half"):
        ds.dropna("unit").panel.ccep("y ~ era:x", correction="jackknife")


def test_coefficients_are_named_as_they_are_printed(ds, tmp_path):
    ds["nace"] = ds.nace.copy(data=np.resize(["a = b", "c, 'd'", "e]:`f"], 60))
    ds.panel.fe("y ~ lag(y) + nace:lag(x, 0:1) + size").save(tmp_path / "fit.json")
    fit = xp.load_result(tmp_path / "fit.json")
    b = fit.params
    for label in b.index:
        assert fit.wald(f"{label} = 0").pvalue == pytest.approx(fit.pvalues[label])
    effect = (b["nace[a = b]:x"] + b["nace[a = b]:lag(x)"]) / (1 - b["lag(y)"])
    assert fit.long_run().loc["nace[a = b]:x", "estimate"] == pytest.approx(effect)
    assert len(fit.long_run()) == 5


def test_describe_and_balance_take_categories(ds):
    ds["size"][0, 3] = ""
    assert ds.panel.describe("z ~ size + C(k):z").nobs == 60 * 16 - 1
    assert ds.panel.balance(["size"]).sizes["unit"] == 59


def test_too_many_levels_end_the_pass_at_once():
    lazy, reads = counting_reads(make_panel(n_units=2000, n_periods=12), 20)
    with pytest.raises(xp.FormulaError, match="at most 200 terms"):
        lazy.panel.fe("y ~ C(x)")
    assert len(reads) < 100


def test_a_rehearsal_still_checks_the_options(ds):
    with pytest.raises(xp.ModelError, match="effects="), rehearsal():
        ds.panel.fe("y ~ nace:x", effects="both")


@pytest.mark.parametrize(
    ("method", "formula", "message"),
    [
        ("fe", "y ~ x + nace", "Nothing is left of 'nace'.*constant over time"),
        ("fe", "y ~ x + C(time)", r"Nothing is left of 'C\(time\)'"),
        ("fe", "y ~ k + C(k)", "collinear"),
        ("fe", "y ~ size + C(size)", "one term"),
        ("fe", "y ~ size:size", "with itself"),
        ("fe", "y ~ C(oil > 99):x + x", "only one level"),
        ("fe", "y ~ log(C(k))", r"Write C\(v\)"),
        ("fe", "y ~ C(nace, base=1):x", "Put text in quotes"),
        ("fe", "C(k) ~ x", "cannot be a category"),
        ("fe", "y ~ C(time)*size*C(k) + C(time):C(k):size:x", "at most 200 terms"),
        ("ccemg", "y ~ nace:x", "by=, or use ccep"),
        ("ccemg", "y ~ C(time):x", "by=, or use ccep"),
    ],
)
def test_mistakes(ds, method, formula, message):
    with pytest.raises(xp.PanelError, match=message):
        getattr(ds.panel, method)(formula)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "call",
    [
        lambda panel: panel.fe("code ~ x"),
        lambda panel: panel.fe("y ~ log(code)"),
        lambda panel: panel.fe("y ~ I(code * x)"),
        lambda panel: panel.fe("y ~ I(code > 1)"),
        lambda panel: panel.fe("y ~ I(x > code)"),
        lambda panel: panel.ccep("y ~ x", extra_averages=["code"]),
        lambda panel: panel.ccep("y ~ x", common=["code"]),
        lambda panel: panel.dynamic_gmm("y ~ lag(y)", instruments=["code"]),
        lambda panel: panel.factor_gmm("y ~ x", proxies=["code"]),
        lambda panel: panel.factor_gmm("y ~ x", proxies=["g"], weights=["first(code)"]),
        lambda panel: panel.cd_test("code"),
        lambda panel: panel.cips("code"),
        lambda panel: panel.n_factors("code"),
    ],
)
def test_text_is_never_read_as_a_number(call, lazy):
    ds = with_categories(make_panel(n_periods=10))
    ds["code"] = ds.k.astype(int).astype(str).astype(object)
    with pytest.raises(xp.PanelError, match=r"'code' holds.* text"):
        call((ds.chunk(unit=20) if lazy else ds).panel)
