"""Principal components from sums over units, and the criteria for their number."""

from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats

NEGLIGIBLE = 1e-13  # the share of a sum of squares that rounding can leave


class Blocks(NamedTuple):
    """Sums over units of the outer products of their series, in some orthonormal directions."""

    gram: Floats  # (series, series, direction, direction)
    totals: Floats  # (series, series): the cross-products over all periods

    def spectrum(self, weights: Floats) -> tuple[Floats, Floats]:
        """The eigenvalues and vectors, largest first, of the sum of the blocks with `weights`."""
        values, vectors = np.linalg.eigh(np.tensordot(weights, self.gram))
        return values[::-1], vectors[:, ::-1]

    def rest(self, vectors: Floats) -> Floats:
        """The cross-products once orthonormal `vectors` are projected out."""
        return self.totals - np.tensordot(self.gram, vectors @ vectors.T)


class Components(NamedTuple):
    values: Floats  # eigenvalues
    vectors: Floats  # (period, factor), orthonormal
    inner: Floats  # (series, series, factor, factor): sums of the products of loadings
    rest: Floats  # (series, series): cross-products with the factors projected out


def residual_weights(params: Floats) -> Floats:
    """What each series counts for in y - x'b."""
    return np.append(1.0, -params)


def signs(vectors: Floats) -> Floats:
    """Of each column's first large entry, which rounding does not move as it does the largest."""
    first = (np.abs(vectors) > 0.6 * np.abs(vectors).max(axis=0)).argmax(axis=0)
    return np.sign(vectors[first, np.arange(vectors.shape[1])])


def criteria(eigenvalues: Floats, total: float, n_units: int, n_periods: int) -> dict[str, Floats]:
    """Each criterion at 0, 1, ... factors, up to one fewer than there are `eigenvalues`.

    The best is the least for Bai and Ng (2002), and the greatest for the `RATIOS` of Ahn and
    Horenstein (2013), whose mock eigenvalue lets them choose no factor.
    """
    shares = np.maximum(eigenvalues / total, NEGLIGIBLE)
    left = np.maximum(1 - np.cumsum([0, *shares]), NEGLIGIBLE)
    counts, shorter = np.arange(len(shares)), min(n_units, n_periods)
    rate = (n_units + n_periods) / (n_units * n_periods)
    fit = np.log(left[:-1])
    with_mock = np.append(1 / np.log(shorter), shares)
    growth = np.log1p(with_mock / left)
    return {
        "IC_p1": fit - counts * rate * np.log(rate),
        "IC_p2": fit + counts * rate * np.log(shorter),
        "IC_p3": fit + counts * np.log(shorter) / shorter,
        "AIC_1": left[:-1] + counts * left[-2] * 2 / n_periods,
        "ER": with_mock[:-1] / with_mock[1:],
        "GR": growth[:-1] / growth[1:],
    }


RATIOS = ("ER", "GR")
