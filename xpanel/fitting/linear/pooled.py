"""Pooled least squares on the projected units (Pesaran 2006; Zhou and Zhang 2016)."""

from collections.abc import Callable

import numpy as np

from xpanel.arrays import AnyArray, Floats
from xpanel.fitting.estimator import Solution
from xpanel.fitting.linear.design import Projection
from xpanel.fitting.linear.identification import UnitCounts
from xpanel.fitting.linear.regression import Regression, SharedEquations, Term
from xpanel.kernels.moments import n_pairs, pair_index, residual_products, scaled_inverse


class Pooled(Regression):
    """Features, for each projection: the cross-products; and for nonparametric errors a one
    if the unit's own coefficients exist, and those coefficients.
    """

    vcovs = ("cluster", "nonparametric")

    @property
    def sums_rows(self) -> bool:
        return self.adjustment is None and not self.centres_on_mean

    def own_features(self, projections: list[Projection]) -> Floats:
        used = self.used(projections)
        rows: list[AnyArray] = []
        for projection in projections:
            rows.append(projection.products)
            if self.centres_on_mean:
                exists = projection.has_own_fit
                rows += [exists, projection.own_fit[0] * exists]
        return np.vstack(rows) * used

    def own_solution(self, total: Floats) -> Solution:
        return self.combined(map(self._solve, np.split(total, len(self.design.multipliers))))

    def equations(self, total: Floats) -> list[Callable[[Projection], list[Term]]]:
        multipliers, equations = self.design.multipliers, []
        for times, part in zip(multipliers, np.split(total, len(multipliers)), strict=True):
            products = part[pair_index(self.n_regressors + 1)]
            bread = scaled_inverse(products[1:, 1:])
            first, residual = np.pad(bread, [(0, 0), (1, 0)]), -bread @ products[1:, 0]
            equations.append(
                SharedEquations(times * first, np.append(1.0, residual), np.zeros(len(bread)))
            )
        return list(equations)

    def influence_at(self, total: Floats, params: Floats, solution: Solution) -> Floats:
        if self.centres_on_mean:
            return super().influence_at(total, params, solution)
        bread = scaled_inverse(total[pair_index(len(params) + 1)][1:, 1:])
        return bread @ residual_products(params)[1:]

    def describe_errors(self, counts: UnitCounts) -> str:
        text = super().describe_errors(counts)
        if self.centres_on_mean and (n_own := counts.n_own_fits[0]) < counts.n_units:
            text += f", around the mean of the {n_own:,} units with their own slopes"
        return text

    def _solve(self, total: Floats) -> tuple[Floats, Floats]:
        """The slopes and the influence of one projection."""
        products = total[pair_index(self.n_regressors + 1)]
        bread, n_products = scaled_inverse(products[1:, 1:]), n_pairs(len(products))
        params = bread @ products[1:, 0]
        centre = total[n_products + 1 :] / total[n_products] if self.centres_on_mean else params
        influence = np.zeros((len(params), len(total)))
        influence[:, :n_products] = bread @ residual_products(centre)[1:]
        return params, influence
