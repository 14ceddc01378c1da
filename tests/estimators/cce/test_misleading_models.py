"""Models that look harmless, and must be fitted rightly or warned of."""

import json

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import xpanel as xp
from tests.estimators.cce.test_diagnose import TIDY, TURNOVER, register, text
from xpanel.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")


def panel(**arrays):
    return xr.Dataset({name: (("unit", "time")[: a.ndim], a) for name, a in arrays.items()})


def row(fit, words):
    table = fit.diagnose()
    return table[table.assumption.str.contains(words)].iloc[0]


@pytest.mark.parametrize("design", [TIDY, TURNOVER])
@pytest.mark.parametrize(
    ("term", "options"),
    [("C(policy)", {}), ("policy", {"averages": ["y", "x"]}), ("I(time == 2010):treated", None)],
)
def test_a_reform_that_is_not_averaged_is_warned_of(design, term, options):
    ds = register(3_000, **design | {"reform": True})
    ds, formula = ds.assign(treated=1 - ds.control), f"y ~ x + {term}"
    options = {"averages": ["y", "x"]} if options is None else options
    fit = ds.chunk(unit=700).panel.ccep(formula, average_units="spanning", **options)
    assert "Many units switch at once" in text(fit) and "average_where=" in text(fit)
    assert row(fit, "leave enough").verdict == "suspect"
    assert "switch at once" not in text(ds.panel.ccep(formula, average_where="control", **options))


@pytest.mark.parametrize("n_units", [40, 3_000])
def test_categories_that_change_at_random_dates_are_not(n_units):
    ds = register(n_units, **TIDY | {"n_industries": 3, "movers": 0.9})
    assert "switch at once" not in text(ds.panel.ccep("y ~ x + C(industry)"))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ lag(y) + big:x + big:lag(x)",
        "y ~ lag(y) + lag(x):big + I(big * x)",
        "y ~ lag(y) + I(big == 1):x + lag(x):I(big == 1)",
        "diff(y) ~ lag(y) + big:x + big:diff(x)",
        "diff(y) ~ lag(y) + diff(x):big + big:lag(x)",
    ],
)
def test_the_long_run_of_an_interaction_does_not_depend_on_how_it_is_written(formula):
    rng = np.random.default_rng(0)
    (x, y), big = rng.normal(size=(2, 50, 30)), rng.integers(2, size=50)
    for t in range(1, 30):
        y[:, t] += 0.5 * y[:, t - 1] + big * (x[:, t] - 0.7 * x[:, t - 1])
    ds = panel(y=y, x=x, big=big)
    expected = ds.panel.fe("y ~ lag(y) + big:x + big:lag(x)").nlcom(
        "(big:x + big:lag(x)) / (1 - lag(y))"
    )
    assert_allclose(ds.panel.fe(formula).long_run().to_numpy(), expected.to_numpy())


@pytest.mark.parametrize("strength", [2, 200])
@pytest.mark.parametrize("n_clusters", [None, 25, 100])
def test_the_rank_test_rejects_a_strong_factor_that_is_missed(strength, n_clusters):
    rng = np.random.default_rng(0)
    (first, second), loadings = rng.normal(size=(2, 15)), rng.normal(size=(3_000, 1))
    x, y = rng.normal(size=(2, 3_000, 15))
    x += loadings * (3 + second) + rng.normal(1, 0.3, (3_000, 1)) * first
    y += 0.5 * x + strength * (loadings + rng.normal(size=(3_000, 1))) * second + first
    ds = panel(y=y, x=x, region=np.arange(3_000) % (n_clusters or 1))
    fit = ds.panel.ccep("y ~ x", averages=["x"], cluster=n_clusters and "region")
    assert fit.rank_test().pvalue < 0.001


@pytest.mark.parametrize(("n_clusters", "verdict"), [(10, "not tested"), (20, "suspect")])
def test_few_clusters_do_not_clear_unequal_variances(n_clusters, verdict):
    x, y = np.random.default_rng(0).normal(size=(2, 2_000, 15))
    y[:, 8:] *= 5
    for t in range(1, 15):
        y[:, t] += 0.5 * y[:, t - 1] + x[:, t]
    ds = panel(y=y, x=x, region=np.arange(2_000) % n_clusters)
    fit = ds.panel.ccepbc("y ~ lag(y) + x", cluster="region")
    assert row(fit, "one variance").verdict == verdict


