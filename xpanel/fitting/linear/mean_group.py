"""The mean of the units' own slopes (Pesaran 2006; Chudik and Pesaran 2015)."""

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.fitting.estimator import Solution
from xpanel.fitting.linear.design import Projection
from xpanel.fitting.linear.regression import Regression


class MeanGroup(Regression):
    """Features: a one, and the unit's own coefficients."""

    vcovs = ("nonparametric",)
    is_pooled = False

    @property
    def spare_periods(self) -> int:
        # With no residual degree of freedom a unit's coefficients have no mean to estimate.
        return self.n_regressors + 1

    @property
    def centres_on_mean(self) -> bool:
        return True

    def used(self, projections: list[Projection]) -> Mask:
        singular = np.any([p.own_fit[1] for p in projections], axis=(0, 1))
        return self.long_enough(projections) & ~singular

    def coefficients(self, projections: list[Projection], params: Floats | None = None) -> Floats:
        return np.tensordot(self.design.multipliers, [p.own_fit[0] for p in projections], axes=1)

    def own_features(self, projections: list[Projection]) -> Floats:
        used = self.used(projections)
        return np.vstack([used, self.coefficients(projections) * used])

    def is_identified(self, total: Floats, noise: list[Floats]) -> bool:
        return bool(total[0])

    def own_solution(self, total: Floats) -> Solution:
        params = total[1:] / total[0]
        deviation = np.column_stack([-params, np.eye(len(params))])
        return Solution(params, influence=deviation / total[0])
