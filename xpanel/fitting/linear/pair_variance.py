"""How much the products of two units' standardised residuals vary, if the units are independent.

A projection confines a unit's residuals to fewer directions than it has rows. Two short units with
the same spell are confined to the same ones, and are then more correlated, one way or the other.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.fitting.linear.regression import Regression


class Covariances(NamedTuple):
    """Over units, of the covariance matrices of projected white noise at a mean square of one."""

    total: Floats  # (period, period)
    own: float  # the sums of their squared entries

    @classmethod
    def of(cls, observed: Mask, bases: Floats, lengths: Floats, ratios: Floats) -> "Covariances":
        """`bases` (column, period, unit) are orthonormal on the `observed` rows. `ratios` are the
        units' rows per degree of freedom, and zero for a unit that is not used.
        """
        scaled = bases * np.sqrt(ratios)
        total = np.diag((observed * ratios).sum(axis=1)) - (scaled @ scaled.mT).sum(axis=0)
        return cls(total, float(lengths @ ratios))

    @classmethod
    def of_demeaned(cls, observed: Mask) -> "Covariances":
        if (n_units := observed.shape[1]) > 1 and observed.all():
            total, own = cls.of_demeaned(observed[:, :1])
            return cls(n_units * total, n_units * own)
        lengths = observed.sum(axis=0, dtype=np.float64)
        constant = observed[np.newaxis] / np.sqrt(np.maximum(lengths, 1))
        return cls.of(observed, constant, lengths, lengths / np.maximum(lengths - 1, 1))

    @property
    def variance(self) -> float:
        """Of the sum of products over periods and over pairs of units, in both orders."""
        return 2 * (float(np.vdot(self.total, self.total)) - self.own)


def pair_variance(source: Source, regression: Regression) -> float:
    sums = partial(_covariances, regression)
    return source.reduce(sums, "The variance of CDw", regression.width).variance


def _covariances(regression: Regression, tile: Tile) -> Covariances:
    design = regression.design
    pieces = design.pieces(tile)
    projections = design.projections(pieces.sample, pieces.columns)
    plain, used = projections[0], regression.used(projections)
    if design.correction == "recursive":  # as for the residuals themselves
        plain = design.project(pieces.sample, pieces.columns)
    lengths = plain.n_periods * used
    ratios = pieces.by_unit(lengths) / np.maximum(
        pieces.by_unit(plain.degrees_of_freedom * used), 1
    )
    ratios = np.append(ratios, ratios[pieces.movers]) * used
    return Covariances.of(plain.observed, plain.bases.columns, lengths, ratios)
