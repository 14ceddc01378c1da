"""The mean of the units' own slopes (Pesaran 2006; Chudik and Pesaran 2015)."""

from collections.abc import Callable
from functools import partial

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.fitting.estimator import Solution
from xpanel.fitting.linear.design import Projection
from xpanel.fitting.linear.regression import Regression, Term, slope_terms
from xpanel.kernels.moments import unit_inverses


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

    @property
    def unit_terms(self) -> list[str]:
        return self.formula.labels

    def used(self, projections: list[Projection]) -> Mask:
        singular = np.any(list(map(self.redundant, projections)), axis=(0, 1))
        return self.long_enough(projections) & ~singular

    def coefficients(self, projections: list[Projection], params: Floats | None = None) -> Floats:
        return np.tensordot(self.design.multipliers, [p.own_fit[0] for p in projections], axes=1)

    def own_features(self, projections: list[Projection]) -> Floats:
        used = self.used(projections)
        return np.vstack([used, self.coefficients(projections) * used])

    def equations(self, total: Floats) -> list[Callable[[Projection], list[Term]]]:
        return [partial(_own_terms, times / total[0]) for times in self.design.multipliers]

    def curvature(self, n_features: int) -> Floats:
        return np.multiply.outer(np.eye(len(self.unit_terms)), np.arange(n_features) == 0)

    def is_identified(self, total: Floats, noise: list[Floats]) -> bool:
        return bool(total[0])

    def own_solution(self, total: Floats) -> Solution:
        return mean_of(total, 0, len(self.unit_terms))


def mean_of(total: Floats, place: int, size: int) -> Solution:
    """The mean of the `size` features after the one at `place`, which counts the units."""
    params, influence = total[place + 1 :][:size] / total[place], np.zeros((size, len(total)))
    influence[:, place : place + 1 + size] = np.column_stack([-params, np.eye(size)])
    return Solution(params, influence=influence / total[place])


def _own_terms(share: float, projection: Projection) -> list[Term]:
    inverses = unit_inverses(projection.products, len(projection.noise), projection.has_own_fit)
    return slope_terms(share * inverses, projection.own_fit[0], projection)
