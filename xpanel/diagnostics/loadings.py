"""Fixed effects against principal components (Kapetanios, Serlenga and Shin; Bai 2009)."""

from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.errors import ModelError, counted, listed, require_choice, warn
from xpanel.estimators.cce.pooled import Pooled
from xpanel.estimators.fe.fit import fit_fe
from xpanel.estimators.pc.bai import Iterated, Solved
from xpanel.estimators.pc.count import NFactors
from xpanel.estimators.pc.fit import STALLED, Prepared, prepare
from xpanel.estimators.pc.hny import OneStep
from xpanel.estimators.pc.moments import Moments
from xpanel.estimators.pc.series import net_moments
from xpanel.estimators.sandwich import feature_gram, sandwich
from xpanel.estimators.within.design import FactorDesign, PeriodEffects, constant
from xpanel.estimators.within.fit import Estimator
from xpanel.kernels.moments import pooled_slopes, scaled_inverse
from xpanel.model.formula import Formula
from xpanel.results.inference import TestResult, chi_squared_test
from xpanel.results.result import Result, with_test

_METHODS = {"pc": OneStep(), "ife": Iterated()}
_NAME = "Loadings test"
_NULL = "the loadings of the regressors and of the errors are uncorrelated, so fe is consistent"
_ONLY_ADDITIVE = (
    "IC_p1 finds no factor beyond the period effects. If there is none, the two estimators all but "
    "coincide, fe will do, and the loadings test may reject too often."
)
_OVERSIZED = (
    "Factors fitted to noise make this test reject a true null too often: up to one time in five "
    "at the 5% level. Trust only a very small p-value."
)


def loadings_test(
    panel: Panel, formula: Formula, estimator: str, n_factors: NFactors, vcov: str
) -> TestResult:
    test = _test(_prepare(panel, formula, estimator, n_factors, vcov))
    for note in test.notes:
        warn(note)
    return test


def pretest(
    panel: Panel, formula: Formula, estimator: str, n_factors: NFactors, vcov: str, level: float
) -> Result:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, as 0.05 does, not {level!r}.")
    model = _prepare(panel, formula, estimator, n_factors, vcov)
    test = _test(model)
    rejects = test.pvalue < level
    fit = model.fit() if rejects else fit_fe(panel, formula, vcov=vcov)
    doubts = [] if rejects else model.warnings
    for note in doubts:
        warn(note)
    verdict = f"{'rejects' if rejects else 'does not reject'} fe at the {100 * level:g}% level"
    if not model.setting.count.chosen:
        verdict = "has no factor to compare fe on"
    choice = f"The loadings test {verdict}. The standard errors do not allow for this choice."
    return with_test(fit, "loadings", test, *doubts, choice)


def _prepare(
    panel: Panel, formula: Formula, estimator: str, n_factors: NFactors, vcov: str
) -> Prepared:
    require_choice("estimator", estimator, _METHODS)
    require_choice("vcov", vcov, Pooled.vcovs)
    if n_factors == 0:
        raise ModelError(
            "Without factors there are no loadings to test. Set n_factors to 1 or more."
        )
    return prepare(panel, formula, _METHODS[estimator], n_factors, vcov)


def _test(model: Prepared) -> TestResult:
    setting, panel = model.setting, model.source.panel
    census, labels = model.setting.survey.census, setting.formula.labels
    details = {"Formula": setting.formula.text, "Units": f"{census.n_units:,}"}
    details |= census.details(panel, setting.series.rows) | {"Factors": str(setting.count)}
    notes = census.absent_units(panel) + model.warnings
    two_way = net_moments(model.source, setting.series, setting.survey, "twoway")[1]
    if setting.count.chosen:
        fixed, with_factors, cov, errors = _compare(model)
        test = chi_squared_test(_NAME, _NULL, fixed - with_factors, cov)
        for name, params in (("fe", fixed), (setting.method.name, with_factors)):
            pairs = zip(labels, params, strict=True)
            details[f"Slopes of {name}"] = listed(f"{label} {value:.4g}" for label, value in pairs)
        details["Variance"] = errors
        if np.isnan(test.statistic):
            notes.append("The variance of the difference is singular. Use fewer regressors.")
        if not setting.method.choose(two_way).chosen:
            notes.append(_ONLY_ADDITIVE)
    else:
        test = TestResult(_NAME, _NULL, np.nan, np.nan, len(labels))
        notes.append("IC_p1 finds no factor, so there are no loadings to test, and fe will do.")
    return replace(
        test,
        details=details,
        notes=notes,
        statistics={"n_factors": setting.count.chosen},
        tests={"additive_effects": _additive_effects_test(two_way, max(setting.count.chosen, 1))},
    )


def _compare(model: Prepared) -> tuple[Floats, Floats, Floats, str]:
    """Both estimates, and the variance of their difference from each unit's influence on it."""
    setting, survey = model.setting, model.setting.survey
    rows, active = setting.series.rows, survey.census.active
    effects = PeriodEffects.of_balanced(rows, survey.period_means, active)
    design = FactorDesign.of(setting.formula, rows, active, constant(active), effects)
    both = (Estimator(setting.inference.method(design)), model.estimator)
    width = 2 * model.estimator.method.width
    total, gram = model.source.reduce(partial(_sums, both), "Projecting the units", width)
    totals = np.split(total, 2)
    fixed, with_factors = (each.solve(part) for each, part in zip(both, totals, strict=True))
    influence = np.hstack([fixed.influence, -with_factors.influence])
    cov = sandwich(influence, gram, model.source, partial(_features, both))
    return fixed.params, with_factors.params, cov, both[1].method.describe_vcov(totals[1])


def _features(estimators: tuple[Estimator, ...], tile: Tile) -> Floats:
    return np.vstack([estimator.features(tile) for estimator in estimators])


def _sums(estimators: tuple[Estimator, ...], tile: Tile) -> tuple[Floats, Floats | None]:
    features = _features(estimators, tile)
    return features.sum(axis=1), feature_gram(features)


def _additive_effects_test(moments: Moments, count: int) -> TestResult:
    """Two-way fixed effects against the same with factors, which nests them."""
    totals = moments.blocks.totals
    solved, fixed = Solved.of(moments, count), pooled_slopes(totals)
    minimum = solved.minimum
    left = (moments.n_units - 1 - count) * (moments.n_periods - 1 - count) - len(fixed)
    inverse = scaled_inverse(totals[1:, 1:])
    variance = minimum.ssr / left if left > 0 else np.nan
    cov = variance * (scaled_inverse(solved.products[1:, 1:]) - inverse)
    test = chi_squared_test(
        "Hausman test of additive effects (Bai)",
        "unit and period effects suffice, and the errors are independent with one variance",
        fixed - minimum.params,
        cov,
    )
    against = f"ife with two-way effects and {counted(count, 'factor')}"
    stalled = [] if minimum.converged and moments.converged else [STALLED]
    return replace(test, details={"Against": against}, notes=[_OVERSIZED, *stalled])
