"""Fixed effects against principal components (Kapetanios, Serlenga and Shin)."""

from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np

from xpanel.data.panel import Panel
from xpanel.diagnostics.comparison import Comparison
from xpanel.engine.source import Source
from xpanel.errors import ModelError, require_choice, silenced, warn
from xpanel.estimators.fe.model import FixedEffects
from xpanel.estimators.pc.bai import Iterated, Loadings
from xpanel.estimators.pc.count import Criterion, NFactors
from xpanel.estimators.pc.hny import OneStep
from xpanel.estimators.pc.model import ComponentEstimator, FactorModel
from xpanel.estimators.pc.unbalanced.model import InteractiveEffects
from xpanel.fitting.driver import finish, fit
from xpanel.fitting.estimator import Model
from xpanel.fitting.inference.bootstrap.options import Vcov, read_vcov
from xpanel.fitting.inference.bootstrap.resampling import Resampling
from xpanel.kernels.moments import scaled_inverse
from xpanel.model.expressions import variable_names
from xpanel.model.formula import Formula
from xpanel.results.inference import TestResult, chi_squared_test
from xpanel.results.record import Record
from xpanel.results.result import Result, with_test

Against: TypeAlias = Literal["auto", "pc", "ife"]

_NAME = "Loadings test"
_NULL = "the loadings of the regressors and of the errors are uncorrelated, so fe is consistent"
_ONLY_ADDITIVE = (
    "The criterion finds no factor beyond the period effects. Without one the estimators all but "
    "coincide, fe will do, and the loadings test may reject too often."
)


@dataclass(frozen=True)
class LoadingsTest(Model):
    formula: Formula
    if_balanced: FactorModel
    if_unbalanced: FactorModel
    # What each first pass found, so that `pretest` need not repeat it.
    found: list[tuple[Source, ComponentEstimator]] = field(default_factory=list, repr=False)

    @classmethod
    def specify(
        cls,
        panel: Panel,
        formula: Formula,
        estimator: Against,
        n_factors: NFactors,
        criterion: Criterion,
        standardize: bool,
        loadings: Loadings,
    ) -> "LoadingsTest":
        require_choice("estimator", estimator, ("auto", "pc", "ife"))
        if n_factors == 0:
            raise ModelError(
                "Without factors there are no loadings to test. Set n_factors to 1 or more."
            )
        one_step, iterated = OneStep(standardize=standardize), Iterated(loadings=loadings)
        is_pc, is_ife = estimator == "pc" or not standardize, estimator == "ife"
        if (is_ife := is_ife or iterated.is_projected) and is_pc:
            raise ModelError(
                "standardize is an option of estimator='pc', and loadings one of estimator='ife'. "
                "Leave out the one that does not apply."
            )
        pc = FactorModel.specify(panel, formula, one_step, n_factors, criterion=criterion)
        ife = InteractiveEffects.specify(panel, formula, iterated, n_factors, criterion=criterion)
        return cls(formula, ife if is_ife else pc, pc if is_pc else ife)

    @property
    def variables(self) -> list[str]:
        return variable_names(*self.formula.expressions)

    @property
    def vcovs(self) -> tuple[str, ...]:
        return ("cluster", "nonparametric")

    def first_pass(self, source: Source, vcov: str) -> Comparison:
        sums = replace(self.if_balanced, formula=self.formula).read(source)
        model = self.if_balanced if sums.counts.is_balanced else self.if_unbalanced
        other = replace(model, formula=self.formula).after_sums(source, sums, vcov)
        self.found.append((source, other))
        return Comparison.of(source, other)


def loadings_test(panel: Panel, model: LoadingsTest, vcov: Vcov) -> TestResult:
    test = _test(panel, model, vcov)
    for note in test.notes:
        warn(note)
    return test


def pretest(panel: Panel, model: LoadingsTest, vcov: Vcov, level: float) -> Result:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, as 0.05 does, not {level!r}.")
    kind, bootstrap = read_vcov(vcov, model.vcovs)
    if bootstrap and bootstrap.checkpoint:
        raise ModelError(
            "pretest runs two bootstraps, and a checkpoint keeps one. Call loadings_test and then "
            "the estimator, each with its own."
        )
    test = _test(panel, model, vcov)
    (source, other), rejects = model.found[-1], test.pvalue < level
    if rejects:
        resampling = Resampling(bootstrap, source, repr(model)) if bootstrap else None
        chosen = finish(source, other, kind, resampling)
    else:
        chosen = fit(panel, FixedEffects.specify(panel, model.formula), vcov)
    doubts = [] if rejects else other.warnings
    for note in doubts:
        warn(note)
    verdict = f"{'rejects' if rejects else 'does not reject'} fe at the {100 * level:g}% level"
    if not other.count.chosen:
        verdict = "has no factor to compare fe on"
    choice = f"The loadings test {verdict}. The standard errors do not allow for this choice."
    return with_test(chosen, "loadings", test, *doubts, choice)


def _test(panel: Panel, model: LoadingsTest, vcov: Vcov) -> TestResult:
    with silenced():
        difference = fit(panel, model, vcov)._record
    source, other = model.found[-1]
    details = {"Formula": difference.formula, **difference.details}
    details["Variance"] = details.pop("Standard errors")
    notes = [note for note in difference.notes if note not in other.model.formula.remarks]
    test = chi_squared_test(_NAME, _NULL, difference.params, difference.cov)
    if not other.count.chosen:
        test = replace(test, statistic=np.nan, pvalue=np.nan)
        criterion = other.count.criterion
        notes.append(
            f"{criterion} finds no factor, so there are no loadings to test, and fe will do."
        )
    elif np.isnan(test.statistic):
        notes.append("The variance of the difference is singular. Use fewer regressors.")
    else:
        notes += [] if other.has_factor_beyond_period_effects(source) else [_ONLY_ADDITIVE]
        if difference.draws:
            test = _from_draws(test, difference)
    statistics = {"n_factors": other.count.chosen, **test.statistics}
    return replace(
        test, details=details, notes=notes, statistics=statistics, tests=difference.tests
    )


def _from_draws(test: TestResult, difference: Record) -> TestResult:
    """Around the sample's own difference, the draws are as they would be under the null."""
    assert difference.draws is not None
    deviations = difference.draws.usable - difference.params
    as_far = (deviations @ scaled_inverse(difference.cov) * deviations).sum(
        axis=1
    ) >= test.statistic
    pvalue = (1 + int(as_far.sum())) / (1 + len(as_far))
    return replace(test, pvalue=pvalue, statistics={"asymptotic_pvalue": test.pvalue})
