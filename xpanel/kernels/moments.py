"""Each unit's cross-products, packed as the upper triangle, and small solves on them.

Series 0 is the dependent variable and the others are the regressors.
"""

from functools import cache

import numpy as np

from xpanel.arrays import Floats, Ints, Mask

COLLINEAR = 1e-10  # the least share of a regressor's variation that the others must leave


def n_pairs(n_series: int) -> int:
    return n_series * (n_series + 1) // 2


@cache
def pair_index(n_series: int) -> Ints:
    """Where each entry of the symmetric matrix is packed: `packed[pair_index(k)]` unpacks."""
    index = np.zeros((n_series, n_series), dtype=np.int64)
    index[np.triu_indices(n_series)] = np.arange(n_pairs(n_series))
    return np.maximum(index, index.T)


def cross_products(series: Floats) -> Floats:
    """From (series, period, unit) to (pair, unit)."""
    packed = np.empty((n_pairs(len(series)), series.shape[-1]))
    for row, first in enumerate(pair_index(len(series)).diagonal()):
        last = first + len(series) - row
        np.einsum("tn,ktn->kn", series[row], series[row:], out=packed[first:last])
    return packed


def residual_products(params: Floats) -> Floats:
    """The linear map from packed cross-products to each series' product with the residual."""
    n_series = len(params) + 1
    linear = np.zeros((n_series, n_pairs(n_series)))
    np.put_along_axis(linear, pair_index(n_series), np.append(1.0, -params)[np.newaxis], axis=1)
    return linear


def least_squares(products: Floats, noise: Floats) -> tuple[Floats, Mask]:
    """Each unit's coefficients, and which regressors add nothing to those before them.

    `noise` (regressor, unit) is the sum of squares that rounding alone could leave. Such a
    regressor gets the coefficient zero.
    """
    n_regressors = len(noise)
    system = products[pair_index(n_regressors + 1)[1:]]
    floors = noise + COLLINEAR * np.einsum("kkn->kn", system[:, 1:])
    redundant = np.empty(noise.shape, dtype=bool)
    for index, row in enumerate(system):  # Gauss-Jordan; a Gram matrix needs no pivoting
        redundant[index] = row[index + 1] <= floors[index]
        pivot_row = row / np.where(redundant[index], np.inf, row[index + 1])
        system -= system[:, index + 1, np.newaxis] * pivot_row
        system[index] = pivot_row
    return system[:, 0], redundant


def unit_inverses(products: Floats, n_series: int, is_regular: Mask) -> Floats:
    """(regressor, regressor, unit): the inverse of the regressors' products, or else zero."""
    grams = np.moveaxis(products[pair_index(n_series)[1:, 1:]][..., is_regular], -1, 0)
    scale = np.einsum("nkk->nk", grams) ** -0.5
    outer, inverses = (
        scale[:, np.newaxis] * scale[..., np.newaxis],
        np.zeros((len(is_regular), *grams.shape[1:])),
    )
    inverses[is_regular] = np.linalg.inv(grams * outer) * outer
    return np.moveaxis(inverses, 0, -1)


def pooled_slopes(products: Floats) -> Floats:
    """`least_squares` on one unpacked matrix of cross-products."""
    packed = products[np.triu_indices(len(products))][:, np.newaxis]
    return least_squares(packed, np.zeros((len(products) - 1, 1)))[0][:, 0]


def scaled_inverse(matrix: Floats) -> Floats:
    """An inverse whose accuracy does not depend on the units that the variables are in."""
    scale = np.abs(matrix.diagonal()) ** -0.5
    outer = np.outer(scale, scale)
    return np.linalg.inv(matrix * outer) * outer
