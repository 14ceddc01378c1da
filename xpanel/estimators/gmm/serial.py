"""Arellano and Bond's tests for serial correlation in the differenced residuals."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.estimators.gmm.design import Design
from xpanel.estimators.gmm.problem import Problem, Solved
from xpanel.results.inference import TestResult

_ORDERS = (1, 2)


class _Sums(NamedTuple):
    """Per order, of each unit's r: the sum of its residuals times their lags."""

    products: Floats
    squares: Floats
    features: Floats  # r times the features
    slopes: Floats  # lagged residuals times each parameter's regressor


def serial_correlation_tests(
    problem: Problem, solved: Solved, cov: Floats, dummies: Floats
) -> dict[str, TestResult]:
    """A test is left out if the panel is too short for it, or its variance is not positive."""
    design, step = problem.design, solved.step(problem.options.steps)
    function = partial(_sums, design, step.theta, dummies)
    sums = problem.source.reduce(function, "Serial correlation", design.width)
    to_influence = step.influence @ solved.conditions.at(step.theta)
    tests = {}
    for order, total, squares, features, slopes in zip(_ORDERS, *sums, strict=True):
        variance = squares - 2 * slopes @ to_influence @ features + slopes @ cov @ slopes
        if variance > 0:
            z, name = float(total / np.sqrt(variance)), f"AR({order})"
            null = f"the differenced errors are uncorrelated at lag {order}"
            tests[name] = TestResult(f"{name} test", null, z, float(2 * ndtr(-abs(z))), None)
    return tests


def _sums(design: Design, theta: Floats, dummies: Floats, tile: Tile) -> _Sums:
    values, steps = design.values(tile), np.diff(dummies, axis=0)
    effects, params = np.split(theta, [dummies.shape[1]])
    used = np.zeros((tile.n_periods - 1, tile.n_units))
    for equation in design.model.layout.equations:
        if equation.differenced:
            used[equation.period - 1] = values.used(equation)
    changes = np.diff(values.terms, axis=1)
    residuals = np.tensordot(np.append(1.0, -params), changes, axes=1)
    residuals = (residuals - (steps @ effects)[:, np.newaxis]) * used
    products, slopes = [], []
    for order in _ORDERS:
        lagged = residuals[:-order] * used[order:]
        products.append(np.einsum("tn,tn->n", lagged, residuals[order:]))
        of_regressors = np.einsum("ktn,tn->k", changes[1:, order:], lagged)
        slopes.append(np.append(lagged.sum(axis=1) @ steps[order:], of_regressors))
    by_unit, features = np.array(products), design.features_of(values, design.entries(values))
    return _Sums(
        by_unit.sum(axis=1), (by_unit**2).sum(axis=1), by_unit @ features.T, np.array(slopes)
    )
