"""The difference and system estimators (Arellano and Bond 1991; Blundell and Bond 1998)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.engine.source import Source
from xpanel.errors import ModelError, listed, require_choice, require_count
from xpanel.estimators.gmm.conditions import Conditions, Part
from xpanel.estimators.gmm.design import Design
from xpanel.estimators.gmm.estimator import GmmEstimator, Outcome, lags_in_words
from xpanel.estimators.gmm.instruments import Instrument, find_instruments
from xpanel.estimators.gmm.layout import Intercepts, differences_plan
from xpanel.estimators.gmm.model import GmmModel, checked_layout
from xpanel.estimators.gmm.problem import Options, Problem, read_first_pass
from xpanel.estimators.gmm.serial import serial_correlation_tests
from xpanel.estimators.gmm.unit_output import Unobserved
from xpanel.fitting.estimator import Model
from xpanel.model.expressions import lagged_label, longest_lag
from xpanel.model.formula import Formula

_STATIC = (
    "Every regressor is taken as strictly exogenous, and is its own instrument. If one is a lag of "
    "the dependent variable, write it with lag() of that same term, or list it under predetermined."
)
_CONSTANT = "{constant:.4g}, with an analytic standard error of {constant_std_error:.4g}"


@dataclass(frozen=True)
class DynamicGmm(Model):
    vcovs = ("cluster",)

    formula: Formula
    instruments: tuple[Instrument, ...]
    has_external: bool
    max_lags: int | None
    system: bool
    collapse: bool
    intercepts: Intercepts
    options: Options
    moments: GmmModel = field(repr=False)  # follows from the others

    @property
    def variables(self) -> list[str]:
        return self.moments.variables

    def first_pass(self, source: Source, vcov: str) -> "_Estimator":
        design = Design(self.moments, read_first_pass(source, self.moments))
        return _Estimator(design, self.options, self)


def specify_dynamic_gmm(
    panel: Panel,
    formula: Formula,
    *,
    system: bool,
    endogenous: Sequence[str],
    predetermined: Sequence[str],
    instruments: Sequence[str],
    differences_only: Sequence[str],
    max_lags: int | None,
    collapse: bool,
    effects: Literal["unit", "twoway"],
    constant: bool,
    steps: int,
    windmeijer: bool,
) -> DynamicGmm:
    options = Options.of(steps, windmeijer)
    require_choice("system", system, (False, True))
    require_choice("collapse", collapse, (False, True))
    intercepts = _intercepts(effects, constant, system)
    max_lags = None if max_lags is None else require_count("max_lags", max_lags, 1)
    valid = find_instruments(
        formula,
        panel,
        endogenous=endogenous,
        predetermined=predetermined,
        external=instruments,
        differences_only=differences_only,
    )
    plan = partial(
        differences_plan,
        valid,
        longest_lag(*formula.expressions),
        max_lags,
        system=system,
        collapse=collapse,
        intercepts=intercepts,
    )
    layout = checked_layout(plan, formula, len(panel.calendar))
    moments = GmmModel(formula, valid, layout, intercepts)
    return DynamicGmm(
        formula, valid, bool(instruments), max_lags, system, collapse, intercepts, options, moments
    )


def _intercepts(effects: str, constant: bool, system: bool) -> Intercepts:
    require_choice("effects", effects, ("unit", "twoway"))
    require_choice("constant", constant, (False, True))
    if effects == "unit":
        return "constant" if system and constant else None
    if not constant:
        raise ModelError("Period effects hold a constant. Drop constant=False or effects='twoway'.")
    return "by period"


@dataclass(frozen=True)
class _Estimator(GmmEstimator):
    model: DynamicGmm

    def outcome(self, problem: Problem) -> Outcome:
        model, valid = self.model, self.model.instruments
        dummies = _dummies(self.design, model.system)
        solved = problem.solve(_conditions(problem, dummies))
        cov, n_effects = solved.cov(self.options, slice(None)), dummies.shape[1]
        theta = solved.step(self.options.steps).theta
        constant = _constant(self.design, theta, cov) if model.intercepts == "constant" else {}
        is_static = not model.has_external and all(one.first_lag is None for one in valid)
        return Outcome(
            solved,
            method="dynamic_gmm",
            title="System GMM" if model.system else "Difference GMM",
            cov=cov[n_effects:, n_effects:],
            unobserved=Unobserved(np.ones((1, len(dummies))), dummies @ theta[:n_effects]),
            instruments=", ".join(_for_differences(one, model.max_lags) for one in valid)
            + ("; collapsed" if model.collapse else ""),
            details={
                "For the levels": ", ".join(
                    _for_levels(one) for one in valid if model.system and one.in_levels
                ),
                "Effects": "unit and period" if model.intercepts == "by period" else "unit",
                "Constant": _CONSTANT.format(**constant) if constant else "",
            },
            warnings=[_STATIC] if is_static else [],
            remarks=_remarks(model.moments) if model.system else [],
            statistics=constant,
            tests=serial_correlation_tests(problem, solved, cov, dummies),
        )


def _constant(design: Design, theta: Floats, cov: Floats) -> dict[str, float]:
    """In the variables as they are, since the fit's own is in deviations from their means."""
    of_y, *of_x = design.term_means[:, 0]
    gradient = np.append(1.0, np.negative(of_x))
    error = np.sqrt(gradient @ cov @ gradient)
    return {"constant": float(of_y + gradient @ theta), "constant_std_error": float(error)}


def _dummies(design: Design, system: bool) -> Floats:
    """(period, effect) in levels. Differences identify only a step from one period to the next."""
    periods = np.arange(len(design.first_pass.by_period))[:, np.newaxis]
    if design.model.intercepts == "constant":
        return np.ones(periods.shape)
    with_effect = [
        equation.period
        for equation, _ in design.filled
        if design.model.intercepts and equation.differenced != system
    ]
    return (periods == with_effect if system else periods >= with_effect).astype(np.float64)


def _conditions(problem: Problem, dummies: Floats) -> Conditions:
    design, layout = problem.design, problem.design.model.layout
    parts = []
    for equation, own in zip(layout.equations, layout.entries, strict=True):
        values = dummies[equation.period] - equation.differenced * dummies[equation.period - 1]
        features = design.n_products + np.arange(own.start, own.stop)
        parts += [Part(equation.moments, k, features, values[k]) for k in np.flatnonzero(values)]
    return Conditions.of(design, problem.moments, parts, dummies.shape[1])


def _terms(instrument: Instrument) -> list[str]:
    return [lagged_label(instrument.label, lag) for lag in instrument.lags]


def _for_differences(instrument: Instrument, max_lags: int | None) -> str:
    if instrument.first_lag is None:
        return ", ".join(f"diff({term})" for term in _terms(instrument))
    return lags_in_words(instrument.label, instrument.first_lag + 1, max_lags)


def _for_levels(instrument: Instrument) -> str:
    if instrument.first_lag is None:
        return ", ".join(_terms(instrument))
    return lagged_label(f"diff({instrument.label})", instrument.first_lag)


def _remarks(model: GmmModel) -> list[str]:
    remarks = []
    if exogenous := [
        one.label for one in model.instruments if one.first_lag is None and one.in_levels
    ]:
        remarks.append(
            f"The levels equations take {listed(exogenous)} to be uncorrelated with the unit "
            "effects. Where that is in doubt, list the variable under differences_only."
        )
    if not model.intercepts:
        remarks.append(
            "The levels equations have no constant, so the estimates are inconsistent unless the "
            "unit effects average zero."
        )
    return remarks
