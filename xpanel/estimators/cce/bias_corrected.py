"""Bias-corrected dynamic pooled CCE (De Vos and Everaert 2021), in sums over units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from xpanel.arrays import Floats
from xpanel.errors import ModelError, warn
from xpanel.fitting.estimator import Solution
from xpanel.fitting.linear.design import Projection
from xpanel.fitting.linear.regression import Regression, SharedEquations, Term
from xpanel.kernels.draws import PooledSums
from xpanel.kernels.moments import n_pairs, pair_index, residual_products, scaled_inverse
from xpanel.model.expressions import has_other_dates_of, shifted, variable_names
from xpanel.model.formula import Formula

_GRID = np.linspace(-1 + 1e-9, 1 - 1e-9, 1001)


@dataclass(frozen=True)
class BiasCorrected(Regression):
    """Features: the cross-products, the degrees of freedom, and the subdiagonal sums of the unit's
    projection. On a balanced panel those sums are the same for all, and a one stands for them.
    """

    vcovs = ("cluster",)

    is_balanced: bool = False  # every unit with a usable row has all of them

    @staticmethod
    def check_formula(formula: Formula) -> None:
        dependent, own_lag = formula.dependent, shifted(formula.dependent.expression, 1)
        if own_lag not in formula.expressions:
            raise ModelError(
                f"ccepbc corrects the bias from a lagged dependent variable. Add "
                f"lag({dependent.label}) to the formula, or use ccep for a static model. Write an "
                "error-correction model in levels."
            )
        sources = set(variable_names(dependent.expression))
        for term in formula.regressors:
            if term.expression == own_lag:
                continue
            if sources <= set(variable_names(term.expression)):
                raise ModelError(
                    f"ccepbc allows one lag of {dependent.label!r} and strictly exogenous other "
                    f"regressors, which {term.label!r} is not. Drop it, or use ccep with "
                    "correction='jackknife'."
                )
            if has_other_dates_of(term.expression, dependent.expression):
                warn(
                    f"{term.label!r} holds a lagged part of {dependent.label!r}. The correction "
                    "is valid only if that part is strictly exogenous."
                )

    def own_features(self, projections: list[Projection]) -> Floats:
        (projection,) = projections
        sums = np.ones((1, 1)) if self.is_balanced else projection.subdiagonal_sums
        products, used = projection.products, self.used(projections)
        features = np.empty((len(products) + 1 + len(sums), len(used)))
        features[: len(products)], features[len(products) + 1 :] = products, sums
        features[len(products)] = projection.degrees_of_freedom
        features[:, np.flatnonzero(~used)] = 0
        return features

    @property
    def needs_subdiagonals(self) -> bool:
        return not self.is_balanced

    def summed_features(self, sums: PooledSums) -> Floats:
        last = [sums.weight] if self.is_balanced else sums.subdiagonals
        return np.concatenate([sums.products, [sums.degrees_of_freedom], last])

    def estimate(self, total: Floats) -> Solution:
        products, df, h = self._unpack(total)
        lag = self._lag
        inverse = scaled_inverse(products[1:, 1:])
        ccep = inverse @ products[1:, 0]
        ssr = max(products[0, 0] - ccep @ products[1:, 0], 0.0)
        a = inverse[lag, lag]

        def discrepancy(rho: Any) -> Any:
            u = (_grid_powers(len(h)) if rho is _GRID else rho ** np.arange(len(h))) @ h
            shift = rho - ccep[lag]
            return shift - u * (a * ssr + shift**2) / df

        rho, converged = _nearest_root(discrepancy, ccep[lag])
        return Solution(ccep + inverse[:, lag] * (rho - ccep[lag]) / a, converged)

    def own_solution(self, total: Floats) -> Solution:
        params, converged, _ = self.estimate(total)
        if not converged:  # the Jacobian is singular at the closest point: there is no variance
            return Solution(params, False, np.full((len(params), len(total)), np.nan))
        at, lag, n_products = self._at(total, params), self._lag, n_pairs(len(params) + 1)
        with_residual = residual_products(params)
        scores = np.zeros((len(params), len(total)))
        scores[:, :n_products] = with_residual[1:]
        scores[lag, :n_products] += at.share * np.append(1.0, -params) @ with_residual
        scores[lag, n_products] = -at.share * at.variance
        of_sums = at.share * total[n_products] / total[-1] if self.is_balanced else at.powers
        scores[lag, n_products + 1 :] = at.variance * of_sums
        return Solution(params, influence=at.inverse @ scores)

    def equations(self, total: Floats) -> list[Callable[[Projection], list[Term]]]:
        params = self.estimate(total).params
        at = self._at(total, params)
        residual, effect = np.append(1.0, -params), at.inverse[:, self._lag]
        first = np.pad(at.inverse, [(0, 0), (1, 0)]) + at.share * np.outer(effect, residual)
        return [SharedEquations(first, residual, at.variance * effect, params[self._lag])]

    def _at(self, total: Floats, params: Floats) -> "_Root":
        products, df, h = self._unpack(total)
        lag, orders = self._lag, np.arange(len(h))
        powers = params[lag] ** orders
        u, slope = powers @ h, (orders[1:] * powers[:-1]) @ h[1:]
        with_residual = products @ np.append(1.0, -params)
        variance = np.append(1.0, -params) @ with_residual / df
        jacobian = products[1:, 1:].copy()
        jacobian[lag] += 2 * u / df * with_residual[1:]
        jacobian[lag, lag] -= variance * slope
        return _Root(powers, u / df, variance, scaled_inverse(jacobian))

    @property
    def _lag(self) -> int:
        """Where the lag of y stands among the regressors."""
        formula = self.design.formula
        return formula.expressions.index(shifted(formula.dependent.expression, 1)) - 1

    def _unpack(self, total: Floats) -> tuple[Floats, float, Floats]:
        n_products = n_pairs(self.n_regressors + 1)
        h = total[n_products + 1 :]
        if self.is_balanced:
            lagged = [np.correlate(c, c, "full")[len(c) :] for c in self.design.basis]
            h = h * np.sum(lagged, axis=0)
        return total[pair_index(self.n_regressors + 1)], total[n_products], h


class _Root(NamedTuple):
    """The equation of the lag adds the errors' `variance`, times `share` for each free row."""

    powers: Floats  # of the lag's coefficient, from the zeroth
    share: float
    variance: float
    inverse: Floats  # of the Jacobian


@lru_cache(maxsize=1)
def _grid_powers(count: int) -> Floats:
    return np.vander(_GRID, count, increasing=True)


def _nearest_root(function: Callable[[Any], Any], start: float) -> tuple[float, bool]:
    """The root in (-1, 1) nearest `start`; failing that, the point that comes closest to one."""
    from scipy.optimize import brentq, minimize_scalar  # slow to import

    values = function(_GRID)
    brackets = [_GRID[i : i + 2] for i in np.flatnonzero(values[:-1] * values[1:] <= 0)]
    if not brackets:
        best = int(np.abs(values).argmin())
        low, high = _GRID[max(best - 1, 0)], _GRID[min(best + 1, len(_GRID) - 1)]
        closest = minimize_scalar(
            lambda rho: np.sign(values[best]) * function(rho),
            bounds=(low, high),
            options={"xatol": 1e-12},
        )
        if closest.fun > 0:
            return float(closest.x), False
        brackets = [np.array([low, closest.x]), np.array([closest.x, high])]  # two in one step
    roots = [brentq(function, low, high, xtol=1e-14) for low, high in brackets]
    return float(min(roots, key=lambda root: abs(root - start))), True
