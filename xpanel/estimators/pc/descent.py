"""Minimising the sum of squares over slopes, factors and loadings, on the sums alone.

Given the slopes, the best factors are the residuals' principal components. Newton's method on what
that leaves takes a few steps where alternating the two takes hundreds. Where its step would not
lower the sum, the alternating step is taken, which always does.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from xpanel.arrays import Floats
from xpanel.estimators.pc.count import equal_weights
from xpanel.estimators.pc.moments import PRECISE, ROUGH, Moments
from xpanel.kernels.components import NEGLIGIBLE, Blocks, residual_weights
from xpanel.kernels.moments import pooled_slopes

MAX_STEPS = 1_000
_SETTLED = 1e-16  # the change in fit that a step makes, squared, over the outcome's variation
_SAME_MINIMUM = 1e-9


class Minimum(NamedTuple):
    params: Floats
    ssr: float
    converged: bool
    n_starts: int = 1
    n_agree: int = 1  # the starts that end here

    @property
    def weights(self) -> Floats:
        return np.outer(*[residual_weights(self.params)] * 2)


def least_squares_with_factors(moments: Moments, count: int, tolerance: float = PRECISE) -> Minimum:
    """The lowest of the minima that are reached from several starts."""
    n_series = len(moments.blocks.totals)
    # With a long T, this brings every strong factor of any series into the directions.
    moments.components(equal_weights(moments), count * min(n_series, 3), ROUGH)
    minima = [_descend(moments.blocks, count, start) for start in _starts(moments, count)]
    margin = _SAME_MINIMUM * moments.blocks.totals[0, 0]
    lowest = min(minimum.ssr for minimum in minima)
    agree = [minimum for minimum in minima if minimum.ssr <= lowest + margin]
    best = min(agree, key=lambda minimum: (not minimum.converged, minimum.ssr))
    while moments.refine(best.weights, count, tolerance):
        best = _descend(moments.blocks, count, best.params)
    return Minimum(best.params, best.ssr, best.converged, len(minima), len(agree))


def _starts(moments: Moments, count: int) -> list[Floats]:
    """No factors; zero; and the slopes net of factors from all series, or from the regressors."""
    blocks, weights = moments.blocks, equal_weights(moments)
    ordinary = pooled_slopes(blocks.totals)
    of_all = blocks.spectrum(weights)[1]
    weights[0, 0] = 0
    of_regressors = blocks.spectrum(weights)[1]
    more = min(2 * count, moments.n_periods - 2)
    bases = (of_all[:, :count], of_all[:, :more], of_regressors[:, :count])
    netted = [pooled_slopes(blocks.rest(basis)) for basis in bases]
    return [ordinary, np.zeros_like(ordinary), *netted, 2 * ordinary - netted[0]]


class _Point:
    def __init__(self, blocks: Blocks, count: int, params: Floats) -> None:
        self.params, self._count = params, count
        self._combination = combination = residual_weights(params)
        self._with_residual = np.einsum("b,abst->ast", combination, blocks.gram)
        values, vectors = np.linalg.eigh(np.einsum("a,ast->st", combination, self._with_residual))
        self._values, self._vectors = values[::-1], vectors[:, ::-1]
        self.rest = blocks.rest(self._vectors[:, :count])
        self.ssr = float(combination @ self.rest @ combination)

    def newton_step(self) -> Floats | None:
        """None where the sum of squares is not convex."""
        leading, others = self._vectors[:, : self._count], self._vectors[:, self._count :]
        gaps = self._values[: self._count] - self._values[self._count :, np.newaxis]
        if not (gaps > 0).all():
            return None
        changes = self._with_residual[1:] + self._with_residual[1:].mT
        turns = (others.T @ (changes @ leading) / np.sqrt(gaps)).reshape(len(changes), -1)
        hessian = self.rest[1:, 1:] - turns @ turns.T
        _, step, failed = dposv(hessian, self.rest[1:] @ self._combination)
        return None if failed else step


def _descend(blocks: Blocks, count: int, start: Floats) -> Minimum:
    point, scale = _Point(blocks, count, start), blocks.totals[0, 0]
    for _ in range(MAX_STEPS):
        step = point.newton_step()
        if step is not None and abs(step @ point.rest[1:, 1:] @ step) <= _SETTLED * scale:
            return Minimum(point.params + step, point.ssr, True)
        trials = () if step is None else (point.params + step, point.params + step / 4)
        lower = (
            trial
            for params in trials
            if (trial := _Point(blocks, count, params)).ssr <= point.ssr + NEGLIGIBLE * scale
        )
        point = next(lower, None) or _Point(blocks, count, pooled_slopes(point.rest))
    return Minimum(point.params, point.ssr, False)
