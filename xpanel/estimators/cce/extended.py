"""CCE with a `Variant` in place of plain least squares, or with regularised averages."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from xpanel.engine.source import Source
from xpanel.errors import ModelError
from xpanel.estimators.cce.design import Blueprint, CceDesign
from xpanel.estimators.cce.first_pass import FirstPass, Further
from xpanel.estimators.cce.model import Cce, CceEstimator
from xpanel.estimators.cce.regularised import Regularisation
from xpanel.estimators.cce.schemes import Scheme
from xpanel.estimators.cce.strength import directions
from xpanel.estimators.cce.two_stage import TwoStageMeanGroup
from xpanel.estimators.cce.variant import Variant, refusing, with_more
from xpanel.fitting.estimator import Estimate, Findings, Solution, Totals
from xpanel.fitting.linear.identification import UnitCounts
from xpanel.fitting.linear.mean_group import MeanGroup
from xpanel.fitting.linear.regression import Regression
from xpanel.fitting.linear.unit_long_run import LongRunMeanGroup
from xpanel.model.formula import Formula, parse_formula
from xpanel.results.combinations import Combinations, SteadyState
from xpanel.results.long_run import UNSTABLE, short_panel


@dataclass(frozen=True)
class ExtendedCce(Cce):
    variant: Variant | None = None
    regularisation: Regularisation | None = None

    @property
    def refusals(self) -> Mapping[str, str]:
        parts = (part.refusals for part in (self.regularisation, self.variant) if part)
        return {name: reason for part in parts for name, reason in part.items()}

    @property
    def vcovs(self) -> tuple[str, ...]:
        own = self.variant.vcovs if self.variant else super().vcovs
        return tuple(vcov for vcov in own if vcov not in self.refusals)

    @property
    def further_sums(self) -> Further | None:
        return self.regularisation.spread if self.regularisation else None

    def blueprint(self, scheme: Scheme, found: FirstPass) -> Blueprint:
        plain = super().blueprint(scheme, found)
        return self.regularisation.applied(plain, found) if self.regularisation else plain

    def regression(self, source: Source, design: CceDesign, vcov: str) -> Regression:
        make = self.variant.regression if self.variant else super().regression
        return _with_long_runs(make(source, design, vcov))

    def estimator(self, *fields: Any) -> "ExtendedEstimator":
        return ExtendedEstimator(*fields)


@dataclass(frozen=True)
class ExtendedEstimator(CceEstimator):
    model: ExtendedCce

    def wants_gram(self, is_analytic: bool) -> bool:
        return is_analytic or bool(self.model.variant and self.model.variant.needs_gram)

    def describe(
        self, source: Source, counts: UnitCounts, solution: Solution, found: Findings
    ) -> Findings:
        """A variant that does not converge says so itself."""
        found = super().describe(source, counts, solution._replace(converged=True), found)
        if steady := _steady_state(found.formula):
            if steady.is_dynamic:  # which plain CCE has named as the cause
                how_far = short_panel("", found.n_units, found.nobs)
                found = replace(found, short_t=[" ".join([t, *how_far]) for t in found.short_t])
            elif steady.has_differences:
                cut = short_panel("from cutting off the lags", found.n_units, found.nobs)
                is_cs_dl = isinstance(self.regression, MeanGroup)  # or else the lags may be all
                found = replace(found, short_t=cut) if is_cs_dl else with_more(found, remarks=cut)
        if isinstance(self.regression, LongRunMeanGroup):
            found = with_more(found, statistics={UNSTABLE: counts.of_regression[UNSTABLE]})
        return found

    def solve(self, source: Source, totals: Totals) -> Estimate:
        model, estimate = self.model, super().solve(source, totals)
        if model.variant:
            estimate = model.variant.completed(source, self.regression, totals, estimate)
        if model.regularisation:
            plain = self.blueprint._replace(reduced=None)
            design, combinations = plain.build(self.first_pass.sums(plain.scheme))
            every = directions(design, combinations, self._sizes[1], totals.checks.own)
            found = model.regularisation.described(estimate.findings, self.design, every.strengths)
            estimate = replace(estimate, findings=found)
        return refusing(estimate, model.refusals)


@dataclass(frozen=True)
class LongRunTwoStage(LongRunMeanGroup, TwoStageMeanGroup):
    pass


def _with_long_runs(regression: Regression) -> Regression:
    kinds: dict[type, type] = {MeanGroup: LongRunMeanGroup, TwoStageMeanGroup: LongRunTwoStage}
    steady = _steady_state(regression.formula) if type(regression) in kinds else None
    if steady and steady.is_dynamic:
        return kinds[type(regression)](**vars(regression), steady=steady)
    return regression


def _steady_state(formula: Formula) -> SteadyState | None:
    try:
        return Combinations(parse_formula(formula.text), formula.labels).long_run()
    except ModelError:  # the fit's long_run() says why it has none
        return None
