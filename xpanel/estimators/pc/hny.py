"""One-step principal components, with the correction of Hayakawa, Nagata and Yamagata (2018).

The formulas are those of Kapetanios, Serlenga and Shin, appendix 9.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from xpanel.arrays import Floats
from xpanel.errors import require_choice
from xpanel.estimators.pc.count import Count, Criterion, choose, equal_weights, require_rank
from xpanel.estimators.pc.method import Check, FactorMethod, Factors
from xpanel.estimators.pc.moments import Moments
from xpanel.fitting.linear.design import Projection
from xpanel.kernels.components import Components, residual_weights
from xpanel.kernels.moments import pair_index, pooled_slopes, scaled_inverse


@dataclass(frozen=True)
class OneStep(FactorMethod):
    name = "pc"
    title = "Principal components"

    correction: Literal["hny"] | None = "hny"
    standardize: bool = True

    def __post_init__(self) -> None:
        require_choice("correction", self.correction, ("hny", None))
        require_choice("standardize", self.standardize, (False, True))

    def choose(self, moments: Moments, criterion: Criterion) -> Count:
        return choose(moments, self._weights(moments), criterion)

    def factors(self, moments: Moments, count: int, known: Floats, check: Check) -> Factors:
        weights = self._weights(moments)
        components = moments.components(weights, count)
        require_rank(components, moments, weights, "the variables")
        check(components.rest)
        adjustment = _Correction.of(components, weights.diagonal()) if self.correction else None
        details = {
            "Factors from": "the dependent variable and the regressors"
            + (", each scaled to variance one" if self.standardize else " as they are"),
            "Correction": "Hayakawa, Nagata and Yamagata" if self.correction else "none",
        }
        slopes = pooled_slopes(components.rest)
        return Factors(components.vectors, slopes, adjustment, moments.converged, details)

    def _weights(self, moments: Moments) -> Floats:
        return equal_weights(moments) if self.standardize else np.eye(len(moments.blocks.totals))


@dataclass(frozen=True)
class _Correction:
    """The factors carry some of each unit's own noise, which leaves a bias of order 1 / N."""

    combination: Floats  # of the series, into the uncorrected residual
    weights: Floats  # of the series in the components
    eigenvalues: Floats
    middle: Floats  # (regressor, factor, factor): what the paper's Q is multiplied by
    bread: Floats

    @classmethod
    def of(cls, components: Components, weights: Floats) -> "_Correction":
        values, _, inner, rest = components
        combination = residual_weights(pooled_slopes(rest))
        middle = np.einsum("kbfg,b->kfg", inner[1:], combination) / np.outer(values, values)
        return cls(combination, weights, values, middle, scaled_inverse(rest[1:, 1:]))

    def __call__(self, projection: Projection) -> tuple[Projection, Floats]:
        loadings = projection.loadings[:, 1:]  # the first is on the constant
        products = projection.products[pair_index(len(loadings))]
        weighted = loadings * self.weights[:, np.newaxis, np.newaxis]
        inverse = 1 / self.eigenvalues[:, np.newaxis]
        of_errors = np.tensordot(self.combination, loadings, axes=1)
        squares = np.tensordot(np.outer(self.combination, self.combination), products)
        noise = np.einsum("abn,bfn->afn", products, weighted)
        bias = (
            np.tensordot(self.middle, np.einsum("afn,agn->fgn", weighted, noise))
            - np.einsum("kfn,fn->kn", loadings[1:], weighted[0] * inverse * squares)
            - np.einsum("kfn,fn->kn", noise[1:], of_errors * inverse)
        )
        return projection, -self.bread @ bias
