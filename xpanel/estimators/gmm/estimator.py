"""What the GMM estimators share towards the driver: their sample, moments and doubts."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from xpanel.arrays import Floats
from xpanel.data.gaps import regular_gap_note
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.errors import ModelError, counted, listed
from xpanel.estimators.gmm.design import Design
from xpanel.estimators.gmm.instruments import roles
from xpanel.estimators.gmm.problem import Options, Problem, Solved
from xpanel.estimators.gmm.resample import refits
from xpanel.estimators.gmm.spread import wants_gram
from xpanel.estimators.gmm.unit_output import Unobserved, unit_outputs
from xpanel.fitting.estimator import (
    Contributions,
    Estimate,
    Estimator,
    Findings,
    Renewal,
    Solution,
    Totals,
)
from xpanel.fitting.wording import span_in_words
from xpanel.model.expressions import longest_lag
from xpanel.results.inference import TestResult

_UNITS_PER_MOMENT = 3  # with fewer, the J test and the t tests lose their size in simulations


@dataclass(frozen=True)
class Outcome:
    """The model that an estimator settled on, and what it says beyond what all share."""

    solved: Solved
    method: str
    title: str
    cov: Floats
    unobserved: Unobserved
    instruments: str
    details: Mapping[str, str]
    warnings: Sequence[str] = ()
    remarks: Sequence[str] = ()  # true of the model as chosen, so no cause for a warning
    statistics: Mapping[str, float] = field(default_factory=dict)
    tests: Mapping[str, TestResult] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)


@dataclass(frozen=True)
class GmmEstimator(Estimator):
    design: Design
    options: Options

    @abstractmethod
    def outcome(self, problem: Problem) -> Outcome: ...

    @property
    def n_fits(self) -> int:
        """How many models it solves from the one pass."""
        return 1

    @property
    def contributions(self) -> Callable[[Tile], Contributions]:
        return self.design.contributions

    @property
    def width(self) -> int:
        return self.design.width

    @property
    def renewal(self) -> Renewal:
        renewed = "second-step weight recomputed in each draw"
        return Renewal(renewed, "weight held fixed", self.options.steps == 2)

    def wants_gram(self, is_analytic: bool) -> bool:
        return wants_gram(self.design, self.n_fits)

    def solve(self, source: Source, totals: Totals) -> Estimate:
        problem = Problem.of(source, self.design, self.options, totals)
        outcome = self.outcome(problem)
        solved = outcome.solved
        params = solved.step(self.options.steps).theta[solved.conditions.n_nuisance :]
        findings = _findings(problem, outcome, params)
        return Estimate(Solution(params), findings, *refits(problem, solved), cov=outcome.cov)


def fit_statistics(problem: Problem, solved: Solved) -> dict[str, float]:
    """The counts include moments that a parameter of their own fits exactly, as the paper's do."""
    df, first_pass = solved.conditions.df, problem.design.first_pass
    j = solved.second.criterion if df and not isinstance(solved.second, ModelError) else np.nan
    penalty = 0.75 * len(_rows_by_period(problem.design)) ** -0.3 * np.log(first_pass.n_units)
    counts = {"n_moments": len(problem.moments), "n_params": len(problem.moments) - df}
    return counts | {"J": j, "pvalue": float(chdtrc(df, j)), "bic": float(j - penalty * df)}


def _findings(problem: Problem, found: Outcome, params: Floats) -> Findings:
    design, options, formula = problem.design, problem.options, problem.design.model.formula
    solved = found.solved
    statistics = fit_statistics(problem, solved)
    j, pvalue = statistics.pop("J"), statistics.pop("pvalue")
    tests = {}
    if np.isfinite(j):
        null = "all the moment conditions hold"
        tests["J"] = TestResult("Hansen's J test", null, j, pvalue, solved.conditions.df)

    errors = "clustered by unit"
    if options.steps == 2:
        errors += f", with{'' if options.windmeijer else 'out'} Windmeijer's correction"
    exact = (
        [] if solved.conditions.df else ["The model is exactly identified, so there is no J test."]
    )

    details = _sample(problem) | {
        role: ", ".join(labels) for role, labels in roles(formula, design.model.instruments).items()
    }
    details |= {"Instruments": found.instruments, **found.details}
    details |= {
        "Moments": f"{statistics['n_moments']:,}, for {statistics['n_params']:,} parameters",
        "Redundant moments": _redundant(problem),
        "BIC": f"{statistics['bic']:.2f}" if tests else "",
    }
    return Findings(
        method=found.method,
        title=f"{found.title}, {'one step' if options.steps == 1 else 'two steps'}",
        formula=formula,
        nobs=sum(_rows_by_period(design).values()),
        n_units=design.first_pass.n_units,
        details=details,
        errors=errors,
        warnings=[*_warnings(problem, solved), *found.warnings],
        remarks=[*exact, *found.remarks],
        statistics=statistics | dict(found.statistics),
        tests=tests | dict(found.tests),
        tables=found.tables,
        unit_outputs=unit_outputs(problem.source, design, params, found.unobserved),
    )