def test_with_few_clusters_the_j_and_rank_tests_have_their_size_and_j_its_power():
    def pvalues(seed, fault=0.0):
        rng = np.random.default_rng(seed)
        a, b, u, e = rng.normal(size=(4, 240, 8)) + rng.normal(size=(4, 1, 8))
        ds = panel(x=a + b + u, y=e + fault * a, a=a, b=b, few=np.arange(240) % 6)
        ds, options = ds.assign(more=("unit", np.arange(240) % 12)), {"instruments": ["a", "b"]}
        j = ds.panel.ccep("y ~ x", endogenous=["x"], cluster="few", **options).tests["J"]
        return j.pvalue, ds.panel.ccep("y ~ x", cluster="more").rank_test().pvalue

    rates = (np.array([pvalues(seed) for seed in range(200)]) < 0.05).mean(axis=0)
    assert (rates > 0.01).all() and (rates < 0.1).all()
    assert pvalues(0, fault=1.0)[0] < 0.001


@pytest.mark.parametrize("method", ["ccep", "ccemg", "defactored_iv"])
@pytest.mark.parametrize("term", ["w:x", "I(x**2)"])
def test_a_function_of_an_endogenous_regressor_does_not_instrument_itself_unsaid(method, term):
    ds = panel(**dict(zip("xyzw", np.random.default_rng(0).normal(size=(4, 30, 25)), strict=True)))
    fit = getattr(ds.panel, method)
    assert "made from it" in text(fit(f"y ~ x + {term}", endogenous=["x"], instruments=["z"]))
    assert "made from it" not in text(fit("y ~ x + w", endogenous=["x"], instruments=["z"]))


def test_pmg_takes_functions_of_changes_as_short_run_and_refuses_the_present_outcome():
    ds = xp.simulate.de_vos_everaert(30, 40).compute()
    fit = ds.panel.pmg("diff(y) ~ lag(y) + x + abs(diff(x)) + I(diff(x)**2)")
    assert list(fit.params.index) == ["x"] and len(fit.tables["short_run"]) == 3
    with pytest.raises(xp.ModelError, match="this period's outcome"):
        ds.panel.pmg("diff(y) ~ lag(y) + x + diff(y, 2)")


def test_compare_tells_the_cures_apart_and_takes_groups_among_other_fits():
    ds = register(2_000, n_industries=2)
    cures = {"average_units": "spanning", "averages_by": "industry", "average_where": "control"}
    fits = {"a": ds.panel.ccep("y ~ x"), "b": ds.panel.ccep("y ~ x", **cures)}
    table = xp.compare(fits | {"c": ds.panel.ccep("y ~ x", by="industry")}).to_frame()
    assert list(table.columns) == ["a", "b", "c: 1", "c: 2"]
    rows = table.loc[["Averaged over", "Averaged within", "Averaged where"]]
    assert rows["b"].tolist() == ["spanning units", "industry", "control"] and not any(rows["a"])


def test_a_test_that_fails_in_one_group_loses_no_fit(tmp_path):
    ds = register(1_000, **TIDY | {"n_regions": 10})
    codes = np.random.default_rng(0).integers(3, size=ds.y.shape)
    half = ds.region % 2
    xp.save_panel(ds.assign(half=half, v=ds.y.copy(data=codes).clip(0, 1 + half)), tmp_path / "s")
    words = ["fit", str(tmp_path / "s"), "y ~ x + C(v)", "--by", "half", "--cluster", "region"]
    done = CliRunner().invoke(main, [*words, "--wild-test", "v[2] = 0", "--json"])
    assert "With half = 0, nothing could be added" in done.stderr
    assert [list(own["fit"]["tests"]) for own in json.loads(done.stdout)["fits"]] == [[], ["wild"]]
    assert CliRunner().invoke(main, [*words, "--wild-test", "v[7] = 0"]).exit_code == 2
