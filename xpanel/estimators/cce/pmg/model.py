"""The terms of an error-correction model, the search for their long run, and what the fit says."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.resample import Statistic
from xpanel.engine.source import Source
from xpanel.errors import ModelError, counted, listed
from xpanel.estimators.cce.pmg.likelihood import MAX_STEPS, Climb, Local, Places, PooledMeanGroup
from xpanel.estimators.cce.variant import Variant, with_more
from xpanel.fitting.estimator import Estimate, Refit, Totals
from xpanel.fitting.inference.sandwich import sandwich
from xpanel.fitting.linear.design import Design
from xpanel.fitting.linear.identification import UnitCounts, check_identified
from xpanel.fitting.linear.mean_group import MeanGroup
from xpanel.fitting.sampling import Sampling
from xpanel.kernels.moments import pair_index, pooled_slopes, scaled_inverse
from xpanel.model.expressions import (
    Expression,
    Operation,
    differenced,
    feeds_back,
    leaves,
    shifted,
    variable_names,
)
from xpanel.model.formula import Formula, Term
from xpanel.results.long_run import UNSTABLE, short_panel

_STEPS_OF_LOWER_START = 12  # after which it is given up, if the other has reached a maximum
_APART = 1e-5  # in the likelihood per unit, for two maxima to be distinct
_EXAMPLE = "as in 'diff(y) ~ lag(y) + x + diff(x)'"
_NO_ADJUSTMENT = (
    "The mean adjustment is not negative, so the outcome does not return to this long run, and the "
    "coefficients are no long-run effects."
)
_RIVAL = (
    "The likelihood has more than one maximum, and this is the highest that was found. The units "
    "may share no long run: see ccemg and its long_run(of='units')."
)
_UNCONVERGED = (
    f"The likelihood reached no maximum in {MAX_STEPS} steps, and the estimates are the best that "
    "were found. The units may share no long run: see ccemg and its long_run()."
)


def places_in(formula: Formula) -> Places:
    change, *regressors = formula.expressions
    outcome = differenced(change)
    if outcome is None or change.operands[1] != shifted(outcome, 1):  # type: ignore[union-attr]
        raise ModelError(f"pmg explains the change in the outcome. Write the model {_EXAMPLE}.")
    if shifted(outcome, 1) not in regressors:
        raise ModelError(f"pmg needs the outcome's first lag in levels, {_EXAMPLE}.")
    places = Places([1 + regressors.index(shifted(outcome, 1))], [])
    for place, term in enumerate(formula.regressors, start=1):
        if set(leaves(outcome)) <= set(leaves(term.expression)):
            raise ModelError(f"{term.label!r} holds this period's outcome. Take its lag.")
        if _is_change(term.expression):
            places.short_run.append(place)
        elif place != places.levels[0]:
            if feeds_back(term.expression, outcome):
                raise ModelError(
                    f"With {term.label!r} in the model pmg has no long run to share. Write further "
                    f"lags of the outcome as changes, such as lag({formula.dependent.label})."
                )
            places.levels.append(place)
    if len(places.levels) == 1:
        raise ModelError(f"pmg needs a regressor in levels for the long run, {_EXAMPLE}.")
    return places


def _is_change(expression: Expression) -> bool:
    """A difference, a product with one, or a function of differences alone."""
    if differenced(expression) is not None:
        return True
    if not isinstance(expression, Operation):
        return False
    changes = [_is_change(operand) for operand in expression.operands if variable_names(operand)]
    return any(changes) if expression.name == "*" else all(changes)


def in_levels(formula: Formula) -> list[Term]:
    """What is averaged by default: the outcome's level, and the terms of the long run."""
    places, outcome = places_in(formula), differenced(formula.dependent.expression)
    assert outcome is not None
    shared = tuple(formula.terms[place] for place in places.levels[1:])
    return Formula("", Term(str(outcome), outcome), shared).averaged


