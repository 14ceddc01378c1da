"""Fitting unit or two-way fixed effects in two passes over the data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.errors import ModelError, require_choice
from xpanel.estimators.bootstrap.options import Vcov
from xpanel.estimators.cce.unit_output import unit_outputs
from xpanel.estimators.fe.period_effects import EffectsProblem
from xpanel.estimators.within.cells import Cells, with_numbered_groups
from xpanel.estimators.within.census import Census, usable_rows
from xpanel.estimators.within.design import WithinDesign, constant
from xpanel.estimators.within.fit import Estimator, Inference, Redesign, estimate
from xpanel.estimators.wording import dynamic_bias
from xpanel.model.expressions import variable_names
from xpanel.model.formula import Formula
from xpanel.model.sample import Evaluator
from xpanel.results.result import Result


def fit_fe(
    panel: Panel,
    formula: Formula,
    *,
    effects: Literal["twoway", "unit"] = "twoway",
    time_by: Sequence[str] = (),
    mean_group: bool = False,
    vcov: Vcov | None = None,
) -> Result:
    require_choice("effects", effects, ("twoway", "unit"))
    if not isinstance(time_by, Sequence | None):
        raise ModelError(f"time_by lists variables by name, not a {type(time_by).__name__}.")
    if time_by and effects == "unit":
        raise ModelError("time_by asks for period effects by group. Use effects='twoway' with it.")
    names = [time_by] if isinstance(time_by, str) else time_by or ()
    panel, groupings = with_numbered_groups(panel, names)
    source = Source(panel, [*variable_names(*formula.expressions), *groupings.values()])
    rows = usable_rows(panel, formula.terms)
    inference = Inference.read(mean_group, vcov, source, f"fe {formula} {effects} {groupings}")

    period_effects, redesign, converged, absorbed = None, None, True, ["unit"]
    if effects == "unit":
        census = source.reduce(partial(_count, formula, rows), "Counting rows")
        census.check("fe", formula.terms)
    else:
        problem = EffectsProblem(formula, Cells.find(panel, rows, groupings))
        census, equations = problem.first_pass(source)
        census.check("fe", formula.terms)
        period_effects, converged = problem.solve(source, equations)
        sizes = zip(groupings, problem.cells.levels.values(), strict=True)
        absorbed += [f"period by {name} ({len(of):,} groups)" for name, of in sizes] or ["period"]
    design = WithinDesign.of(formula, rows, census.active, constant(census.active), period_effects)
    if effects == "twoway":
        anew = partial(_with_own_effects, problem, design, inference._replace(resampling=None))
        redesign = Redesign("period effects", problem.statistic(panel.n_units), anew)

    estimator = Estimator(inference.method(design), converged=converged)
    estimates = estimate(source, estimator, inference.resampling, redesign)
    stalled = "The period effects did not converge. Use coarser groups or periods."
    record = estimates.record(
        source,
        census,
        {"Effects": ", ".join(absorbed)},
        warnings=[] if converged else [stalled],
        remarks=dynamic_bias("fe", formula, "See ccepbc and dynamic_gmm."),
        method="fe",
        title="Fixed effects, mean group" if mean_group else "Fixed effects",
    )
    outputs = unit_outputs(source, estimator.method, record.params)
    return Result(record, outputs, has_common_effects=effects == "twoway")


def _count(formula: Formula, rows: slice, tile: Tile) -> Census:
    evaluator = Evaluator(tile)
    observed = evaluator.sample(formula.expressions, rows).observed
    return Census.of(observed, evaluator, formula.dependent)


def _with_own_effects(
    problem: EffectsProblem, design: WithinDesign, inference: Inference, sums: Floats
) -> Estimator:
    return Estimator(inference.method(replace(design, effects=problem.effects_of_draw(sums))))
