"""The fit near its minimum as a pooled regression, which gives errors that allow for the factors.

Each regressor loses what a change in the factors and period effects could take from it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.estimators.pc.series import Series
from xpanel.estimators.pc.unbalanced.newton import Point, inverse_triangles
from xpanel.estimators.pc.unbalanced.patterns import Predictor
from xpanel.fitting.estimator import Solution
from xpanel.fitting.linear.design import Projection
from xpanel.fitting.linear.pooled import Pooled
from xpanel.fitting.linear.within import FactorDesign, WithinDesign
from xpanel.kernels.components import residual_weights
from xpanel.kernels.moments import pair_index, scaled_inverse
from xpanel.kernels.projection import project_out
from xpanel.model.sample import Evaluator


class UnbalancedDesign(WithinDesign):
    wording = FactorDesign.wording


class Parts(NamedTuple):
    """The units of a tile at the minimum. Errors and loadings are zero for one that is not used."""

    projection: Projection
    errors: Floats  # (period, unit)
    inverse: Floats  # as `inverse_triangles` gives
    loadings: Floats  # (factor, unit), and then a one if there are period effects
    responses: Floats  # (regressor, loading, period)


@dataclass(frozen=True, kw_only=True)
class Linearised(Pooled):
    point: Point
    responses: Floats  # (regressor, loading, period): how the factors follow a fall in each slope
    hessian: Floats  # of the slopes, if they do
    series: Series
    predictor: Predictor | None  # if the loadings are projected
    correction: Floats | float = 0.0

    def parts(self, tile: Tile) -> Parts:
        point, projection = self.point, self.design.project(self.design.sample(tile))
        used, combination = self.used([projection]), residual_weights(point.params)
        inverse = inverse_triangles(point.factors, projection.bases.columns)
        if self.predictor is None:
            own = np.tensordot(combination, projection.loadings[:, len(point.known) :], axes=1)
            loadings = np.einsum("fcn,cn->fn", inverse, own)
        else:
            values, _, observed = self.series.centred(Evaluator(tile))
            loadings = self.predictor(values, observed)
        loadings = np.vstack([loadings, *[used] * len(point.effects)]) * used
        errors = np.tensordot(combination, projection.residuals, axes=1) * used
        return Parts(projection, errors, inverse, loadings, self.responses)

    def features(self, tile: Tile) -> Floats:
        return self.own_features([self.net(self.parts(tile))])

    def net(self, parts: Parts) -> Projection:
        projection = parts.projection
        absorbed = list(self.responses.mT @ parts.loadings * projection.observed)
        regressors = projection.residuals[1:] - project_out(absorbed, projection.bases.columns)[0]
        outcome = parts.errors + np.tensordot(self.point.params, regressors, axes=1)
        return projection.with_residuals(np.vstack([[outcome], regressors]))

    def solve(self, total: Floats) -> Solution:
        """One more step of Newton's, with the Hessian in place of the regression's own matrix."""
        pooled, params = self.own_solution(total), self.point.params
        assert pooled.influence is not None
        turn = scaled_inverse(self.hessian) @ total[pair_index(len(params) + 1)][1:, 1:]
        params = params + turn @ (pooled.params - params) + self.correction
        return Solution(params, self.converged, turn @ pooled.influence)