@dataclass(frozen=True)
class Pmg(Variant):
    is_plain_sample: bool  # without weights or clusters

    @classmethod
    def specify(cls, panel: Panel) -> "Pmg":
        return cls(Sampling.of(panel) == Sampling())

    @property
    def vcovs(self) -> tuple[str, ...]:
        return ("cluster", "information") if self.is_plain_sample else ("cluster",)

    @property
    def refusals(self) -> Mapping[str, str]:
        weighted = "The information matrix allows for no weights or clusters. Use vcov='cluster'."
        return {
            **({} if self.is_plain_sample else {"information": weighted}),
            "generated": "pmg has no formula for the sampling error of the averages. "
            "vcov='jackknife' and an exact bootstrap include it.",
            "wild_test": "wild_test is for estimates that are linear in the outcome, and pmg's are "
            "not. With few clusters use vcov='jackknife'.",
            "rank_test": "rank_test is for least squares. Run it on ccemg with this formula.",
        }

    def regression(self, source: Source, design: Design, vcov: str) -> PooledMeanGroup:
        places = places_in(design.formula)
        climbs = [Climb(start, start) for start in _starts(source, design, places)]
        regression = PooledMeanGroup(design, vcov, places=places, long_run=climbs[0].point)
        for n_steps in range(MAX_STEPS):
            going = [k for k, climb in enumerate(climbs) if not climb.is_done]
            is_settled = max(climbs, key=lambda climb: climb.height).is_done
            if not going or (is_settled and n_steps >= _STEPS_OF_LOWER_START):
                break
            sums = partial(regression.locals_at, [climbs[k].point for k in going])
            totals = source.reduce(sums, f"Likelihood, step {n_steps + 1}", regression.width)
            if not totals[0][0]:
                raise ModelError(
                    "The model fits every unit perfectly, so it has no likelihood. Check for a "
                    "regressor made from the outcome."
                )
            for k, total in zip(going, totals, strict=True):
                climbs[k] = climbs[k].onward(Local.of(total, len(climbs[k].point)))
        best = max(climbs, key=lambda climb: climb.height)
        point = best.point if best.is_done else best.best
        has_rival = any(
            c.is_done and c.height < best.height - _APART * totals[0][0] for c in climbs
        )
        return replace(regression, long_run=point, converged=best.is_done, has_rival=has_rival)

    def completed(
        self, source: Source, regression: PooledMeanGroup, totals: Totals, estimate: Estimate
    ) -> Estimate:
        found, short_run = estimate.findings, estimate.derived
        assert short_run and short_run.solution.influence is not None
        influence = short_run.solution.influence
        if not Sampling.of(source.panel).clusters:  # which have a factor of their own
            influence = influence * np.sqrt(found.n_units / (found.n_units - 1))
        here, cov = Local.of(totals.features, len(regression.long_run)), None
        if regression.vcov == "information":
            own = sandwich(influence, totals.gram, source, regression.features)
            cov = block_diag(scaled_inverse(here.information), own)
            found = replace(found, errors="from the information matrix")
        n_unstable = totals.checks.of_regression[UNSTABLE]
        bias = short_panel("from the lagged outcome", found.n_units, found.nobs)
        found = with_more(
            replace(
                found,
                method="pmg",
                title="Pooled mean group",
                unconverged="did not converge",
                short_t=bias,
            ),
            details={
                "Long run": f"{listed(found.formula.labels)}, shared by all units",
                "Short run": "the other rows, which are means of the units' own",
                "Not adjusting": counted(n_unstable, "unit") if n_unstable else "",
                "Log likelihood": f"{here.height:,.3f}",
            },
            statistics={"loglik": here.height, UNSTABLE: n_unstable},
            warnings=[
                *([] if regression.converged else [_UNCONVERGED]),
                *([_RIVAL] if regression.has_rival else []),
                *([] if short_run.solution.params[0] < 0 else [_NO_ADJUSTMENT]),
                *bias,
            ],
        )
        return replace(
            estimate,
            findings=found,
            cov=cov,
            derived=short_run._replace(solution=short_run.solution._replace(influence=influence)),
            fixed=Refit(Statistic(regression.features), partial(regression.solve_draw, [])),
        )


def _starts(source: Source, design: Design, places: Places) -> list[Floats]:
    """The long runs of the pooled and of the mean group's coefficients."""
    mean_group = MeanGroup(design, MeanGroup.vcovs[0])
    total, counts = source.reduce(partial(_sums, mean_group), "Starting values", mean_group.width)
    check_identified(design, mean_group.spare_periods, counts)
    pooled = pooled_slopes(counts.variation[0].products[pair_index(len(design.formula.terms))])
    levels = (np.append(0, slopes)[places.levels] for slopes in (pooled, total[1:]))
    return [-own[1:] / (own[0] or -1) for own in levels]


def _sums(mean_group: MeanGroup, tile: Tile) -> tuple[Floats, UnitCounts]:
    own = mean_group.contributions(tile)
    return own.features.sum(axis=1), own.checks
