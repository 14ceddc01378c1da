"""Warnings, tests of a fit's assumptions and `diagnose`, on registers with a known truth."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import xpanel as xp
from tests import plain_cce as plain
from tests.panels import STATIC, make_panel
from xpanel.estimators.cce import strength

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

TIDY = {"entry": False, "exit": False, "n_industries": 0, "n_regions": 0, "reform": False}
TURNOVER = TIDY | {"entry": True, "exit": True}
CURES = {"average_units": "spanning", "averages_by": "industry", "average_where": "control"}
SERIAL, VARIANCES = "Errors are not serially correlated", "Errors have one variance over time"


def register(n_units=20_000, **design):
    return xp.simulate.register(n_units, **design).compute()


def text(output):
    return " ".join(str(output).split())


def verdicts(fit, **options):
    return fit.diagnose(**options).set_index("assumption")["verdict"]


@pytest.mark.parametrize(("method", "rho"), [("ccep", 0), ("ccepbc", 0.6), ("ccemg", 0)])
def test_the_default_is_far_off_and_says_so_and_the_cures_recover_the_truth(method, rho):
    ds = register(40_000, rho=rho, n_regions=0, n_industries=4)
    default, cured = getattr(ds.panel, method)(), getattr(ds.panel, method)(**CURES)
    assert abs(default.params["x"] - 0.5) > 10 * default.std_errors["x"]
    assert "Use average_units='spanning'" in text(default)
    assert "variation of 'policy'" in text(default) and "average_where=" in text(default)
    assert (abs(cured.params - ds.attrs["true_params"]) < 3.5 * cured.std_errors).all()
    assert text(cured).count("Note:") == 1  # of the units that are too short


@pytest.mark.parametrize(
    "options",
    [{}, {"sample_weights": "weight"}, {"averages_by": "industry"}, {"averages": ["diff(x)"]}],
)
def test_the_warning_of_composition_tells_entry_and_exit_from_missing_cells(options):
    def warns(**design):
        ds = register(6_000, **design | {"n_industries": 3, "movers": 0})
        return "Entry and exit move" in text(
            ds.assign(y=ds.y + 1e6).chunk(unit=2500).panel.ccep(**options)
        )

    assert warns(**TURNOVER) == ("averages" not in options)  # a difference has no intercept
    missing = 0.002 if "averages_by" in options else 0.1  # see the next test
    assert not any(warns(**TIDY, missing=missing, seed=seed) for seed in range(3))


@pytest.mark.parametrize("method", ["ccep", "ccemg", "fe", "ife", "amg"])
def test_the_bias_of_a_short_t_is_a_warning_where_it_dwarfs_the_errors(method):
    def fitted(n_units):
        ds = xp.simulate.de_vos_everaert(n_units, 15).compute()
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = getattr(ds.panel, method)("y ~ lag(y) + x")
        assert text(fit).count("biased unless T is long") == 1
        is_warned = any("biased unless T is long" in str(w.message) for w in caught)
        return is_warned, fit.diagnose().verdict[0]

    assert [fitted(n) for n in (14, 100, 1_000)] == [
        (False, "fine"),
        (False, "suspect"),
        (True, "suspect"),
    ]


def test_groups_without_controls_are_named_as_the_cause():
    ds = register(3_000, n_regions=5, n_industries=0)
    options = {"averages_by": "region", "average_where": "control"}
    assert "In 2 of the 5 groups" in text(ds.panel.ccep("y ~ x", **options))
    with pytest.raises(xp.ModelError, match=r"In 2 of the 5 groups.*In the rest, 'policy'"):
        ds.panel.ccep("y ~ x + policy", **options)


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("design", [{"movers": 0.3}, {"movers": 0, "missing": 0.1}])
def test_within_groups_even_turnover_by_chance_biases_and_is_warned_of(design, weights):
    ds = register(10_000, **TIDY | {"n_industries": 10} | design)
    options = {"averages_by": "industry", "sample_weights": weights}
    plain, cured = ds.panel.ccep(**options), ds.panel.ccep(**options, average_units="spanning")
    assert plain.params["x"] - cured.params["x"] > 2 * plain.std_errors["x"]
    assert "changes group leaves one" in text(plain) and "Entry and exit" not in text(cured)


def test_small_groups_are_warned_of():
    ds = register(2_000, **TIDY | {"n_industries": 80})
    assert "over only 2" in text(ds.panel.ccep(averages_by="industry"))


def test_diagnose_names_each_fault_and_finds_none_after_the_cures():
    ds = register(n_regions=0, n_industries=4).chunk(unit=7000)
    found = ds.panel.ccep().diagnose(by="industry")
    assert list(found.columns) == ["assumption", "evidence", "verdict", "what_to_do"]
    advice = " ".join(found.what_to_do[found.verdict == "suspect"])
    for cure in ("Use average_units='spanning'", "averages_by='industry'", "average_where="):
        assert cure in advice and cure in text(found)
    assert "standard deviations lower" in found.evidence.iloc[-1]
    assert "suspect" not in verdicts(ds.panel.ccep(**CURES), by=["industry", "weight"]).values


def test_the_rank_test_equals_the_plain_version(monkeypatch):
    monkeypatch.setattr(strength, "STRONG", 1e-100)
    ds = make_panel(200, 12)
    terms = np.array([ds[name].values for name in "yxz"])
    averages = np.transpose(plain.averages(terms))
    units = plain.units(terms, list(averages.T))
    b, left, w = (
        plain.pooled(units)[0],
        units[0].annihilator,
        terms[1, :, 0] - terms[1, :, 0].mean(),
    )
    errors = terms[0] - np.tensordot(b, terms[1:], 1)
    loadings = np.linalg.pinv(np.column_stack([averages, np.ones(12)]))[:3] @ (w @ errors) / 200
    moments = (w[:, None] * errors - np.tensordot(loadings, terms, 1)) @ left
    weight, slopes = np.linalg.pinv(moments.T @ moments, rcond=1e-9), left @ (w @ terms[1:]).T
    total = moments.sum(axis=0)
    rest = total - slopes @ np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight @ total)

    test = ds.chunk(unit=64).panel.ccep(STATIC).rank_test()
    assert test.df == 12 - 4 - 2
    assert_allclose([test.statistic, test.pvalue], [s := rest @ weight @ rest, stats.chi2.sf(s, 6)])


def test_the_rank_test_finds_a_factor_that_the_averages_miss_and_weights_cure_it():
    ds = xp.simulate.kapetanios_serlenga_shin(10_000, 15, experiment=4).compute()
    fit = ds.panel.ccep()
    assert fit.rank_test(["first(x)"]).pvalue < 0.01
    cured = ds.panel.ccep(average_weights=["first(x)"])
    assert abs(cured.params["x"] - 1) < 0.2 * abs(fit.params["x"] - 1)
    with pytest.raises(xp.ModelError, match="same for all units"):
        fit.rank_test(["1"])


def test_what_the_bias_correction_rests_on_is_tested():
    ds = register(**TURNOVER, rho=0.6)
    noise = ds.y.copy(data=np.random.default_rng(1).normal(0, 0.07, ds.y.shape))

    def with_errors(errors):
        for period in range(1, errors.sizes["time"]):
            errors[:, period] += 0.6 * errors[:, period - 1]
        return verdicts(ds.assign(y=ds.y + errors).panel.ccepbc(average_units="spanning"))

    assert "suspect" not in with_errors(noise.copy()).values
    assert with_errors(noise + noise.shift(time=1, fill_value=0))[SERIAL] == "suspect"
    assert with_errors(noise * (ds.time > 2008))[VARIANCES] == "suspect"
    leaving = register(**TURNOVER, rho=0.6, exit_after_bad_error=0.5)
    found = verdicts(leaving.panel.ccepbc(average_units="spanning"))
    assert found["Exit does not follow the errors"] == "suspect"


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("fe", {"cluster": "half"}),
        ("ife", {}),
        ("dynamic_gmm", {"max_lags": 2}),
        ("ccemg", {"by": "half"}),
    ],
)
def test_any_fit_can_be_diagnosed_but_not_once_saved(method, options, tmp_path):
    ds = make_panel(120, 10).assign(
        half=("unit", np.arange(120) % 2), town=("unit", np.arange(120) // 12)
    )
    fit = getattr(ds.panel, method)("y ~ lag(y) + x", **options)
    fit = pickle.loads(pickle.dumps(fit[0] if "by" in options else fit))
    assert "No shocks by town are left" in verdicts(fit, by="town")
    fit.save(tmp_path / "fit.json")
    with pytest.raises(xp.ModelError, match="Fit again for diagnose"):
        xp.load_result(tmp_path / "fit.json").diagnose()
