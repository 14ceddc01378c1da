"""Unit or two-way fixed effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.resample import Statistic
from xpanel.engine.source import Source
from xpanel.errors import ModelError, require_choice
from xpanel.estimators.fe.period_effects import EffectsProblem
from xpanel.fitting.estimator import Findings, Model, Refit, Renewal, Solution
from xpanel.fitting.linear.cells import Cells, read_time_by
from xpanel.fitting.linear.estimator import LinearEstimator, pooled_or_mean_group
from xpanel.fitting.linear.identification import UnitCounts
from xpanel.fitting.linear.regression import Regression
from xpanel.fitting.linear.within import WithinDesign, constant
from xpanel.fitting.row_counts import RowCounts, usable_rows
from xpanel.fitting.wording import dynamic_bias
from xpanel.model.expressions import variable_names
from xpanel.model.formula import Formula
from xpanel.model.sample import Evaluator

_STALLED = "The period effects did not converge. Use coarser groups or periods."


@dataclass(frozen=True)
class FixedEffects(Model):
    formula: Formula
    rows: slice
    has_period_effects: bool
    groupings: tuple[tuple[str, ...], ...]  # each has its own period effects
    kind: type[Regression]

    @classmethod
    def specify(
        cls,
        panel: Panel,
        formula: Formula,
        effects: Literal["twoway", "unit"] = "twoway",
        time_by: Sequence[str | Sequence[str]] = (),
        mean_group: bool = False,
    ) -> "FixedEffects":
        require_choice("effects", effects, ("twoway", "unit"))
        groupings = read_time_by(panel, time_by)
        if groupings and effects == "unit":
            raise ModelError(
                "time_by asks for period effects by group. Use effects='twoway' with it."
            )
        rows = usable_rows(panel, formula.terms)
        return cls(formula, rows, effects == "twoway", groupings, pooled_or_mean_group(mean_group))

    @property
    def variables(self) -> list[str]:
        labels = [name for grouping in self.groupings for name in grouping]
        return [*variable_names(*self.formula.expressions), *labels]

    @property
    def vcovs(self) -> tuple[str, ...]:
        return self.kind.vcovs

    def first_pass(self, source: Source, vcov: str) -> "FixedEffectsEstimator":
        formula, problem, effects, converged = self.formula, None, None, True
        if self.has_period_effects:
            problem = EffectsProblem(formula, Cells.find(source.panel, self.rows, self.groupings))
            counts, equations = problem.first_pass(source)
            counts.check("fe", formula.terms)
            effects, converged = problem.solve(source, equations)
        else:
            counts = source.reduce(partial(_count, formula, self.rows), "Counting rows")
            counts.check("fe", formula.terms)
        basis = constant(counts.active)
        design = WithinDesign(formula, self.rows, counts.active, basis, effects=effects)
        statistic = problem.statistic(source.panel.n_units) if problem else None
        regression = self.kind(design, vcov, converged=converged)
        return FixedEffectsEstimator(regression, counts, problem, statistic)


@dataclass(frozen=True)
class FixedEffectsEstimator(LinearEstimator):
    problem: EffectsProblem | None  # of the period effects, if the model has them
    equations: Statistic | None  # those of the problem unit by unit, unless they are large

    @property
    def renewal(self) -> Renewal | None:
        if self.problem is None:
            return None
        renewed, fixed = "period effects estimated again in each draw", "period effects held fixed"
        return Renewal(renewed, fixed, self.equations is not None)

    def renewed(self, noise: list[Floats]) -> Refit | None:
        if self.problem is None or self.equations is None:
            return None
        return Refit(self.equations, partial(_own_effects, self.problem, self.regression, noise))

    def describe(
        self, source: Source, counts: UnitCounts, solution: Solution, found: Findings
    ) -> Findings:
        absorbed = ["unit", *(self.problem.cells.in_words if self.problem else [])]
        return replace(
            found,
            method="fe",
            title="Fixed effects" + ("" if self.regression.is_pooled else ", mean group"),
            details={**found.details, "Effects": ", ".join(absorbed)},
            warnings=[*found.warnings, *([] if solution.converged else [_STALLED])],
            short_t=dynamic_bias("fe", found.formula, "See ccepbc and dynamic_gmm."),
            has_common_effects=self.problem is not None,
            groupings=tuple(self.problem.cells.levels) if self.problem else (),
        )


def _count(formula: Formula, rows: slice, tile: Tile) -> RowCounts:
    evaluator = Evaluator(tile)
    observed = evaluator.sample(formula.expressions, rows).observed
    return RowCounts.of(observed, evaluator, formula.dependent)


def _own_effects(
    problem: EffectsProblem, regression: Regression, noise: list[Floats], sums: Floats
) -> Refit:
    assert isinstance(regression.design, WithinDesign)
    design = replace(regression.design, effects=problem.effects_of_draw(sums))
    return replace(regression, design=design, converged=True).refit(noise)
