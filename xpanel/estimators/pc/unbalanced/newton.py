"""Newton's method for slopes, factors and period effects, with each unit's loadings solved out.

The parameters are the slopes, then each factor by period, then any period effects, which are one
more factor on which every unit loads alike.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.engine.sums import add
from xpanel.estimators.pc.series import Effects
from xpanel.fitting.linear.within import constant
from xpanel.kernels.components import residual_weights
from xpanel.kernels.projection import project_out, unit_bases

MAX_STEPS = 100
MAX_SIDE = 3_000  # of any matrix: periods times series, or times factors
_AT_ONCE = 4_000  # units
_UNIDENTIFIED = 1e-11  # an eigenvalue of the scaled equations, whose largest is about one
_FLAT = 1e-7  # a curvature, as a share of that which Gauss and Newton's approximation gives
_CAUTION = 0.3  # the least damping where the sum of squares is not convex
_ROUNDING = 1e-13  # of a sum of squares
_EXACT = 1e-24  # what a perfect fit leaves of the outcome's sum of squares


class Units(NamedTuple):
    values: Floats  # (series, period, unit), zero where not observed
    observed: Mask
    ones: Floats  # each unit's loading on the period effects

    @classmethod
    def of(cls, values: Floats, observed: Mask) -> "Units":
        return cls(values, observed, np.ones(observed.shape[1]))

    def where(self, keep: Mask) -> "Units":
        return self if keep.all() else Units(*(part.compress(keep, axis=-1) for part in self))

    def batches(self) -> Iterator["Units"]:
        for first in range(0, max(len(self.ones), 1), _AT_ONCE):
            own = slice(first, first + _AT_ONCE)
            yield Units(self.values[..., own], self.observed[:, own], self.ones[own])

    def longer_than(self, length: int) -> "Units":
        return self.where(self.observed.sum(axis=0) > length)

    def less(self, offsets: Floats) -> "Units":
        return self._replace(values=self.values - offsets[..., np.newaxis] * self.observed)

    def without_rounding(self, sizes: Floats) -> "Units":
        """A regressor may vary in the panel, whose root mean squares are `sizes`, and not here."""
        varies = np.abs(self.values).max(axis=(1, 2), initial=0) > 1e-7 * sizes
        return self._replace(values=self.values * varies[:, np.newaxis, np.newaxis])

    def repeated(self, counts: Floats) -> "Units":
        """Units with the sums that these would have if each were there so many times."""
        roots = np.sqrt(counts)
        return Units(self.values * roots, self.observed, self.ones * roots)


class Point(NamedTuple):
    """Values of the parameters. `known` and `factors` together are orthonormal."""

    params: Floats
    known: Floats  # (1 or 0, period): the basis of the unit effects, if the model has them
    factors: Floats  # (factor, period)
    effects: Floats  # (1 or 0, period)
    active: Mask  # the periods that some unit has

    @classmethod
    def empty(cls, n_slopes: int, active: Mask, effects: Effects) -> "Point":
        """Zero, and without factors."""
        known, zeros = constant(active)[: int(effects != "none")], np.zeros((1, len(active)))
        return cls(np.zeros(n_slopes), known, zeros[:0], zeros[: int(effects == "twoway")], active)

    @property
    def basis(self) -> Floats:
        return np.vstack([self.known, self.factors])

    @property
    def size(self) -> int:
        return self.params.size + self.factors.size + self.effects.size

    def n_estimated(self, n_units: int, n_periods: int) -> int:
        """The identified parameters of a sample, with the units' own."""
        n_columns, n_common = len(self.basis), len(self.factors) + len(self.effects)
        return len(self.params) + n_columns * n_units + n_common * (n_periods - n_columns)

    def with_factors(self, factors: Floats) -> "Point":
        """`factors` may be any rows that span them."""
        basis, triangle = np.linalg.qr(np.vstack([self.known, factors * self.active]).T)
        basis *= np.where(triangle.diagonal() < 0, -1, 1)
        return self._replace(factors=basis.T[len(self.known) :])

    def moved(self, step: Floats) -> "Point":
        slopes, by_period = np.split(step, [len(self.params)])
        changes, basis = by_period.reshape(-1, len(self.active)), self.basis
        changes = changes - changes @ basis.T @ basis  # loadings would undo the rest
        of_factors, of_effects = np.split(changes, [len(self.factors)])
        point = self._replace(params=self.params + slopes, effects=self.effects + of_effects)
        return point.with_factors(self.factors + of_factors)


def inverse_triangles(factors: Floats, bases: Floats) -> Floats:
    """(factor, column, unit): from coordinates on the last columns of units' bases to loadings."""
    count = len(factors)
    triangle = factors @ bases[len(bases) - count :]  # (column, factor, unit)
    inverse = np.zeros_like(triangle)
    for row in reversed(range(count)):
        inverse[row, row] = 1
        inverse[row] -= np.einsum("fn,fcn->cn", triangle[row, row + 1 :], inverse[row + 1 :])
        inverse[row] /= np.where(triangle[row, row] > 0, triangle[row, row], np.inf)
    return inverse


def projected(point: Point, units: Units) -> tuple[Floats, Floats, Floats]:
    """The units' bases; and off and on them, the errors and then each regressor."""
    errors = np.tensordot(residual_weights(point.params), units.values, axes=1)
    for effects in point.effects:
        errors -= np.outer(effects, units.ones) * units.observed
    bases = unit_bases(point.basis[..., np.newaxis], units.observed).columns
    return bases, *project_out([errors, *units.values[1:]], bases)


