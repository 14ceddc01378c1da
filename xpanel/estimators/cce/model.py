"""The three CCE estimators, as the driver sees them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.engine.source import Source
from xpanel.errors import ModelError
from xpanel.estimators.cce import checks, generated, report
from xpanel.estimators.cce.averaging import AverageUnits, Averaging
from xpanel.estimators.cce.bias_corrected import BiasCorrected
from xpanel.estimators.cce.design import Blueprint, CceCounts, CceDesign
from xpanel.estimators.cce.first_pass import FirstPass, Further, check_first_pass, take_first_pass
from xpanel.estimators.cce.rank import rank_test
from xpanel.estimators.cce.resample import OwnAverages, Stack
from xpanel.estimators.cce.schemes import Scheme
from xpanel.estimators.cce.strength import directions
from xpanel.fitting import driver
from xpanel.fitting.estimator import (
    Estimate,
    Findings,
    Generated,
    Model,
    Refit,
    Renewal,
    Solution,
    Totals,
)
from xpanel.fitting.inference.analytic import GENERATED
from xpanel.fitting.linear.estimator import LinearEstimator
from xpanel.fitting.linear.identification import Unidentified, UnitCounts
from xpanel.fitting.linear.mean_group import MeanGroup
from xpanel.fitting.linear.pooled import Pooled
from xpanel.fitting.linear.regression import Regression
from xpanel.fitting.wording import dynamic_bias
from xpanel.model.expressions import feeds_back
from xpanel.model.formula import Formula
from xpanel.results.diagnosis import Check
from xpanel.results.result import Result

Name: TypeAlias = Literal["ccep", "ccepbc", "ccemg"]

_METHODS: dict[str, tuple[type[Regression], str]] = {
    "ccep": (Pooled, "Pooled CCE"),
    "ccepbc": (BiasCorrected, "Bias-corrected pooled CCE"),
    "ccemg": (MeanGroup, "CCE mean group"),
}
_NO_ROOT = (
    "The bias correction has no root in (-1, 1). The estimates are those that come closest, and "
    "have no analytic standard errors."
)
_UNITS_FOR_NOISE = 20_000


@dataclass(frozen=True)
class Cce(Model):
    name: Name
    averaging: Averaging

    def __post_init__(self) -> None:
        if self.name == "ccepbc":
            BiasCorrected.check_formula(self.averaging.formula)

    @property
    def variables(self) -> list[str]:
        return self.averaging.variables

    @property
    def vcovs(self) -> tuple[str, ...]:
        own = _METHODS[self.name][0].vcovs
        return (GENERATED, *own) if self.name == "ccepbc" else (*own, GENERATED)

    @property
    def corrects_by_bootstrap(self) -> bool:
        return self.averaging.by_bootstrap

    def with_formula(self, change: Callable[[Formula], Formula]) -> "Cce":
        formula = change(self.averaging.formula)
        return replace(self, averaging=replace(self.averaging, formula=formula))

    @property
    def further_sums(self) -> Further | None:
        return None

    def blueprint(self, scheme: Scheme, found: FirstPass) -> Blueprint:
        return Blueprint.of(scheme, found)

    def regression(self, source: Source, design: CceDesign, vcov: str) -> Regression:
        return _METHODS[self.name][0](design, vcov)

    def estimator(self, *fields: Any) -> "CceEstimator":
        return CceEstimator(*fields)

    def first_pass(self, source: Source, vcov: str) -> "CceEstimator":
        scheme, found = take_first_pass(source, self.averaging, self.further_sums)
        check_first_pass(scheme, found, source.panel.calendar)
        blueprint = self.blueprint(scheme, found)
        design, combinations = blueprint.build(found.sums(scheme))
        design = replace(design, every=1 + source.panel.n_units // _UNITS_FOR_NOISE)
        by_period = report.units_by_period(design, found)
        is_balanced = design.table is None and bool((by_period == found.counts.n_units).all())
        regression = self.regression(source, design, vcov)
        if isinstance(regression, BiasCorrected):
            regression = replace(regression, is_balanced=is_balanced)
        return self.estimator(
            regression, found.counts, self, design, blueprint, combinations, found, is_balanced
        )


@dataclass(frozen=True)
class CceEstimator(LinearEstimator):
    model: Cce
    design: CceDesign
    blueprint: Blueprint
    combinations: Floats
    first_pass: FirstPass
    is_balanced: bool  # all units with a usable row have all of them, and the same averages

    @cached_property
    def _stack(self) -> Stack | None:
        if not (self.regression.is_pooled and self.is_balanced) or self.first_pass.n_varying:
            return None
        return Stack.if_possible(self.blueprint.scheme, self.design)

    @cached_property
    def _sizes(self) -> tuple[Floats, Floats]:
        """(cell, period): how many units are averaged, and how many equal ones they amount to."""
        scheme, found = self.blueprint.scheme, self.first_pass
        weights = scheme.sizes(found.sums(scheme).sums[:, 0])
        if found.sizes is None:
            return weights, weights
        counts, squares = map(scheme.sizes, np.split(found.sizes.sums, 2, axis=1))
        return counts, weights**2 / np.where(squares > 0, squares, np.inf)

    @property
    def renewal(self) -> Renewal:
        sufficient = self._stack.statistic if self._stack else None
        return Renewal("averages recomputed in each draw", "averages held fixed", True, sufficient)

    def renewed(self, noise: list[Floats]) -> Refit:
        draw = OwnAverages(self.blueprint, self.regression, noise)
        if self._stack and not draw.shares_work:  # two shared passes are less arithmetic
            return draw.in_one_pass(self._stack)
        return draw.in_two_passes(len(self.first_pass.packed))

    def summed(self, noise: list[Floats]) -> Refit | None:
        draw = OwnAverages(self.blueprint, self.regression, noise)
        return draw.in_one_pass(self._stack) if self._stack else None

    def solve(self, source: Source, totals: Totals) -> Estimate:
        try:
            return super().solve(source, totals)
        except Unidentified as error:
            bare = report.bare_groups(self.blueprint.scheme, self.first_pass)
            error.args = (" ".join([*bare, *["In the rest,"] * len(bare), *error.args]),)
            raise

    def averages(self, counts: CceCounts) -> generated.Averages:
        scheme = self.blueprint.scheme
        keep = directions(self.design, self.combinations, self._sizes[1], counts).keep_strong
        sums = self.first_pass.sums(scheme)
        return generated.Averages(self.design, scheme, sums, self.combinations, keep)

    def generated(self, source: Source, totals: Totals, solution: Solution) -> Generated | None:
        if not (self.design.labels.averages and solution.converged):
            return None
        averages = partial(self.averages, totals.checks.own)
        influences = partial(
            generated.of_estimate, source, self.regression, totals.features, averages
        )
        return Generated(influences, "with the sampling error of the averages", not self._is_plain)

    @property
    def _is_plain(self) -> bool:
        """A static model with every term averaged over all units. Its regressors keep nothing
        that goes with the loadings, so the noise of the averages has nothing to act through.
        """
        averaging, formula = self.design.averaging, self.design.formula
        is_static = not any(
            feeds_back(e, formula.dependent.expression) for e in formula.expressions[1:]
        )
        has_all = set(formula.expressions) <= {column.expression for column in averaging.columns}
        return is_static and has_all and self.design.table is None and not averaging.condition

    @property
    def _held_by_averages(self) -> list[str]:
        return report.held_by_averages(self.design.averaging, self.first_pass)

    def describe(
        self, source: Source, counts: UnitCounts, solution: Solution, found: Findings
    ) -> Findings:
        name, scheme = self.model.name, self.blueprint.scheme
        groups, averaged = scheme.averaging.groups, scheme.averaging.averages
        advice = "The correction removes only part of that. " if self.design.correction else ""
        short_t = dynamic_bias(name, found.formula, f"{advice}See ccepbc.")
        warnings = [
            *([] if solution.converged else [_NO_ROOT]),
            *report.composition_warnings(self.first_pass.moved(scheme), scheme),
            *report.absorbed_warnings(report.absorbed(self.design, counts, self.first_pass)),
            *(f"{text} {report.IF_A_REFORM}" for text in self._held_by_averages),
            *report.bare_groups(scheme, self.first_pass),
            *report.size_warnings(self.design, counts, self._sizes[0]),
        ]
        averages = partial(self.averages, counts.own)
        rank = partial(rank_test, source, self.design, averages, solution.params, counts.n_units)
        return replace(
            found,
            method=name,
            title=_METHODS[name][1],
            warnings=[*found.warnings, *warnings],
            short_t=[] if name == "ccepbc" else short_t,
            statistics={"n_averages": len(self.design.labels.averages)},
            least_variances=None,
            unconverged="have no root",
            follow_ups={"rank_test": rank},
            groupings=[groups] if groups and found.formula.dependent in averaged else (),
        )

    def checks(
        self, source: Source, totals: Totals, estimate: Estimate, fit: Result
    ) -> list[Check]:
        averaging, found = replace(self.design.averaging, by_bootstrap=False), []
        absorbed = report.absorbed(self.design, totals.checks, self.first_pass)
        # Better averages would leave nothing at all of such a term.
        others = tuple(term for term in averaging.formula.regressors if term not in absorbed)
        formula = replace(averaging.formula, regressors=others or averaging.formula.regressors)

        def refit(kind: AverageUnits) -> Result:
            own = replace(averaging, average_units=kind, formula=formula)
            return driver.fit(source.panel, replace(self.model, averaging=own), None)

        if self.is_balanced:
            found.append(Check(checks.COMPOSITION, "The sample is balanced.", "fine"))
        elif self.design.labels.averages:
            kind, params = averaging.average_units, estimate.solution.params
            found.append(checks.composition(fit, params, kind, refit))
        found += checks.absorbed(absorbed, self._held_by_averages)
        try:
            found.append(checks.rank(fit.rank_test()))
        except ModelError as error:
            found.append(Check(checks.RANK, str(error), "not tested"))
        if isinstance(self.regression, BiasCorrected) and estimate.solution.converged:
            found += checks.of_correction(source, self.regression, estimate)
        return found

    def strengths(self, counts: CceCounts) -> Floats:
        """Those of the averages that most units have."""
        cell = int(counts.by_cell.argmax())
        own = slice(cell, cell + 1)
        return directions(self.design, self.combinations, self._sizes[1], counts, own).strengths[0]

    def details(self, panel: Panel, counts: UnitCounts) -> dict[str, str]:
        strengths = self.strengths(counts.own) if self.design.labels.averages else None
        return report.details(
            panel, self.design, counts, self.first_pass, self._sizes[0], strengths
        )
