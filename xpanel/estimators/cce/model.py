"""The three CCE estimators, and what they say of their fits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, TypeAlias

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.engine.source import Source
from xpanel.errors import counted
from xpanel.estimators.cce.averaging import Averaging
from xpanel.estimators.cce.bias_corrected import BiasCorrected
from xpanel.estimators.cce.design import CceDesign
from xpanel.estimators.cce.first_pass import FirstPass, check_first_pass, first_pass_sums
from xpanel.estimators.cce.resample import OwnAverages, Stack
from xpanel.fitting.estimator import Findings, Model, Refit, Renewal, Solution
from xpanel.fitting.linear.estimator import LinearEstimator
from xpanel.fitting.linear.identification import UnitCounts, units_left_out
from xpanel.fitting.linear.mean_group import MeanGroup
from xpanel.fitting.linear.pooled import Pooled
from xpanel.fitting.linear.regression import Regression
from xpanel.fitting.wording import dynamic_bias, lengths_in_words, span_in_words
from xpanel.model.formula import Formula

Name: TypeAlias = Literal["ccep", "ccepbc", "ccemg"]

_METHODS: dict[str, tuple[type[Regression], str]] = {
    "ccep": (Pooled, "Pooled CCE"),
    "ccepbc": (BiasCorrected, "Bias-corrected pooled CCE"),
    "ccemg": (MeanGroup, "CCE mean group"),
}
_CORRECTIONS = {"jackknife": "half-panel jackknife", "recursive": "recursive mean adjustment"}
_NO_ROOT = (
    "The bias correction has no root in (-1, 1). The estimates are those that come closest, and "
    "have no analytic standard errors."
)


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
        return _METHODS[self.name][0].vcovs

    def with_formula(self, change: Callable[[Formula], Formula]) -> "Cce":
        formula = change(self.averaging.formula)
        return replace(self, averaging=replace(self.averaging, formula=formula))

    def first_pass(self, source: Source, vcov: str) -> "CceEstimator":
        sums = source.reduce(partial(first_pass_sums, self.averaging), "Cross-sectional averages")
        check_first_pass(self.averaging, sums, source.panel.calendar)
        averaging = self.averaging.with_lags_for(sums.counts.n_periods)
        design = CceDesign.build(averaging, sums.averaged, sums.noise)
        units_by_period = sums.sums.counts[0, design.rows][design.active]
        is_balanced = bool((units_by_period == sums.counts.n_units).all())
        regression = _METHODS[self.name][0](design, vcov)
        if isinstance(regression, BiasCorrected):
            regression = replace(regression, is_balanced=is_balanced)
        return CceEstimator(
            regression, sums.counts, self.name, averaging, design, sums, is_balanced
        )


@dataclass(frozen=True)
class CceEstimator(LinearEstimator):
    name: Name
    averaging: Averaging
    design: CceDesign
    first_pass: FirstPass
    is_balanced: bool  # every unit with a usable row has all of them

    @cached_property
    def _stack(self) -> Stack | None:
        if not (self.regression.is_pooled and self.is_balanced):
            return None
        return Stack.if_possible(self.averaging, self.design, self.first_pass.sums.counts.shape[1])

    @property
    def renewal(self) -> Renewal:
        sufficient = self._stack.statistic if self._stack else None
        return Renewal("averages recomputed in each draw", "averages held fixed", True, sufficient)

    def renewed(self, noise: list[Floats]) -> Refit:
        draw = OwnAverages(self.averaging, self.regression, self.first_pass.noise, noise)
        return draw.in_one_pass(self._stack) if self._stack else draw.in_two_passes(self.first_pass)

    def describe(
        self, source: Source, counts: UnitCounts, solution: Solution, found: Findings
    ) -> Findings:
        advice = "The correction removes only part of that. " if self.design.correction else ""
        remarks = dynamic_bias(self.name, found.formula, f"{advice}See ccepbc.")
        return replace(
            found,
            method=self.name,
            title=_METHODS[self.name][1],
            warnings=[*found.warnings, *([] if solution.converged else [_NO_ROOT])],
            remarks=[] if self.name == "ccepbc" else remarks,
            statistics={"n_averages": len(self.design.labels.averages)},
            least_variances=None,
            unconverged="have no root",
        )

    def details(self, panel: Panel, counts: UnitCounts) -> dict[str, str]:
        design, averaged = self.design, "all units in each period"
        if self.first_pass.complete is not None:
            n_complete = int(self.first_pass.averaged.counts[0].max())
            averaged = f"the {counted(n_complete, 'complete unit')}"
        constant = [] if design.correction == "recursive" else ["constant"]
        periods = design.rows.start + np.flatnonzero(design.active)
        rows = {
            "Periods": span_in_words(panel.calendar, periods),
            "Periods per unit": lengths_in_words(counts.lengths),
            "Rows left out": self._rows_left_out(counts),
            "Units left out": units_left_out(design, counts, panel.n_units),
            "Unit loadings on": ", ".join([*constant, *design.labels.common]),
            "Averages": ", ".join(design.labels.averages) or "none",
            "Averaged over": averaged if design.labels.averages else "",
            "Dropped as redundant": ", ".join(design.labels.redundant),
            "Correction": _CORRECTIONS.get(design.correction or "", ""),
        }
        return {name: text for name, text in rows.items() if text}

    def _rows_left_out(self, counts: UnitCounts) -> str:
        """Of the rows that have the dependent variable."""
        design, usable = self.design, self.row_counts.nobs
        with_averages = int(self.first_pass.sums.counts[0, design.rows][design.active].sum())
        first_rows = counts.n_units if design.correction == "recursive" else 0
        reasons = {
            "lack a regressor or a lag": self.row_counts.n_dependent - usable,
            "lack an average or a common factor": usable - with_averages,
            "belong to units left out": with_averages - counts.nobs - first_rows,
            "only start the recursive mean": first_rows,
        }
        return "; ".join(f"{count:,} {reason}" for reason, count in reasons.items() if count)
