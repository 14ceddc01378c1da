"""Fully modified estimation of a cointegrating regression with factors (Bai and Kao 2006).

The series are y and x less their unit means, then the changes in x as they are. Every long-run
covariance that a step needs is a quadratic form in those, so one pass serves all steps.
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, get_args

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.engine.source import Source
from xpanel.errors import ModelError, require_choice, require_count
from xpanel.estimators.pc.count import Count, NFactors, choose, read_count, require_rank
from xpanel.estimators.pc.model import STALLED, check_terms
from xpanel.estimators.pc.moments import Moments
from xpanel.estimators.pc.output import factor_table, loadings_output
from xpanel.estimators.pc.series import Centred, FirstPass, Series, net_moments, read_balanced
from xpanel.fitting.estimator import Findings, Solution
from xpanel.fitting.linear.pooled import Pooled
from xpanel.fitting.linear.unit_output import unit_outputs
from xpanel.fitting.linear.within import FactorDesign, constant
from xpanel.fitting.report import Errors, result
from xpanel.fitting.row_counts import RowCounts, usable_rows
from xpanel.kernels.components import Components, residual_weights
from xpanel.kernels.long_run import Kernel, lag_weights, weighted_past
from xpanel.kernels.moments import pooled_slopes, scaled_inverse
from xpanel.kernels.projection import demeaned
from xpanel.model.expressions import Operation, feeds_back, shifted, variable_names
from xpanel.model.formula import Formula, Term
from xpanel.model.sample import Evaluator
from xpanel.results.result import Result

MAX_STEPS = 200
_SETTLED = 1e-7  # a step, in standard errors
_MAX_THIRD_MOMENTS = 20_000_000
_LEAST_WANDERING = 0.25  # here the standard error is half of what it should be


class _Sums(NamedTuple):
    with_first_period: Floats  # the cross-products of y and x, for the start
    with_past: Floats  # (series, series): one series now, the other's weighted past
    third: Floats  # (y or x, period, x, change): a value times its unit's sum of x times change


class _Step(NamedTuple):
    params: Floats
    cov: Floats


@dataclass(frozen=True)
class _Problem:
    first_pass: FirstPass
    moments: Moments
    weights: Floats  # by lag
    is_defactored: bool

    def combination(self, params: Floats) -> Floats:
        return np.pad(residual_weights(params), (0, len(params)))

    def components(self, params: Floats, count: int) -> Components:
        weights = np.outer(*[self.combination(params)] * 2)
        components = self.moments.components(weights, count)
        require_rank(components, self.moments, weights, "the residuals")
        return components

    def step(self, params: Floats, count: int) -> _Step:
        """Long-run covariances are kept as sums over all rows, and the factors orthonormal."""
        first_pass, sums, counts = self.first_pass, self.first_pass.extra, self.first_pass.counts
        y, x, dx = 0, slice(1, len(params) + 1), slice(len(params) + 1, None)
        combination = self.combination(params)
        eigenvalues, factors, _, _ = self.components(params, count)
        by_loading = self.moments.with_loadings(combination, factors)
        past = weighted_past(factors, self.weights)
        future = weighted_past(factors[::-1], self.weights)[::-1]
        both = past + future - factors
        two_sided = sums.with_past + sums.with_past.T - first_pass.totals
        of_factors = counts.n_units * factors.T @ both

        # The error's own part, then the factors: each with the changes in x.
        own_one_sided = combination @ sums.with_past[:, dx]
        own = combination @ two_sided[:, dx]
        own_variance = combination @ two_sided @ combination
        if self.is_defactored:
            own_one_sided -= np.tensordot(by_loading[dx], future)
            own -= np.tensordot(by_loading[dx], both)
            own_variance -= eigenvalues @ of_factors.diagonal() / counts.n_units
        one_sided = np.vstack([own_one_sided, (first_pass.by_period[dx] @ future).T])
        with_changes = np.vstack([own, (first_pass.by_period[dx] @ both).T])

        inverse = scaled_inverse(two_sided[dx, dx])
        slopes = with_changes @ inverse
        serial = one_sided - slopes @ sums.with_past[dx, dx]
        mean_loadings = combination @ first_pass.period_means @ factors
        by_factor = np.einsum("a,atkl,tf->fkl", residual_weights(params), sums.third, factors)
        endogenous = first_pass.totals[x, dx] @ slopes[0] + np.einsum(
            "fkl,fl->k", by_factor, slopes[1:]
        )
        corrected = first_pass.totals[x, y] - endogenous - np.append(1, mean_loadings) @ serial

        conditional = np.append(own_variance, of_factors.diagonal())
        conditional -= (slopes * with_changes).sum(axis=1)
        variance = np.append(1, eigenvalues / counts.n_units) @ conditional
        cov = 6 * max(variance, 0) * inverse / (counts.nobs * counts.n_periods)
        return _Step(scaled_inverse(first_pass.totals[x, x]) @ corrected, (cov + cov.T) / 2)

    def warnings(self, labels: list[str]) -> list[str]:
        """The variance takes each regressor to wander as far as a random walk with its steps."""
        own, size = self.first_pass.totals.diagonal(), len(labels)
        long_run = 2 * self.first_pass.extra.with_past.diagonal()[-size:] - own[-size:]
        shares = own[1 : size + 1] / (self.first_pass.counts.n_periods * long_run / 6)
        return [
            f"{label!r} varies only {share:.0%} as much as a series with a unit root would, so its "
            "standard error is too small. Test it with ds.panel.cips()."
            for label, share in zip(labels, shares, strict=True)
            if share < _LEAST_WANDERING
        ]

    def iterate(self, start: Floats, count: int, most: int) -> tuple[_Step, int, bool]:
        """The last step, the number of steps, and whether they had settled."""
        totals = self.first_pass.totals.diagonal()
        rounding = 1e-13 * np.sqrt(totals[0] / totals[1 : len(start) + 1])
        for n_steps in range(1, most + 1):
            step = self.step(start, count)
            limit = _SETTLED * np.sqrt(step.cov.diagonal()) + rounding
            if (np.abs(step.params - start) <= limit).all():
                return step, n_steps, True
            start = step.params
        return step, most, False


def fit_cupfm(
    panel: Panel,
    formula: Formula,
    *,
    n_factors: NFactors,
    two_step: bool,
    bandwidth: int,
    kernel: Kernel,
    idiosyncratic: Literal["defactored", "raw"],
) -> Result:
    require_choice("two_step", two_step, (False, True))
    require_choice("kernel", kernel, get_args(Kernel))
    require_choice("idiosyncratic", idiosyncratic, ("defactored", "raw"))
    source, series = Source(panel, variable_names(*formula.expressions)), _series(panel, formula)
    n_rows, n_terms = series.rows.stop - series.rows.start, len(formula.terms)
    read_count(n_factors, panel.n_units, n_rows)
    _check_bandwidth(require_count("bandwidth", bandwidth), n_rows)
    weights = lag_weights(kernel, bandwidth, n_rows)

    first_pass = read_balanced("cupfm", source, series, extra=partial(_sums, formula, weights))
    counts = first_pass.counts
    given = read_count(n_factors, counts.n_units, counts.n_periods)
    _check_bandwidth(bandwidth, counts.n_periods)
    _require_consecutive(panel, counts, series.rows)
    check_terms(formula, first_pass, first_pass.two_way[:n_terms, :n_terms])
    moments = net_moments(source, series, first_pass)[1]
    problem = _Problem(first_pass, moments, weights, idiosyncratic == "defactored")
    start = pooled_slopes(first_pass.extra.with_first_period)
    count = Count(given or 0)
    if given is None:
        count = choose(moments, np.outer(*[problem.combination(start)] * 2))
    step, n_steps, settled = problem.iterate(start, count.chosen, 1 if two_step else MAX_STEPS)
    factors = problem.components(step.params, count.chosen).vectors

    converged = (two_step or settled) and moments.converged
    notes = counts.absent_units(panel) + count.warnings + ([] if converged else [STALLED])
    notes += problem.warnings(formula.labels)
    basis = np.vstack([constant(counts.active), factors.T])
    design = FactorDesign(formula, series.rows, counts.active, basis)
    details = counts.details(panel, series.rows) | {
        "Effects": "unit",
        "Factors": str(count) + ("" if count.chosen else " (the naive form)"),
        "Own errors": f"{idiosyncratic} residuals",
        "Kernel": f"{kernel}, bandwidth {bandwidth}",
    }
    regression = Pooled(design, "cluster")
    found = Findings(
        method="cupfm",
        title=f"{'Two-step' if two_step else 'Continuously updated'} fully modified OLS",
        formula=formula,
        nobs=counts.nobs,
        n_units=counts.n_units,
        details=details,
        errors="Bai and Kao, for regressors with a unit root and no drift",
        warnings=notes,
        statistics={"n_factors": count.chosen, "n_steps": n_steps},
        tables={"factors": factor_table(panel, design, count.chosen)},
        unit_outputs=unit_outputs(source, regression, step.params)
        | loadings_output(source, regression, step.params, count.chosen),
        has_common_effects=bool(count.chosen),
    )
    return result(Solution(step.params, converged), found, Errors("long-run", step.cov))


def _series(panel: Panel, formula: Formula) -> Series:
    changes = []
    for term in formula.regressors:
        if feeds_back(term.expression, formula.dependent.expression):
            raise ModelError(
                f"cupfm estimates a static relation, and {term.label!r} is a lag of its outcome. "
                "Take it out of the formula: the errors may be serially correlated."
            )
        change = Operation("-", (term.expression, shifted(term.expression, 1)))
        changes.append(Term(f"diff({term.label})", change))
    terms, n_terms = (*formula.terms, *changes), len(formula.terms)
    if n_terms**3 * len(panel.calendar) > _MAX_THIRD_MOMENTS:
        raise ModelError(f"{len(changes)} regressors are too many for cupfm at this T. Use fewer.")
    return Series(terms, usable_rows(panel, terms), kept_means=tuple(range(n_terms, len(terms))))


def _sums(formula: Formula, weights: Floats, evaluator: Evaluator, centred: Centred) -> _Sums:
    values, n_terms = centred.values, len(formula.terms)
    whole = demeaned(*evaluator.sample(formula.expressions))[0].reshape(n_terms, -1)
    past = weighted_past(values, weights).reshape(len(values), -1)
    by_unit = np.einsum("ktn,ltn->kln", values[1:n_terms], values[n_terms:])
    third = np.tensordot(values[:n_terms], by_unit, axes=(2, 2))
    return _Sums(whole @ whole.T, values.reshape(len(values), -1) @ past.T, third)


def _check_bandwidth(bandwidth: int, n_periods: int) -> None:
    if bandwidth >= n_periods:
        raise ModelError(
            f"The panel is too short. bandwidth={bandwidth} needs T = {bandwidth + 2} with the "
            f"period that differences take, and the sample has {n_periods + 1}. Lower it."
        )


def _require_consecutive(panel: Panel, counts: RowCounts, rows: slice) -> None:
    if (np.diff(np.flatnonzero(counts.active)) > 1).any():
        raise ModelError(
            f"cupfm needs consecutive periods, and the sample has {counts.span(panel, rows)}. "
            "Select a stretch without gaps with ds.sel(time=slice(...))."
        )
