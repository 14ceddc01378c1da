"""Minimising the sum of squares over slopes, factors and loadings, on the sums alone.

Given the slopes, the best factors are the residuals' principal components. Newton's method on what
that leaves takes a few steps where alternating the two takes hundreds. Where its step would not
lower the sum, the alternating step is taken, which always does.
"""

from collections.abc import Sequence
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from xpanel.arrays import Floats
from xpanel.estimators.pc.count import equal_weights
from xpanel.estimators.pc.moments import PRECISE, ROUGH, Moments
from xpanel.estimators.pc.proof import examine
from xpanel.kernels.components import NEGLIGIBLE, Blocks, residual_weights
from xpanel.kernels.moments import pooled_slopes

MAX_STEPS = 1_000
_SPARE_DIRECTIONS = 12
_MOST_CHOICES = 20
_FAR = np.geomspace(0.4, 5, 12)  # in residuals
_NEAR = np.outer([1, -1], [0.25, 0.5, 1, 2]).ravel()  # in lengths of the axes
_SEARCH = 1e-4
_SAME_VALLEY = 3e-3  # a difference in fit, as a share of the residual's standard deviation
_ROUNDING = 1e-20  # of the outcome's variation, in a step


class Minimum(NamedTuple):
    params: Floats
    ssr: float
    converged: bool
    n_starts: int = 1
    is_proved: bool = False

    @property
    def weights(self) -> Floats:
        return np.outer(*[residual_weights(self.params)] * 2)


def least_squares_with_factors(moments: Moments, count: int, tolerance: float = PRECISE) -> Minimum:
    """The lowest minimum that can be found."""
    best = local_minima(moments, count, tolerance)[0]
    while moments.refine(best.weights, count, tolerance):
        lower = _descend(moments.blocks, count, best.params, tolerance)
        best = lower._replace(n_starts=best.n_starts)
    return best


def _proved(moments: Moments, count: int, tolerance: float) -> Minimum | None:
    if not moments.is_whole:
        return None
    blocks, ssr = moments.blocks, np.inf
    start: Floats | None = pooled_slopes(moments.components(equal_weights(moments), count).rest)
    while start is not None and (end := _descend(blocks, count, start, tolerance)).ssr < ssr:
        ssr = end.ssr
        is_proved, start = examine(blocks, count, end.params, ssr, _axes(blocks, count, end))
        if is_proved:
            return end._replace(is_proved=True)
    return None


def local_minima(moments: Moments, count: int, tolerance: float = PRECISE) -> list[Minimum]:
    """One that is proved the lowest, or else those that a search finds, the lowest first.

    The search is made among the leading components of all series together, where a step is cheap
    and every strong factor of any residual lies. Each valley that it finds is then followed down.
    Unless a rough answer will do, it starts again around each minimum that is the lowest so far.
    """
    if proved := _proved(moments, count, tolerance):
        return [proved]
    weights = equal_weights(moments)
    strong = count * min(len(weights), 3)
    moments.components(weights, strong, ROUGH)  # with a long T, brings them into the directions
    blocks = moments.blocks
    leading = blocks.spectrum(weights)[1][:, : strong + _SPARE_DIRECTIONS]
    coarse = Blocks(leading.T @ blocks.gram @ leading, blocks.totals)
    starts, n_starts = _starts(coarse, count, weights), 0
    valleys: list[Floats] = []
    minima: list[Minimum] = []
    while starts:
        n_known, n_starts = len(valleys), n_starts + len(starts)
        for start in starts:
            end = _descend(coarse, count, start, _SEARCH, valleys).params
            if not _is_among(valleys, end, blocks, _unexplained(blocks)):
                valleys.append(end)
        minima += [_descend(blocks, count, valley, tolerance) for valley in valleys[n_known:]]
        lowest = int(np.argmin([minimum.ssr for minimum in minima]))
        is_new = lowest >= n_known and tolerance < ROUGH
        starts = _restarts(coarse, count, minima[lowest]) if is_new else []
    return [m._replace(n_starts=n_starts) for m in sorted(minima, key=lambda m: m.ssr)]


