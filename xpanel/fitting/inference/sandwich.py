"""Variances from unit features, without reading the data once more.

An estimator here reduces each unit to a vector of features, solves on their sum, and gives the
linear map from a unit's features to its influence on the estimate. The variance is that map
applied to the features' Gram matrix, which the same pass has summed.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.engine.source import Source

_MAX_GRAM_SIDE = 2_500
_MAX_CANCELLATION = 1e8  # leaves eight digits of a variance


def feature_gram(features: Floats) -> Floats | None:
    return features @ features.T if len(features) <= _MAX_GRAM_SIDE else None


def sandwich(
    influence: Floats, gram: Floats | None, source: Source, features: Callable[[Tile], Floats]
) -> Floats:
    """The sum over units of their influence times its transpose.

    Where the Gram matrix was too large to keep, or its terms cancel as they do in a nearly
    perfect fit, the influences are summed directly in another pass.
    """
    if gram is not None:
        cov = influence @ gram @ influence.T
        magnitude = (np.abs(influence) @ np.sqrt(gram.diagonal())) ** 2
        if not (magnitude > _MAX_CANCELLATION * cov.diagonal()).any():
            return (cov + cov.T) / 2
    outer = partial(_influence_products, influence, features)
    return source.reduce(outer, "Standard errors", width=influence.shape[1])


def _influence_products(
    influence: Floats, features: Callable[[Tile], Floats], tile: Tile
) -> Floats:
    by_unit = influence @ features(tile)
    return by_unit @ by_unit.T
