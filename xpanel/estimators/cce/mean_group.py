"""CCE mean group (Pesaran 2006; Chudik and Pesaran 2015)."""

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.estimators.cce.design import Projection
from xpanel.estimators.cce.method import Method
from xpanel.estimators.sandwich import Solution


class MeanGroup(Method):
    """Features: a one, and the unit's own coefficients."""

    name = "ccemg"
    title = "CCE mean group"
    vcovs = ("nonparametric",)
    is_pooled = False

    @property
    def spare_periods(self) -> int:
        # With no residual degree of freedom a unit's coefficients have no mean to estimate.
        return self.n_regressors + 1

    def used(self, projections: list[Projection]) -> Mask:
        singular = np.any([p.own_fit[1] for p in projections], axis=(0, 1))
        return self.long_enough(projections) & ~singular

    def coefficients(self, projections: list[Projection], params: Floats | None = None) -> Floats:
        return np.tensordot(self.design.weights, [p.own_fit[0] for p in projections], axes=1)

    def features(self, projections: list[Projection]) -> Floats:
        used = self.used(projections)
        return np.vstack([used, self.coefficients(projections) * used])

    def is_identified(self, total: Floats, noise: list[Floats]) -> bool:
        return bool(total[0])

    def solve(self, total: Floats) -> Solution:
        n_units, params = total[0], total[1:] / total[0]
        deviation = np.column_stack([-params, np.eye(len(params))])
        return Solution(params, deviation / np.sqrt(n_units * (n_units - 1)))
