"""Second moments of the units' moments: from the features' Gram matrix, or from another pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.estimators.gmm.design import Design

_CHEAP_GRAM_SIDE = 400  # beyond this, two more passes cost less than the Gram matrix
_MAX_CANCELLATION = 1e4  # the covariance is inverted, so it can spare few digits


def wants_gram(design: Design, n_fits: int) -> bool:
    direct = n_fits * len(design.model.layout.moments) ** 2
    return design.n_features**2 <= max(_CHEAP_GRAM_SIDE**2, direct)


@dataclass(frozen=True)
class Spread:
    source: Source
    design: Design
    squares: Floats  # of the features
    gram: Floats | None

    def magnitude(self, to_moments: csr_array) -> Floats:
        """What each moment's sum of squares would be if none of its parts cancelled."""
        return (abs(to_moments) @ np.sqrt(self.squares)) ** 2

    def covariances(self, maps: Sequence[csr_array]) -> tuple[list[Floats], "Spread"]:
        """The sum of outer products under each map, and the spread to go on with."""
        if self.gram is not None:
            found = [to_moments @ (to_moments @ self.gram).T for to_moments in maps]
            if all(
                (self.magnitude(to_moments) <= _MAX_CANCELLATION * covariance.diagonal()).all()
                for to_moments, covariance in zip(maps, found, strict=True)
            ):
                return found, self
        function = partial(_outer_products, self.design, maps)
        found = self.source.reduce(function, "Covariance of the moments", self.design.width)
        return found, replace(self, gram=None)

    def weighted_features(self, weights: Floats) -> Floats:
        """The features summed with each of several weights, which are linear in the features."""
        if self.gram is not None:
            return weights @ self.gram
        function = partial(_weighted_features, self.design, weights)
        return self.source.reduce(function, "Standard errors", self.design.width)


def _outer_products(design: Design, maps: Sequence[csr_array], tile: Tile) -> list[Floats]:
    features = design.features(tile)
    return [moments @ moments.T for moments in (to_moments @ features for to_moments in maps)]


def _weighted_features(design: Design, weights: Floats, tile: Tile) -> Floats:
    features = design.features(tile)
    return weights @ features @ features.T
