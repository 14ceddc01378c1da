"""`cupfm` before the driver: its options, its contributions, and what it reports."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.resample import Statistic
from xpanel.engine.source import Source
from xpanel.errors import ModelError, require_choice, require_count
from xpanel.estimators.cupfm import doubts
from xpanel.estimators.cupfm.corrections import FullyModified, LessMeanBias, Step
from xpanel.estimators.cupfm.exact import ExactBias, periods_needed
from xpanel.estimators.cupfm.scores import Scores
from xpanel.estimators.cupfm.series import WithChanges, checked_rows
from xpanel.estimators.cupfm.steps import Corrected, Steps, factors_at
from xpanel.estimators.cupfm.sums import Sums, read_sums
from xpanel.estimators.pc.count import Count, NFactors, choose, read_count
from xpanel.estimators.pc.model import EFFECTS_IN_WORDS, STALLED
from xpanel.estimators.pc.moments import Moments
from xpanel.estimators.pc.output import factor_table, loadings_output
from xpanel.fitting.estimator import (
    Contributions,
    Estimate,
    Estimator,
    Findings,
    Model,
    Refit,
    Renewal,
    Totals,
)
from xpanel.fitting.linear.pooled import Pooled
from xpanel.fitting.linear.unit_output import unit_outputs
from xpanel.fitting.linear.within import FactorDesign, PeriodEffects
from xpanel.kernels.long_run import Kernel, lag_weights
from xpanel.model.expressions import variable_names
from xpanel.model.formula import Formula

Correction: TypeAlias = Literal["fm", "mean-bias", "exact-bias"]

_STEPS: dict[str, type[Step]] = {"fm": FullyModified, "mean-bias": LessMeanBias}
_LONG_RUN = "long-run"


@dataclass(frozen=True)
class CupFm(Model):
    formula: Formula
    rows: slice
    n_factors: NFactors
    correction: Correction
    two_step: bool
    bandwidth: int
    kernel: Kernel
    idiosyncratic: Literal["defactored", "raw"]
    effects: Literal["unit", "twoway"]
    trend: bool

    @classmethod
    def specify(cls, panel: Panel, formula: Formula, **options: Any) -> "CupFm":
        model = cls(formula, checked_rows(panel, formula), **options)
        model._given_count(panel.n_units, model.n_rows)
        return model

    def __post_init__(self) -> None:
        require_choice("correction", self.correction, get_args(Correction))
        require_choice("two_step", self.two_step, (False, True))
        require_count("bandwidth", self.bandwidth)
        require_choice("kernel", self.kernel, get_args(Kernel))
        require_choice("idiosyncratic", self.idiosyncratic, ("defactored", "raw"))
        require_choice("effects", self.effects, ("unit", "twoway"))
        require_choice("trend", self.trend, (False, True))
        has_steps = self.two_step or self.kernel != "bartlett" or self.idiosyncratic == "raw"
        if self.is_exact and has_steps:
            raise ModelError(
                "correction='exact-bias' has no steps and makes its own weights. Leave out "
                "two_step, kernel and idiosyncratic."
            )

    @property
    def is_exact(self) -> bool:
        return self.correction not in _STEPS

    @property
    def n_rows(self) -> int:
        return self.rows.stop - self.rows.start

    @property
    def variables(self) -> list[str]:
        return variable_names(*self.formula.expressions)

    @property
    def vcovs(self) -> tuple[str, ...]:
        return (_LONG_RUN, "cluster") if self.correction == "fm" else ("cluster",)

    def first_pass(self, source: Source, vcov: str) -> "_Estimator":
        weights = lag_weights(self.kernel, self.bandwidth, self.n_rows)
        series = WithChanges.of(self.formula, self.rows, self.trend)
        sums, moments = read_sums(source, self.formula, series, self.effects, weights)
        given = self._given_count(sums.counts.n_units, sums.counts.n_periods)
        count = Count(given or 0)
        if given is None:
            count = choose(moments, np.outer(*[sums.combination(sums.ols.params)] * 2))
        return _Estimator(self, vcov, moments, count, self._scores(sums, moments, count.chosen))

    def _given_count(self, n_units: int, n_periods: int) -> int | None:
        """Refuses a sample that is too small for the options."""
        count = read_count(self.n_factors, n_units, n_periods - self.trend)
        needed = periods_needed(self.bandwidth, self.trend) if self.is_exact else self.bandwidth + 1
        if n_periods < needed:
            raise ModelError(
                f"The panel is too short. bandwidth={self.bandwidth} needs T = {needed + 1} with "
                f"the period that differences take, and the sample has {n_periods + 1}. Lower it."
            )
        return count

    def _scores(self, sums: Sums, moments: Moments, count: int) -> Scores:
        own: Corrected | ExactBias
        if self.is_exact:
            own = ExactBias.of(sums, self.bandwidth)
        else:
            kind, is_defactored = _STEPS[self.correction], self.idiosyncratic == "defactored"
            steps = Steps(sums, moments, kind, count, is_defactored)
            own = steps.once() if self.two_step else steps.until_settled()
        room = (sums.counts.n_periods - periods_needed(0, self.trend)) // 2
        is_yardstick = self.is_exact and sums.has_period_effects
        if is_yardstick or room < 0 or sums.counts.n_units <= doubts.FEW_UNITS:
            return Scores(sums, own, None)
        return Scores(sums, own, ExactBias.of(sums, min(self.bandwidth, room)))


@dataclass(frozen=True)
class _Estimator(Estimator):
    model: CupFm
    vcov: str
    moments: Moments
    count: Count
    scores: Scores

    @property
    def contributions(self) -> Callable[[Tile], Contributions]:
        return self.scores.contributions

    @property
    def width(self) -> int:
        return 4 * len(self.model.formula.terms) ** 2

    @property
    def renewal(self) -> Renewal | None:
        if self.model.is_exact:
            return None
        return Renewal("", "each draw is linearised around the estimate", is_possible=False)

    def wants_gram(self, is_analytic: bool) -> bool:
        return True

    def solve(self, source: Source, totals: Totals) -> Estimate:
        scores, labels = self.scores, self.model.formula.labels
        solution, cov = scores.solve(totals.features), self._long_run_cov()
        warnings = [] if cov is None else doubts.without_unit_root(scores.sums, labels)
        warnings += scores.doubts(labels, totals, cov)
        findings = self._findings(source, solution.params, warnings)
        solution = solution._replace(converged=self._converged)
        return Estimate(
            solution, findings, Refit(Statistic(scores.features), scores.solve), cov=cov
        )

    @property
    def _converged(self) -> bool:
        own = self.scores.own
        return self.moments.converged and (isinstance(own, ExactBias) or own.converged)

    def _long_run_cov(self) -> Floats | None:
        if self.vcov != _LONG_RUN or isinstance(own := self.scores.own, ExactBias):
            return None
        if (cov := own.step.at.long_run_cov)[0, 0] >= 0:
            return cov
        if self.model.kernel != "flat-top":  # the others are negative only by rounding
            return np.zeros_like(cov)
        raise ModelError(
            "The flat-top kernel gives the errors a negative long-run variance. Use vcov='cluster'."
        )

    def _findings(self, source: Source, params: Floats, warnings: list[str]) -> Findings:
        model, sums, count, panel = self.model, self.scores.sums, self.count, source.panel
        counts, own = sums.counts, self.scores.own
        design = _design(model.formula, sums, factors_at(sums, self.moments, params, count.chosen))
        regression = Pooled(design, "cluster")
        notes = counts.absent_units(panel) + count.warnings + ([] if self._converged else [STALLED])
        return Findings(
            method="cupfm",
            title=_title(model),
            formula=model.formula,
            nobs=counts.nobs,
            n_units=counts.n_units,
            details=counts.details(panel, model.rows) | _details(model, count),
            errors=_errors(model, self.vcov),
            warnings=notes + warnings,
            statistics={
                "n_factors": count.chosen,
                "n_steps": 1 if isinstance(own, ExactBias) else own.n_steps,
            },
            tables={"factors": factor_table(panel, design, count.chosen)},
            unit_outputs=unit_outputs(source, regression, params)
            | loadings_output(source, regression, params, count.chosen),
            has_common_effects=bool(count.chosen) or sums.has_period_effects,
        )


def _design(formula: Formula, sums: Sums, factors: Floats) -> FactorDesign:
    """For the residuals and loadings."""
    series, active = sums.series, sums.counts.active
    effects = None
    if series.offsets is not None:
        effects = PeriodEffects.of_balanced(series.rows, series.offsets[: series.n_levels], active)
    basis = np.vstack([series.basis(active), factors.T])
    return FactorDesign(formula, series.rows, active, basis, effects=effects)


def _title(model: CupFm) -> str:
    if model.is_exact:
        return "Cointegrating OLS less its exact bias"
    kind = "fully modified" if model.correction == "fm" else "bias-corrected"
    return f"{'Two-step' if model.two_step else 'Continuously updated'} {kind} OLS"


def _details(model: CupFm, count: Count) -> dict[str, str]:
    effects = EFFECTS_IN_WORDS[model.effects] + "; a trend per unit" * model.trend
    if model.is_exact:
        factors = f"{count}; for the residuals only"
        return {"Effects": effects, "Factors": factors, "Leads and lags": str(model.bandwidth)}
    return {
        "Effects": effects,
        "Factors": str(count) + ("" if count.chosen else " (the naive form)"),
        "Own errors": f"{model.idiosyncratic} residuals",
        "Kernel": f"{model.kernel}, bandwidth {model.bandwidth}",
    }


def _errors(model: CupFm, vcov: str) -> str:
    if vcov != _LONG_RUN:
        return "clustered by unit"
    drift = "" if model.trend else " and no drift"
    return f"Bai and Kao, for regressors with a unit root{drift}"