class Sums(NamedTuple):
    """The sum of squares, and of half of it the downhill gradient and two Hessians."""

    ssr: float
    outcome: float  # its sum of squares
    gradient: Floats
    approximate: Floats  # Gauss and Newton's, which is never indefinite
    exact: Floats

    @classmethod
    def of(cls, point: Point, units: Units) -> "Sums":
        batches = units.longer_than(len(point.basis)).batches()
        return reduce(add, (cls._of_batch(point, batch) for batch in batches))

    @classmethod
    def _of_batch(cls, point: Point, units: Units) -> "Sums":
        bases, rest, coordinates = projected(point, units)
        errors, regressors, n_known = rest[0], rest[1:], len(point.known)
        inverse = inverse_triangles(point.factors, bases)
        own = np.einsum("fcn,cn->fn", inverse, coordinates[0, n_known:])
        loadings = np.vstack([own, *[units.ones] * len(point.effects)])
        n_slopes, (n_periods, n_units) = len(regressors), errors.shape
        slopes, common = slice(n_slopes), slice(n_slopes, None)

        def by_period(weights: Floats, series: Floats) -> Floats:
            return (weights[:, np.newaxis] * series).reshape(len(weights) * n_periods, n_units)

        flat = rest.reshape(len(rest), errors.size)
        products = flat @ flat.T
        with_loadings = (loadings @ rest.mT).reshape(len(rest), point.size - n_slopes)
        approximate, cross = np.zeros((2, point.size, point.size))
        approximate[slopes] = np.hstack([products[1:, 1:], with_loadings[1:]])
        approximate[common, slopes] = with_loadings[1:].T
        in_period = (loadings[:, np.newaxis] * loadings) @ units.observed.T.astype(np.float64)
        places = n_slopes + np.arange(point.size - n_slopes).reshape(-1, n_periods)
        approximate[places[:, np.newaxis], places] = in_period
        for index, column in enumerate(bases):
            absorbed = by_period(loadings, column)
            approximate[common, common] -= absorbed @ absorbed.T
            if index >= n_known:
                turned = by_period(inverse[:, index - n_known], errors)
                absorbed[: len(turned)] -= turned / 2
                factors = slice(n_slopes, n_slopes + len(turned))
                cross[slopes, factors] += coordinates[1:, index] @ turned.T
                cross[common, factors] += absorbed @ turned.T
        gradient = np.append(products[0, 1:], with_loadings[0])
        outcome = float(np.vdot(units.values[0], units.values[0]))
        return cls(products[0, 0], outcome, gradient, approximate, approximate + cross + cross.T)


def principal_directions(approximate: Floats, exact: Floats) -> tuple[Floats, Floats]:
    """Curvatures and directions, in which `approximate` is the identity and `exact` diagonal.

    They leave out what changes no fitted value, such as a rotation of the factors.
    """
    sizes = approximate.diagonal()
    scale = np.where(sizes > 0, sizes, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(approximate * np.outer(scale, scale))
    identified = values > _UNIDENTIFIED
    whitening = scale[:, np.newaxis] * vectors[:, identified] / np.sqrt(values[identified])
    curvatures, turn = np.linalg.eigh(whitening.T @ exact @ whitening)
    return curvatures, whitening @ turn


def profile(approximate: Floats, exact: Floats, n_slopes: int) -> tuple[Floats, Floats]:
    """How the other parameters follow a fall in each slope, and the slopes' Hessian if they do."""
    slopes, others = slice(n_slopes), slice(n_slopes, None)
    curvatures, directions = principal_directions(
        approximate[others, others], exact[others, others]
    )
    response = (
        exact[slopes, others] @ directions / np.maximum(abs(curvatures), _FLAT) @ directions.T
    )
    return response, exact[slopes, slopes] - response @ exact[others, slopes]


@dataclass(frozen=True)
class Descent:
    """Where a descent stands. Its caller makes the sums at `trial`, from memory or by a pass."""

    point: Point  # the lowest so far
    tolerance: float  # it ends with a step that gains this share of the sum of squares
    ssr: float = np.inf
    step: Floats | None = None
    gain: float = np.inf  # that the step promises
    damping: float = 0.0
    n_steps: int = 0
    converged: bool = False

    @property
    def trial(self) -> Point:
        return self.point if self.step is None else self.point.moved(self.step)

    @property
    def has_ended(self) -> bool:
        return self.converged or self.n_steps >= MAX_STEPS

    def after(self, sums: Sums) -> "Descent":
        floor = _EXACT * sums.outcome
        if self.step is not None and not sums.ssr <= self.ssr * (1 + _ROUNDING) + floor:
            step, gain, damping = self.step / 4, self.gain * 7 / 16, 4 * max(self.damping, 0.05)
            return replace(self, step=step, gain=gain, damping=damping, n_steps=self.n_steps + 1)
        as_promised = self.step is not None and self.ssr - sums.ssr > 0.6 * self.gain
        damping = self.damping / 8 if as_promised else self.damping
        curvatures, directions = principal_directions(sums.approximate, sums.exact)
        slopes, sizes = sums.gradient @ directions, np.maximum(abs(curvatures), _FLAT)
        converged = bool(slopes**2 @ (1 / sizes) <= self.tolerance * sums.ssr + floor)
        is_convex = (curvatures > 0).all()
        lengths = slopes / (sizes + (damping if is_convex else max(damping, _CAUTION)))
        gain = float(lengths @ (2 * slopes - sizes * lengths))
        step, n_steps = directions @ lengths, self.n_steps + 1
        return Descent(
            self.trial, self.tolerance, sums.ssr, step, gain, damping, n_steps, converged
        )


def descend(descent: Descent, units: Units, most: int = MAX_STEPS) -> Descent:
    units = units.longer_than(len(descent.point.basis))
    while not descent.has_ended and descent.n_steps < most:
        descent = descent.after(Sums.of(descent.trial, units))
    return descent
