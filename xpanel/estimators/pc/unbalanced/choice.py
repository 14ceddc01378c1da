"""The number of factors, from what each further one gains on units in memory.

A gain is the fall in the logarithm of the residual variance per degree of freedom. IC_p1 wants a
large one, and with a short T misses factors that bias the slopes by many standard errors. Serially
correlated noise gives a run of similar gains. So a factor also counts if it gains more than white
noise can, and far more than the next.
"""

from collections.abc import Iterator
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

import numpy as np

from xpanel.estimators.pc.count import USUAL_MOST, Count
from xpanel.estimators.pc.unbalanced.newton import (
    MAX_SIDE,
    Descent,
    Point,
    Units,
    descend,
    projected,
)
from xpanel.estimators.pc.unbalanced.search import MOST_STEPS, next_component, starts

NAME = "IC_gap"
_TOLERANCE = 1e-4
# Over the root of the degrees of freedom: what white noise seldom gains, and hardly ever does.
_SELDOM, _HARDLY_EVER = 3, 4
_SHARP = 2  # times the next gain


class _Gain(NamedTuple):
    size: float
    is_real: bool  # more than white noise gains
    is_large: bool  # enough for IC_p1


def choose(units: Units, empty: Point, is_projected: bool) -> Count:
    """Projection leaves the factors whole and little of the noise, so there a gap is decisive."""
    units = units.longer_than(len(empty.known) + 1)
    mean_length = np.count_nonzero(units.observed) / max(len(units.ones), 1)
    room = min(USUAL_MOST, MAX_SIDE // len(empty.active) - 1)
    most, gains = int(np.clip(np.ceil(mean_length / 2), 1, room)), []
    for gain in islice(_gains(units, empty), most):
        gains.append(gain)
        # The slopes may have stood in for the first factor, so the second is always tried.
        if not (gain.is_real or gain.is_large) and len(gains) > 1:
            break
    else:
        most = len(gains)
    n_large = len(list(takewhile(lambda gain: gain.is_large, gains)))
    gaps = [
        k
        for k, (own, then) in enumerate(pairwise(gains), 1)
        if own.is_real and own.size > _SHARP * then.size
    ]
    chosen = gaps[-1] if gaps and (is_projected or n_large == most) else max([n_large, *gaps])
    return Count(chosen, most, NAME)


def finds_a_factor(units: Units, empty: Point) -> bool:
    return any(gain.is_real or gain.is_large for gain in islice(_gains(units, empty), 1))


def _gains(units: Units, empty: Point) -> Iterator[_Gain]:
    """Each is measured on the units that are long enough for that factor, while there are any."""
    fit = descend(Descent(empty, _TOLERANCE), units).trial
    while len((units := units.longer_than(len(fit.basis) + 1)).ones):
        richer = fit.with_factors(np.vstack([fit.factors, next_component(units, fit)]))
        if (df := _degrees_of_freedom(units, richer)) < len(units.ones) / 2:
            return
        both = (richer, next(starts(units, empty, len(richer.factors))))
        ends = [descend(Descent(start, _TOLERANCE), units, MOST_STEPS) for start in both]
        richer = min(ends, key=lambda end: end.ssr).point
        gain = np.log(_variance(units, fit) / _variance(units, richer))
        is_large = gain > max(_penalty(units), _SELDOM / np.sqrt(df))
        yield _Gain(gain, gain > _HARDLY_EVER / np.sqrt(df), is_large)
        fit = richer


def _n_periods(units: Units) -> int:
    return int(np.count_nonzero(units.observed.any(axis=1)))


def _penalty(units: Units) -> float:
    """That of IC_p1, less what the degrees of freedom already charge."""
    size = np.count_nonzero(units.observed) / (len(units.ones) + _n_periods(units))
    size = max(size, np.exp(2))  # below it, the penalty would fall again
    return float((np.log(size) - 1) / size)


def _degrees_of_freedom(units: Units, point: Point) -> int:
    nobs = int(np.count_nonzero(units.observed))
    return nobs - point.n_estimated(len(units.ones), _n_periods(units))


def _variance(units: Units, point: Point) -> float:
    errors, outcome = projected(point, units)[1][0], units.values[0]
    ssr = np.vdot(errors, errors) + 1e-20 * np.vdot(outcome, outcome)  # rounding is no factor
    return float(ssr / _degrees_of_freedom(units, point))
