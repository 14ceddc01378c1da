"""Repeating a correction until it settles, and what that does to each unit's influence."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats
from xpanel.errors import ModelError
from xpanel.estimators.cupfm.corrections import Step
from xpanel.estimators.cupfm.covariances import Covariances
from xpanel.estimators.cupfm.sums import Sums
from xpanel.estimators.pc.count import require_rank
from xpanel.estimators.pc.moments import Moments
from xpanel.model.sample import Evaluator

MAX_STEPS = 200
_SETTLED = 1e-7  # a step, in standard errors
_ROUNDING = 1e-13
_ASTRAY = 1e6


class Corrected(NamedTuple):
    """The last step."""

    step: Step
    n_steps: int
    converged: bool
    of_step: Floats  # (x, x): from a unit's influence on that step to the one on the estimate
    of_start: Floats  # and from its influence on OLS

    def influences(self, evaluator: Evaluator, values: Floats, is_used: Floats) -> Floats:
        at = self.step.at
        on_ols = at.sums.ols.influences(at.sums.series, evaluator)
        on_step = self.step.influences(at.of_units(values, is_used), on_ols)
        return self.of_step @ on_step + self.of_start @ on_ols


def factors_at(sums: Sums, moments: Moments, params: Floats, count: int) -> Floats:
    weights = np.outer(*[sums.combination(params)] * 2)
    components = moments.components(weights, count)
    require_rank(components, moments, weights, "the residuals")
    return components.vectors


@dataclass(frozen=True)
class Steps:
    sums: Sums
    moments: Moments
    kind: type[Step]
    n_factors: int
    is_defactored: bool

    def once(self) -> Corrected:
        step = self._from(self.sums.ols.params)
        return Corrected(step, 1, True, np.eye(len(step.params)), self._derivative(step))

    def until_settled(self) -> Corrected:
        step, n_steps = self._from(self.sums.ols.params), 1
        while not (settled := self._has_settled(step)) and n_steps < MAX_STEPS:
            step, n_steps = self._from(step.params), n_steps + 1
        identity, scales = np.eye(len(step.params)), self.sums.scales
        ratios = np.outer(scales, 1 / scales)
        feedback = np.linalg.inv(identity - self._derivative(step) / ratios) * ratios
        return Corrected(step, n_steps, settled, feedback, 0 * identity)

    def _from(self, params: Floats, factors: Floats | None = None) -> Step:
        if factors is None:
            factors = factors_at(self.sums, self.moments, params, self.n_factors)
        return self.kind(
            Covariances.of(self.sums, self.moments, params, factors, self.is_defactored)
        )

    def _has_settled(self, step: Step) -> bool:
        moves, scales = np.abs(step.params - step.at.params), self.sums.scales
        if (moves > _ASTRAY * scales).any():
            raise ModelError(
                "The steps grow instead of settling: the panel is too short for this kernel and "
                "bandwidth. Lower the bandwidth, or use correction='exact-bias'."
            )
        errors = np.sqrt(np.abs(step.at.long_run_cov.diagonal()))
        return bool((moves <= _SETTLED * errors + _ROUNDING * scales).all())

    def _derivative(self, step: Step) -> Floats:
        """Of a step in its start. With the factors held, it is linear, so differences are exact."""
        at, scales = step.at, self.sums.scales
        moved = [self._from(at.params + move, at.factors).params for move in np.diag(scales)]
        return (np.array(moved) - step.params).T / scales