def _starts(blocks: Blocks, count: int, weights: Floats) -> list[Floats]:
    """Net of factors from all series or from the regressors; without factors; zero; far off.

    Minima differ in which components they take for the factors, so several choices are tried.
    """
    ordinary = pooled_slopes(blocks.totals)
    of_all = blocks.spectrum(weights)[1]
    of_regressors = blocks.spectrum(weights * (np.arange(len(weights)) > 0))[1]
    spare = next((n for n in (3, 2) if comb(count + n, n) <= _MOST_CHOICES), 1)
    choices = combinations(range(min(count + spare, len(of_all) - 1)), count)
    bases = [of_all[:, list(choice)] for choice in choices]
    bases += [of_all[:, : 2 * count], of_regressors[:, :count]]
    netted = [pooled_slopes(blocks.rest(basis)) for basis in bases]
    far = _far_changes(blocks)
    return [*netted, ordinary, np.zeros_like(ordinary), *(ordinary + far), *(ordinary - far)]


def _restarts(blocks: Blocks, count: int, minimum: Minimum) -> list[Floats]:
    """Each factor swapped for one of the next two components, and moves along the slopes' axes."""
    vectors = blocks.spectrum(minimum.weights)[1][:, : count + 2]
    own, spare = vectors[:, :count], vectors[:, count:].T
    swaps = [np.column_stack([np.delete(own, f, 1), new]) for f in range(count) for new in spare]
    moves = np.concatenate(np.multiply.outer(_NEAR, _axes(blocks, count, minimum)))
    return [*(pooled_slopes(blocks.rest(basis)) for basis in swaps), *(minimum.params + moves)]


def _axes(blocks: Blocks, count: int, minimum: Minimum) -> Floats:
    """(axis, regressor): from the change of slopes that the factors absorb most to the least.

    Each is so long that, with these factors, it would double the sum of squares.
    """
    whitening, factors = _whitening(blocks), blocks.spectrum(minimum.weights)[1][:, :count]
    values, vectors = np.linalg.eigh(whitening @ blocks.rest(factors)[1:, 1:] @ whitening.T)
    return (vectors * np.sqrt(abs(minimum.ssr) / np.maximum(values, NEGLIGIBLE))).T @ whitening


def _whitening(blocks: Blocks) -> Floats:
    """Rows of slopes that give orthonormal combinations of the regressors."""
    sizes = np.sqrt(blocks.totals.diagonal()[1:])
    values, vectors = np.linalg.eigh(blocks.totals[1:, 1:] / np.outer(sizes, sizes))
    return (vectors / np.sqrt(np.maximum(values, NEGLIGIBLE))) @ vectors.T / sizes


def _far_changes(blocks: Blocks) -> Floats:
    """Changes that move the fit by multiples of the residual, in directions that look random."""
    whitening = _whitening(blocks)
    directions = np.cos(np.outer(np.arange(len(_FAR)) ** 2, np.arange(1, len(whitening) + 1)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return np.sqrt(_unexplained(blocks)) * _FAR[:, np.newaxis] * directions @ whitening


def _unexplained(blocks: Blocks) -> float:
    """The sum of squares without factors, by which steps and distances are judged."""
    ssr = residual_weights(pooled_slopes(blocks.totals)) @ blocks.totals[0]
    return float(max(ssr, NEGLIGIBLE * blocks.totals[0, 0]))


def _is_among(valleys: Sequence[Floats], params: Floats, blocks: Blocks, scale: float) -> bool:
    limit, regressors = _SAME_VALLEY**2 * scale, blocks.totals[1:, 1:]
    return any((params - known) @ regressors @ (params - known) <= limit for known in valleys)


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


def _descend(
    blocks: Blocks, count: int, start: Floats, tolerance: float, known: Sequence[Floats] = ()
) -> Minimum:
    """Ends when a step changes the fit by `tolerance` of the residual, or nears a `known` end."""
    point, scale, outcome = _Point(blocks, count, start), _unexplained(blocks), blocks.totals[0, 0]
    settled = tolerance**2 * scale + _ROUNDING * outcome
    for _ in range(MAX_STEPS):
        step = point.newton_step()
        if step is not None and (
            abs(step @ point.rest[1:, 1:] @ step) <= settled
            or _is_among(known, point.params + step, blocks, scale)
        ):
            return Minimum(point.params + step, point.ssr, True)
        trials = () if step is None else (point.params + step, point.params + step / 4)
        lower = (
            trial
            for params in trials
            if (trial := _Point(blocks, count, params)).ssr <= point.ssr + NEGLIGIBLE * outcome
        )
        point = next(lower, None) or _Point(blocks, count, pooled_slopes(point.rest))
    return Minimum(point.params, point.ssr, False)
