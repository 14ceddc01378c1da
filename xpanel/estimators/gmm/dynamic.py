"""The difference and system estimators (Arellano and Bond 1991; Blundell and Bond 1998)."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.engine.source import Source
from xpanel.errors import listed, require_choice, require_count
from xpanel.estimators.bootstrap.options import Vcov
from xpanel.estimators.gmm.conditions import Conditions, Part
from xpanel.estimators.gmm.design import Design
from xpanel.estimators.gmm.fit import Options, Problem, take_survey
from xpanel.estimators.gmm.instruments import Instrument, find_instruments
from xpanel.estimators.gmm.layout import differences_plan
from xpanel.estimators.gmm.model import GmmModel, checked_layout
from xpanel.estimators.gmm.report import Findings, lags_in_words, result
from xpanel.estimators.gmm.resample import prepare_bootstrap
from xpanel.estimators.gmm.serial import serial_correlation_tests
from xpanel.estimators.gmm.unit_output import Unobserved
from xpanel.model.expressions import lagged_label, longest_lag
from xpanel.model.formula import Formula
from xpanel.results.result import Result

_STATIC = (
    "Every regressor is taken as strictly exogenous, and is its own instrument. If one is a lag of "
    "the dependent variable, write it with lag() of that same term, or list it under predetermined."
)


def fit_dynamic_gmm(
    panel: Panel,
    formula: Formula,
    *,
    system: bool,
    endogenous: Sequence[str],
    predetermined: Sequence[str],
    instruments: Sequence[str],
    max_lags: int | None,
    collapse: bool,
    effects: Literal["unit", "twoway"],
    steps: int,
    windmeijer: bool,
    vcov: Vcov,
) -> Result:
    options, variables = Options.of(steps, windmeijer, vcov), panel.dataset.variables
    require_choice("system", system, (False, True))
    require_choice("collapse", collapse, (False, True))
    require_choice("effects", effects, ("unit", "twoway"))
    max_lags = None if max_lags is None else require_count("max_lags", max_lags, 1)
    valid = find_instruments(
        formula, variables, endogenous=endogenous, predetermined=predetermined, external=instruments
    )
    shape = {"system": system, "collapse": collapse, "period_effects": effects == "twoway"}
    plan = partial(differences_plan, valid, longest_lag(*formula.expressions), max_lags, **shape)
    layout = checked_layout(plan, formula, len(panel.calendar))
    model = GmmModel(formula, valid, layout, effects == "twoway")
    source = Source(panel, model.variables)
    resampling = prepare_bootstrap(source, options, "dynamic_gmm", formula, valid, max_lags, shape)

    design = Design(model, take_survey(source, model))
    problem, dummies = Problem.of(source, design, options), _dummies(design, system)
    solved = problem.solve(_conditions(problem, dummies))
    cov, n_effects = solved.cov(options, slice(None)), dummies.shape[1]
    period_effects = dummies @ solved.step(options.steps).theta[:n_effects]
    found = Findings(
        method="dynamic_gmm",
        title="System GMM" if system else "Difference GMM",
        cov=cov[n_effects:, n_effects:],
        unobserved=Unobserved(np.ones((1, len(dummies))), period_effects),
        instruments=", ".join(_for_differences(one, max_lags) for one in valid)
        + ("; collapsed" if collapse else ""),
        details={
            "For the levels": ", ".join(map(_for_levels, valid)) if system else "",
            "Effects": "unit and period" if model.period_effects else "unit",
        },
        warnings=[]
        if instruments or any(one.first_lag is not None for one in valid)
        else [_STATIC],
        remarks=_remarks(model) if system else [],
        tests=serial_correlation_tests(problem, solved, cov, dummies),
    )
    return result(problem, solved, found, resampling)


def _dummies(design: Design, system: bool) -> Floats:
    """(period, effect) in levels. Differences identify only a step from one period to the next."""
    periods = np.arange(len(design.survey.by_period))[:, np.newaxis]
    with_effect = [
        equation.period
        for equation, _ in design.filled
        if design.model.period_effects and equation.differenced != system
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
    if exogenous := [one.label for one in model.instruments if one.first_lag is None]:
        remarks.append(
            f"The levels equations take {listed(exogenous)} to be uncorrelated with the unit "
            "effects. Where that is in doubt, list the variable under predetermined."
        )
    if not model.period_effects:
        remarks.append(
            "The levels equations have no intercept, so the unit effects must average zero. "
            "effects='twoway' gives one per period."
        )
    return remarks
