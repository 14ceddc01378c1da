"""One step of linear GMM, its rank checks and its variances. All in sums over units, not means."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from xpanel.arrays import Floats, Mask
from xpanel.errors import ModelError, counted, listed
from xpanel.estimators.gmm.conditions import Conditions
from xpanel.estimators.gmm.spread import Spread
from xpanel.kernels.moments import COLLINEAR

_SINGULAR = 1e-13


def independent(gram: Floats, floors: Floats | float = 0.0, least: float = COLLINEAR) -> Mask:
    """Which columns exceed their floor, and leave the share `least` unexplained by earlier ones."""
    keep = gram.diagonal() > floors
    places = np.flatnonzero(keep)
    scale = gram.diagonal()[places] ** -0.5
    correlation = gram[np.ix_(places, places)] * scale * scale[:, np.newaxis]
    with suppress(np.linalg.LinAlgError):
        if (np.linalg.cholesky(correlation).diagonal() ** 2 > least).all():
            return keep
    root = np.zeros_like(correlation)
    for index, place in enumerate(places):
        rest = correlation[index:, index] - root[index:, :index] @ root[index, :index]
        keep[place] = rest[0] > least
        if keep[place]:
            root[index:, index] = rest / np.sqrt(rest[0])
    return keep


def root_of(covariance: Floats) -> Floats:
    return np.linalg.cholesky(covariance).astype(np.float64)


@dataclass(frozen=True)
class Step:
    """The minimum under the weight (root root')^-1, by least squares on the whitened moments."""

    theta: Floats
    criterion: float
    _root: Floats
    _basis: Floats
    _triangle: Floats
    _residual: Floats

    @classmethod
    def of(cls, conditions: Conditions, features: Floats, root: Floats) -> "Step":
        if conditions.df < 0:
            n_left = len(conditions.moments) - conditions.n_nuisance
            raise ModelError(
                f"There are too few moments: {n_left} for "
                f"{counted(len(conditions.labels), 'coefficient')} ({listed(conditions.labels)}), "
                "without those that are empty, redundant or spent on factors or effects. Add "
                "instruments or periods, or drop regressors or proxies."
            )
        system = solve_triangular(root, conditions.system(features), lower=True, check_finite=False)
        basis, triangle = np.linalg.qr(system[:, :-1])
        _check_rank(conditions, triangle)
        explained = basis.T @ system[:, -1]
        residual = system[:, -1] - basis @ explained
        theta = solve_triangular(triangle, explained, check_finite=False)
        return cls(theta, float(residual @ residual), root, basis, triangle, residual)

    @cached_property
    def _inverse(self) -> Floats:
        return solve_triangular(self._triangle, np.eye(len(self.theta)))

    @property
    def efficient_cov(self) -> Floats:
        """(G'WG)^-1."""
        return self._inverse @ self._inverse.T

    @cached_property
    def influence(self) -> Floats:
        """(G'WG)^-1 G'W: how the estimate moves with the moments."""
        return self._weighted(self._basis @ self._inverse.T).T

    @property
    def weighted_moments(self) -> Floats:
        return self._weighted(self._residual)

    def _weighted(self, whitened: Floats) -> Floats:
        return solve_triangular(self._root, whitened, lower=True, trans="T")

    def sandwich(self, covariance: Floats) -> Floats:
        return self.influence @ covariance @ self.influence.T


def _check_rank(conditions: Conditions, triangle: Floats) -> None:
    lengths, first = np.linalg.norm(triangle, axis=0), conditions.n_nuisance
    least = np.where(np.arange(len(lengths)) < first, _SINGULAR, np.sqrt(COLLINEAR))
    if not (lost := ~(np.abs(triangle.diagonal()) > least * lengths)).any():
        return
    if (index := int(lost.argmax())) < first:
        raise ModelError(
            "The rank condition fails: the moments do not identify the factors' part. Use fewer "
            "proxies, or first_step='zz'."
        )
    label = conditions.labels[index - first]
    shares = np.abs(np.linalg.solve(triangle[:index, :index], triangle[:index, index]))
    matters = shares * lengths[:index] > 1e-4 * lengths[index]
    partners = [repr(conditions.labels[place]) for place in np.flatnonzero(matters[first:])]
    if matters[:first].any():
        partners.append("the factors or effects")
    if not partners:
        raise ModelError(
            f"The rank condition fails: no instrument is related to {label!r} in the sample. "
            "Take it out of the formula, or add an instrument."
        )
    raise ModelError(
        f"The rank condition fails: {label!r} is collinear with {listed(partners)}, as far as the "
        "instruments show. Drop one of them, or add an instrument."
    )


def windmeijer(
    conditions: Conditions, first: Step, second: Step, one_step: Floats, spread: Spread, rows: slice
) -> Floats:
    """The variance of some two-step parameters, allowing for the weight's being estimated.

    Row k of D is the sum of (u'q) h_k'C + (u'h_k) q'C, with u a unit's moments at the first step.
    Both parts are the system matrix of features that are summed with a weight.
    """
    influence, weighted = second.influence[rows], second.weighted_moments
    directions = np.vstack([weighted, influence]) @ conditions.at(first.theta)
    along_q, *along_h = spread.weighted_features(directions)
    derivative = influence @ conditions.system(along_q)
    derivative += np.array([weighted @ conditions.system(sums) for sums in along_h])
    derivative, efficient = derivative[:, :-1], second.efficient_cov
    cross = derivative @ efficient[:, rows]
    return efficient[rows, rows] + cross + cross.T + derivative @ one_step @ derivative.T