def lags_in_words(label: str, first: int, max_lags: int | None) -> str:
    if max_lags == 1:
        return f"{label} (lag {first})"
    return f"{label} (lags {first} {f'to {first + max_lags - 1}' if max_lags else 'and up'})"


def _rows_by_period(design: Design) -> dict[int, int]:
    """A row counts once, though a system has it both in levels and in differences."""
    rows: dict[int, int] = {}
    for equation, count in design.filled:
        rows[equation.period] = max(count, rows.get(equation.period, 0))
    return rows


def _units_left_out(problem: Problem) -> str:
    count = problem.design.first_pass.n_offered - problem.design.first_pass.n_units
    lacking = " or without a weight" if problem.design.model.proxies else ""
    return f"{count:,} with too few periods{lacking}" if count else ""


def _sample(problem: Problem) -> dict[str, str]:
    design, calendar = problem.design, problem.source.panel.calendar
    used, complete = _rows_by_period(design), int(design.first_pass.by_period.sum())
    lacking = ", a lag or a factor" if design.has_factors else " or a lag"
    unused = "have no instrument" if design.model.layout.has_levels else "have no usable difference"
    rows = {
        f"lack a regressor{lacking}": design.first_pass.n_dependent - complete,
        unused: complete - sum(used.values()),
    }
    counts = design.units_per_moment[problem.moments]
    return {
        "Periods": span_in_words(calendar, np.array(sorted(used))),
        "Rows left out": "; ".join(f"{count:,} {why}" for why, count in rows.items() if count),
        "Units left out": _units_left_out(problem),
        "Units per moment": f"{counts.min():,} to {counts.max():,}" if np.ptp(counts) else "",
    }


def _redundant(problem: Problem) -> str:
    layout, calendar = problem.design.model.layout, problem.source.panel.calendar
    dropped = np.setdiff1d(np.flatnonzero(problem.design.units_per_moment), problem.moments)
    names = listed((layout.moments[place].name(calendar) for place in dropped), 3)
    return f"{len(dropped):,} dropped: {names}" if len(dropped) else ""


def _warnings(problem: Problem, solved: Solved) -> list[str]:
    notes = []
    if left_out := _units_left_out(problem):
        n_units = problem.design.first_pass.n_offered
        notes.append(f"Of the {n_units:,} units, these are left out: {left_out}.")
    model, calendar = problem.design.model, problem.source.panel.calendar
    lag = longest_lag(*model.formula.expressions) + (not model.layout.has_levels)
    if gap := regular_gap_note(calendar, problem.design.first_pass.with_dependent, lag):
        notes.append(gap)
    if crowded := _crowding(problem, solved):
        notes.append(
            f"There are many moments for the units: {crowded}. The estimates may be biased and "
            "the tests unreliable. Use fewer instruments (max_lags), or leave out thin periods."
        )
    if isinstance(solved.second, ModelError):
        notes.append("The moments' covariance is singular, so there is no J test.")
    return notes


def _crowding(problem: Problem, solved: Solved) -> str:
    """The worst case of many moments on few units, be it all of them or those of a thin period."""
    counts = np.sort(problem.design.units_per_moment[solved.conditions.moments])
    crowding = np.arange(1, len(counts) + 1) / counts
    if crowding[worst := int(crowding.argmax())] * _UNITS_PER_MOMENT <= 1:
        return ""
    return f"{counted(worst + 1, 'moment')} on at most {counted(counts[worst], 'unit')} each"
