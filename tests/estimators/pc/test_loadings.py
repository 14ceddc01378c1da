"""The loadings test on any panel, its bootstrap and its options, and the score test."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpanel as xp
from tests import plain_pc as plain
from tests.estimators.pc.test_unbalanced import KSS, panels, solved
from tests.panels import STATIC, assert_same_fit, make_panel, quietly, with_spells


def quadratic_form(total, by_unit):
    return total @ np.linalg.solve(by_unit.T @ by_unit, total)


@pytest.mark.parametrize("kind", ["holes", "spells"])
def test_on_an_unbalanced_panel_it_compares_the_influences_of_fe_and_ife(kind):
    ds, (problem, theta) = panels()[kind], solved(kind, "unit")
    net = plain.less_dummies(plain.arrays(ds, "y", "x", "z"), [np.zeros(ds.y.shape, int)])
    distance = plain.ols(net) - ds.panel.ife(STATIC, n_factors=2).params.to_numpy()
    influence = plain.influence(net, plain.ols(net)) - problem.influence(theta)
    with quietly():
        test = ds.panel.loadings_test(STATIC, n_factors=2)
    assert_allclose(test.statistic, quadratic_form(distance, influence), rtol=1e-3)
    assert list(test.tests) == ["score"]


@pytest.mark.parametrize("missing", [0, 0.1])
def test_the_score_test_has_the_influences_that_reweighting_a_unit_shows(missing):
    ds = make_panel(14, 8, missing)
    z, r = plain.arrays(ds, "y", "x", "z"), 2
    units, periods = np.nonzero(~np.isnan(z).any(axis=2))
    dummies = np.hstack([np.eye(14)[units], np.eye(8)[periods]])

    def residuals(weights):
        roots, net = np.sqrt(weights)[units, None], np.zeros_like(z)
        rows = z[units, periods]
        net[units, periods] = rows - dummies @ np.linalg.lstsq(roots * dummies, roots * rows)[0]
        return net[..., 1:], net @ np.append(1, -plain.ols(np.sqrt(weights)[:, None, None] * net))

    leading = np.linalg.svd(residuals(np.ones(14))[1])[2][:r]

    def score(weights):
        x, e = residuals(weights)
        return np.einsum("i,itk,it->k", weights, x, e @ leading.T @ leading)

    by_unit = np.array([(score(1 + step) - score(1 - step)) / 2e-5 for step in 1e-5 * np.eye(14)])
    with quietly():
        test = ds.panel.loadings_test(STATIC, n_factors=r)
    assert_allclose(
        test.tests["score"].statistic, quadratic_form(score(np.ones(14)), by_unit), 1e-6
    )
    assert repr(test).index("Score test") < (repr(test) + "Hausman").index("Hausman")


@pytest.mark.parametrize(("experiment", "chosen"), [(1, "fe"), (3, "ife")])
def test_pretest_on_spells(experiment, chosen):
    ds = with_spells(KSS(400, 10, experiment=experiment).compute(), 7)
    fit = ds.panel.pretest(n_factors=2)
    assert fit.method == chosen
    assert_same_fit(fit, ds.panel.fe() if chosen == "fe" else ds.panel.ife(n_factors=2))
    assert (fit.tests["loadings"].tests["score"].pvalue < 0.05) == (chosen == "ife")


@pytest.mark.parametrize(
    ("missing", "method", "groups"), [(0, "pc", None), (0.1, "ife", None), (0.1, "ife", 20)]
)
def test_the_bootstrap_compares_the_draws_of_both_estimators(missing, method, groups):
    ds, vcov = make_panel(40, 12, missing), xp.Bootstrap(9, seed=2, groups=groups)
    fixed = ds.panel.fe(STATIC, vcov=vcov)
    other = getattr(ds.panel, method)(STATIC, n_factors=2, vcov=vcov)
    distance, draws = fixed.params - other.params, fixed.draws - other.draws
    inverse = np.linalg.inv(draws.cov())
    statistics = [d @ inverse @ d for d in (distance, *(draws - distance).to_numpy())]
    with quietly():
        test = ds.panel.loadings_test(STATIC, n_factors=2, vcov=vcov)
    assert_allclose(test.statistic, statistics[0], rtol=1e-6)
    assert test.pvalue == np.mean(statistics >= statistics[0])


def test_the_papers_own_test_does_not_standardize():
    ds = make_panel()
    z = plain.arrays(ds, "y", "x", "z")
    two_way, (_, slopes, net) = plain.less_effects(z, "twoway"), plain.hny(z, 2, standardize=False)
    influence = plain.influence(two_way, plain.ols(two_way)) - plain.influence(net, slopes)
    options = {"n_factors": 2, "standardize": False}
    fit = ds.panel.pretest(STATIC, level=1 - 1e-9, **options)
    assert_allclose(fit.params, slopes)
    expected = quadratic_form(plain.ols(two_way) - slopes, influence)
    assert_allclose(fit.tests["loadings"].statistic, expected)


def test_the_figures_that_the_manual_gives_for_the_us_states():
    states, formula = xp.datasets.munnell(), "log(gsp / emp) ~ log(pc / emp)"
    options = {"n_factors": 2, "standardize": False}
    with quietly():
        fixed, one_step = states.panel.fe(formula), states.panel.pc(formula, **options)
        test = states.panel.loadings_test(formula, **options)
    figures = [*fixed.params, *fixed.std_errors, *one_step.std_errors]
    assert (np.round(figures, 3).tolist(), round(test.statistic, 2)) == (
        [0.181, 0.066, 0.035],
        12.58,
    )


def test_aic_1_chooses_as_it_does_in_n_factors():
    ds = KSS(100, 30).compute()
    with quietly():
        choices = ds.panel.n_factors().choices
        results = [ds.panel.pc(criterion="AIC_1"), ds.panel.loadings_test(criterion="AIC_1")]
        iterated = ds.panel.ife(criterion="AIC_1")
    assert choices["AIC_1"] > choices["IC_p1"]
    assert [result.statistics["n_factors"] for result in results] == [choices["AIC_1"]] * 2
    assert "chosen by AIC_1" in iterated.summary()


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("loadings_test", {"estimator": "pc"}, r"ds\.panel\.balance\(\).*use ife"),
        ("loadings_test", {"standardize": False}, "pc needs a balanced panel"),
        ("loadings_test", {"estimator": "ife", "standardize": False}, "does not apply"),
        ("pretest", {"estimator": "pc", "loadings": "projected"}, "does not apply"),
        ("pretest", {"vcov": xp.Bootstrap(checkpoint="draws.json")}, "two bootstraps"),
    ],
)
def test_what_does_not_go_together_is_refused(method, options, message):
    with pytest.raises(xp.ModelError, match=message):
        getattr(make_panel(missing=0.1).panel, method)(STATIC, **options)
