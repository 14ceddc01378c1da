"""On units in memory: the minima that several starts lead to."""

from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats
from xpanel.estimators.pc.count import equal_weights
from xpanel.estimators.pc.descent import local_minima
from xpanel.estimators.pc.moments import ROUGH, Moments
from xpanel.estimators.pc.unbalanced.newton import Descent, Point, Units, descend, projected
from xpanel.kernels.moments import pooled_slopes

_TOLERANCE = 1e-6
MOST_STEPS = 40
_MOST_VALLEYS = 3
_SAME = 1e-5  # sums of squares that differ by this share belong to one minimum
_RIVAL = 0.15  # a second minimum so near the lowest is a sign of more
_BLIND_STARTS = 12
_SHAKE = 0.05
_WORK = 2e8  # for restarts, each counted as the multiplications in a step
_FEW_UNITS = 3  # pairs of periods that share no more are shrunk toward zero


class Ends(NamedTuple):
    descents: list[Descent]  # one for each minimum, the lowest first
    n_starts: int
    n_units: int


def search(units: Units, empty: Point, count: int) -> Ends:
    """`empty` has the model's effects, and no factors."""
    units = units.longer_than(len(empty.known) + count)
    ends: list[Descent] = []

    def follow(points: Iterator[Point], most: int | None = None) -> None:
        for start in islice(points, most):
            ends.append(descend(Descent(start, _TOLERANCE), units, MOST_STEPS))
        ends.sort(key=lambda end: end.ssr)

    follow(starts(units, empty, count), None if count else 1)
    size = ends[0].point.size
    most = len(ends) + int(_WORK / (size**2 * (len(units.ones) + 10 * size)))
    follow(_swaps(units, ends[0].point, 0), most - len(ends))
    if any(end.ssr < (1 + _RIVAL) * ends[0].ssr for end in _distinct(ends)[1:]):
        follow(_swaps(units, ends[0].point, 1), most - len(ends))
        follow(_blind(ends[0].point), most - len(ends))
    return Ends(_distinct(ends), len(ends), len(units.ones))


def _distinct(ends: list[Descent]) -> list[Descent]:
    return [ends[0], *(end for lower, end in pairwise(ends) if end.ssr > (1 + _SAME) * lower.ssr)]


def starts(units: Units, empty: Point, count: int) -> Iterator[Point]:
    """The components of all series, and the minima of a balanced panel with the same moments."""
    moments = _pairwise(units)
    common = moments.components(equal_weights(moments), count)
    yield _start(empty, pooled_slopes(common.rest), common.vectors)
    for minimum in local_minima(moments, count, ROUGH)[:_MOST_VALLEYS]:
        yield _start(empty, minimum.params, moments.components(minimum.weights, count).vectors)


def _start(empty: Point, params: Floats, vectors: Floats) -> Point:
    """Where few units link the periods a component may be zero in some, and no step would tell."""
    noise = np.random.default_rng(0).normal(size=vectors.shape) / np.sqrt(len(vectors))
    shaken = vectors + _SHAKE * noise
    return empty._replace(params=params).with_factors(shaken.T)


def _pairwise(units: Units) -> Moments:
    """Each two periods' moments from the units that have both, made positive semidefinite."""
    n_series, n_periods, n_units = units.values.shape
    present, stacked = units.observed * units.ones, units.values.reshape(-1, n_units)
    shared = np.tile(present @ present.T + _FEW_UNITS, (n_series, n_series))
    gram = stacked @ stacked.T / shared
    # A series may be zero in these units, though not in the panel.
    sizes = gram.diagonal().reshape(n_series, n_periods).sum(axis=1)
    scale = np.repeat(np.sqrt(np.where(sizes > 0, sizes, 1)), n_periods)
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    roots = scale[:, np.newaxis] * vectors * np.sqrt(np.maximum(values, 1e-12))
    return Moments.of_gram(roots @ roots.T, n_units, units.observed.sum(axis=1) > 0)


def next_component(units: Units, point: Point, rank: int = 0) -> Floats:
    errors = projected(point, units)[1][0]
    return np.linalg.eigh(errors @ errors.T)[1][:, -1 - rank]


def _swaps(units: Units, point: Point, rank: int) -> Iterator[Point]:
    spare = next_component(units, point, rank)
    for index in range(len(point.factors)):
        yield point.with_factors(np.vstack([np.delete(point.factors, index, axis=0), spare]))


def _blind(point: Point) -> Iterator[Point]:
    for values in np.random.default_rng(0).normal(size=(_BLIND_STARTS, *point.factors.shape)):
        yield point.with_factors(values)
