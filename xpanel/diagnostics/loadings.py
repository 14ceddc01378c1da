"""Fixed effects against principal components (Kapetanios, Serlenga and Shin; Bai 2009)."""

from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.errors import ModelError, counted, listed, require_choice, warn
from xpanel.estimators.fe.model import FixedEffects
from xpanel.estimators.pc.bai import Iterated, Solved
from xpanel.estimators.pc.count import NFactors
from xpanel.estimators.pc.hny import OneStep
from xpanel.estimators.pc.model import STALLED, FactorEstimator, FactorModel
from xpanel.estimators.pc.moments import Moments
from xpanel.estimators.pc.series import net_moments
from xpanel.fitting.driver import finish, fit
from xpanel.fitting.inference.sandwich import feature_gram, sandwich
from xpanel.fitting.linear.identification import UnitCounts, check_identified
from xpanel.fitting.linear.pooled import Pooled
from xpanel.fitting.linear.regression import Regression
from xpanel.fitting.linear.within import FactorDesign, PeriodEffects, constant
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
    test = _test(*_prepare(panel, formula, estimator, n_factors, vcov))
    for note in test.notes:
        warn(note)
    return test


def pretest(
    panel: Panel, formula: Formula, estimator: str, n_factors: NFactors, vcov: str, level: float
) -> Result:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, as 0.05 does, not {level!r}.")
    source, model = _prepare(panel, formula, estimator, n_factors, vcov)
    test = _test(source, model)
    rejects = test.pvalue < level
    fixed = FixedEffects.specify(panel, formula)
    chosen = finish(source, model, vcov) if rejects else fit(panel, fixed, vcov)
    doubts = [] if rejects else model.warnings
    for note in doubts:
        warn(note)
    verdict = f"{'rejects' if rejects else 'does not reject'} fe at the {100 * level:g}% level"
    if not model.setting.count.chosen:
        verdict = "has no factor to compare fe on"
    choice = f"The loadings test {verdict}. The standard errors do not allow for this choice."
    return with_test(chosen, "loadings", test, *doubts, choice)


def _prepare(
    panel: Panel, formula: Formula, estimator: str, n_factors: NFactors, vcov: str
) -> tuple[Source, FactorEstimator]:
    require_choice("estimator", estimator, _METHODS)
    require_choice("vcov", vcov, Pooled.vcovs)
    if n_factors == 0:
        raise ModelError(
            "Without factors there are no loadings to test. Set n_factors to 1 or more."
        )
    model = FactorModel.specify(panel, formula, _METHODS[estimator], n_factors)
    source = Source(panel, model.variables)
    return source, model.first_pass(source, vcov)


def _test(source: Source, model: FactorEstimator) -> TestResult:
    setting, panel = model.setting, source.panel
    counts, labels = model.setting.first_pass.counts, setting.model.formula.labels
    details = {"Formula": setting.model.formula.text, "Units": f"{counts.n_units:,}"}
    details |= counts.details(panel, setting.series.rows) | {"Factors": str(setting.count)}
    notes = counts.absent_units(panel) + model.warnings
    two_way = net_moments(source, setting.series, setting.first_pass, "twoway")[1]
    if setting.count.chosen:
        fixed, with_factors, cov, errors = _compare(source, model)
        test = chi_squared_test(_NAME, _NULL, fixed - with_factors, cov)
        for name, params in (("fe", fixed), (setting.model.method.name, with_factors)):
            pairs = zip(labels, params, strict=True)
            details[f"Slopes of {name}"] = listed(f"{label} {value:.4g}" for label, value in pairs)
        details["Variance"] = errors
        if np.isnan(test.statistic):
            notes.append("The variance of the difference is singular. Use fewer regressors.")
        if not setting.model.method.choose(two_way).chosen:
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


def _compare(source: Source, model: FactorEstimator) -> tuple[Floats, Floats, Floats, str]:
    """Both estimates, and the variance of their difference from each unit's influence on it."""
    setting, first_pass = model.setting, model.setting.first_pass
    rows, active = setting.series.rows, first_pass.counts.active
    effects = PeriodEffects.of_balanced(rows, first_pass.period_means, active)
    design = FactorDesign(setting.model.formula, rows, active, constant(active), effects=effects)
    both = (Pooled(design, setting.vcov), model.regression)
    totals, gram, counts = source.reduce(
        partial(_sums, both), "Projecting the units", 2 * model.width
    )
    check_identified(model.regression.design, model.regression.spare_periods, counts)
    fixed, with_factors = (each.solve(total) for each, total in zip(both, totals, strict=True))
    assert fixed.influence is not None and with_factors.influence is not None
    influence = np.hstack([fixed.influence, -with_factors.influence])
    cov = sandwich(influence, gram, source, partial(_features, both))
    if model.regression.centres_on_mean:
        cov *= counts.n_units / (counts.n_units - 1)
    return fixed.params, with_factors.params, cov, model.regression.describe_errors(counts)


def _features(both: tuple[Regression, Regression], tile: Tile) -> Floats:
    return np.vstack([regression.features(tile) for regression in both])


def _sums(
    both: tuple[Regression, Regression], tile: Tile
) -> tuple[list[Floats], Floats | None, UnitCounts]:
    with_factors = both[1].contributions(tile)
    features = [both[0].features(tile), with_factors.features]
    gram = feature_gram(np.vstack(features))
    return [part.sum(axis=1) for part in features], gram, with_factors.checks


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
