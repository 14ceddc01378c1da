"""Two-way fixed effects less an estimator with factors, as one estimator for the driver."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.diagnostics.hausman import hausman_test
from xpanel.diagnostics.score import Score, ScoredDesign
from xpanel.engine.resample import Statistic
from xpanel.engine.source import Source
from xpanel.errors import listed
from xpanel.estimators.fe.model import FixedEffectsEstimator
from xpanel.estimators.fe.period_effects import EffectsProblem
from xpanel.estimators.pc.model import BalancedEstimator, ComponentEstimator
from xpanel.fitting.estimator import (
    Contributions,
    Estimate,
    Estimator,
    Refit,
    Renewal,
    Solution,
    Totals,
)
from xpanel.fitting.linear.cells import Cells
from xpanel.fitting.linear.pooled import Pooled
from xpanel.fitting.linear.within import PeriodEffects, WithinDesign, constant
from xpanel.results.inference import TestResult


@dataclass(frozen=True)
class Comparison(Estimator):
    fixed: FixedEffectsEstimator
    other: ComponentEstimator
    score: Score
    tests: dict[str, TestResult]  # that need no further pass

    @classmethod
    def of(cls, source: Source, other: ComponentEstimator) -> "Comparison":
        model, counts, count = other.model, other.row_counts, max(other.count.chosen, 1)
        rows, active = model.rows, counts.active
        effects = PeriodEffects.of_balanced(rows, other.period_effects, active)
        design = WithinDesign(model.formula, rows, active, constant(active), effects=effects)
        if isinstance(other, BalancedEstimator):
            two_way = other.two_way(source)
            score, tests = (
                Score.of(two_way, count),
                {"additive_effects": hausman_test(two_way, count)},
            )
        else:
            score, tests = Score.unbalanced(source, design, counts, count), {}
        regression = Pooled(ScoredDesign(**vars(design), score=score), other.regression.vcov)
        problem = EffectsProblem(model.formula, Cells(rows))
        equations = problem.statistic(source.panel.n_units)
        return cls(
            FixedEffectsEstimator(regression, counts, problem, equations), other, score, tests
        )

    @property
    def contributions(self) -> Callable[[Tile], Contributions]:
        return partial(_both, self.fixed.contributions, self.other.contributions)

    @property
    def width(self) -> int:
        return self.fixed.width + self.other.width

    @property
    def renewal(self) -> Renewal:
        both = (self.fixed.renewal, self.other.renewal)
        is_possible = all(renewal and renewal.is_possible for renewal in both)
        return Renewal("both fitted again in each draw", "factors held fixed", is_possible)

    def solve(self, source: Source, totals: Totals) -> Estimate:
        of_fixed, of_other = totals.checks
        other = self.other.solve(source, of_other)
        fixed, found = self.fixed.solve(source, of_fixed), other.findings
        details = {"Units": f"{found.n_units:,}", **found.details}
        for name, estimate in (("fe", fixed), (found.method, other)):
            pairs = zip(found.formula.labels, estimate.solution.params, strict=True)
            details[f"Slopes of {name}"] = listed(f"{label} {value:.4g}" for label, value in pairs)
        tests = {"score": self.score.test(*of_fixed.checks.own), **self.tests}
        found = replace(
            found, details=details, tests=tests, remarks=[], short_t=[], least_variances=None
        )
        features = partial(_stacked, fixed.fixed.statistic.function, other.fixed.statistic.function)
        solve = partial(_solve_both, fixed.fixed.solve, other.fixed.solve, len(of_fixed.features))
        assert fixed.solution.influence is not None and other.solution.influence is not None
        influence = np.hstack([fixed.solution.influence, -other.solution.influence])
        renewed = (
            _in_turn(fixed.renewed, other.renewed) if fixed.renewed and other.renewed else None
        )
        return Estimate(
            _difference(fixed.solution, other.solution)._replace(influence=influence),
            found,
            Refit(Statistic(features), solve),
            renewed if isinstance(renewed, Refit) else None,
            centres_on_mean=other.centres_on_mean,
        )


def _both(
    fixed: Callable[[Tile], Contributions],
    other: Callable[[Tile], Contributions],
    tile: Tile,
) -> Contributions:
    both = fixed(tile), other(tile)
    totals = [Totals(own.features.sum(axis=1), own.checks, None) for own in both]
    return Contributions(np.vstack([own.features for own in both]), totals, both[0].rows)


def _stacked(
    fixed: Callable[[Tile], Floats], other: Callable[[Tile], Floats], tile: Tile
) -> Floats:
    return np.vstack([fixed(tile), other(tile)])


def _difference(fixed: Solution | Refit, other: Solution | Refit) -> Solution:
    assert isinstance(fixed, Solution) and isinstance(other, Solution)
    return Solution(fixed.params - other.params, fixed.converged and other.converged)


def _solve_both(
    fixed: Callable[[Floats], Solution | Refit],
    other: Callable[[Floats], Solution | Refit],
    n_fixed: int,
    sums: Floats,
) -> Solution:
    return _difference(fixed(sums[:n_fixed]), other(sums[n_fixed:]))


def _in_turn(fixed: Solution | Refit, other: Solution | Refit) -> Solution | Refit:
    """A draw takes the passes of fixed effects, and then those of the other."""
    if isinstance(fixed, Refit):
        return Refit(fixed.statistic, partial(_after_fixed, fixed.solve, other))
    if isinstance(other, Refit):
        return Refit(other.statistic, partial(_after_other, fixed, other.solve))
    return _difference(fixed, other)


def _after_fixed(
    solve: Callable[[Floats], Solution | Refit], other: Solution | Refit, sums: Floats
) -> Solution | Refit:
    return _in_turn(solve(sums), other)


def _after_other(
    fixed: Solution, solve: Callable[[Floats], Solution | Refit], sums: Floats
) -> Solution | Refit:
    return _in_turn(fixed, solve(sums))
