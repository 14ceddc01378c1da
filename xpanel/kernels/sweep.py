"""Regressing some series on others within every unit at once, from their cross-products."""

from collections.abc import Sequence

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.kernels.moments import COLLINEAR


def swept(products: Floats, noise: Floats, places: Sequence[int]) -> tuple[Floats, Mask]:
    """Goodnight's (1979) sweep of (series, series, unit) on the series at `places`.

    Among those it leaves minus the inverse of their products, among the rest the products of the
    residuals, and between the two the coefficients. Also gives (series, unit): those at `places`
    that add no more than their `noise` to the ones before, and get the coefficient zero.
    """
    matrix, redundant = products.copy(), np.zeros(products.shape[1:], bool)
    for place in places:
        pivot = matrix[place, place]
        redundant[place] = pivot <= noise[place] + COLLINEAR * products[place, place]
        inverse = 1 / np.where(redundant[place], np.inf, pivot)
        row = matrix[place] * inverse
        matrix -= matrix[:, place, np.newaxis] * row
        matrix[place] = matrix[:, place] = row
        matrix[place, place] = -inverse
    return matrix, redundant
