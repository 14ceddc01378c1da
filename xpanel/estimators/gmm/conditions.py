"""Moment conditions that are linear both in a unit's features and in the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from xpanel.arrays import Floats, Ints
from xpanel.estimators.gmm.design import Design


class Part(NamedTuple):
    """Arrays that broadcast: a moment loses parameter times coefficient times feature."""

    moment: Ints  # as numbered in the layout
    parameter: ArrayLike
    feature: ArrayLike
    coefficient: ArrayLike


@dataclass(frozen=True)
class Conditions:
    """A unit's moments are a - C theta. The sparse map from its features to the matrix [C, a].

    The nuisance parameters come first in theta, and the regressors' coefficients last.
    """

    moments: Ints  # those of the layout that are used
    n_nuisance: int
    labels: list[str]
    n_features: int
    _rows: Ints
    _columns: Ints
    _features: Ints
    _coefficients: Floats

    @classmethod
    def of(
        cls, design: Design, moments: Ints, nuisance: Sequence[Part] = (), n_nuisance: int = 0
    ) -> "Conditions":
        labels, n_all = design.model.formula.labels, len(design.model.layout.moments)
        terms = np.arange(len(labels) + 1)[:, np.newaxis]
        columns = n_nuisance + (terms - 1) % len(terms)  # the dependent variable goes last
        parts = [Part(moments, columns, terms * n_all + moments, 1.0), *nuisance]
        flat = [[array.ravel() for array in np.broadcast_arrays(*part)] for part in parts]
        moment, *others = (np.concatenate(arrays) for arrays in zip(*flat, strict=True))
        rows = np.full(n_all, -1)
        rows[moments] = np.arange(len(moments))
        keep = (rows[moment] >= 0) & (others[-1] != 0)
        kept = (array[keep] for array in (rows[moment], *others))
        return cls(moments, n_nuisance, labels, design.n_features, *kept)

    @property
    def n_parameters(self) -> int:
        return self.n_nuisance + len(self.labels)

    @property
    def df(self) -> int:
        return len(self.moments) - self.n_parameters

    def system(self, features: Floats) -> Floats:
        """[C, a] summed over units, from their features summed with any weights."""
        shape = (len(self.moments), self.n_parameters + 1)
        places = self._rows * shape[1] + self._columns
        values = self._coefficients * features[self._features]
        return np.bincount(places, values, shape[0] * shape[1]).astype(np.float64).reshape(shape)

    def at(self, theta: Floats) -> csr_array:
        """The map from features to moments."""
        values = self._coefficients * np.append(-theta, 1.0)[self._columns]
        shape = (len(self.moments), self.n_features)
        return csr_array((values, (self._rows, self._features)), shape)
