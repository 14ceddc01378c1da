"""Pooled CCE (Pesaran 2006; Zhou and Zhang 2016)."""

import numpy as np

from xpanel.arrays import AnyArray, Floats
from xpanel.errors import ModelError
from xpanel.estimators.cce.design import Projection
from xpanel.estimators.cce.method import Method
from xpanel.estimators.sandwich import Solution
from xpanel.kernels.moments import n_pairs, pair_index, residual_products, scaled_inverse


class Pooled(Method):
    """Features, for each projection: the cross-products; and for nonparametric errors a one, a
    one if the unit's own coefficients exist, and those coefficients.
    """

    name = "ccep"
    title = "Pooled CCE"
    vcovs = ("cluster", "nonparametric")

    def features(self, projections: list[Projection]) -> Floats:
        used = self.used(projections)
        rows: list[AnyArray] = []
        for projection in projections:
            rows.append(projection.products)
            if self.vcov == "nonparametric":
                own, redundant = projection.own_fit
                exists = ~redundant.any(axis=0) & (projection.degrees_of_freedom > len(own))
                rows += [used, exists, own * exists]
        return np.vstack(rows) * used

    def solve(self, total: Floats) -> Solution:
        weights = self.design.weights
        parts = [self._solve_projection(part) for part in np.split(total, len(weights))]
        influences = [weight * part.influence for weight, part in zip(weights, parts, strict=True)]
        return Solution(np.dot(weights, [part.params for part in parts]), np.hstack(influences))

    def describe_vcov(self, total: Floats) -> str:
        text = super().describe_vcov(total)
        if self.vcov == "nonparametric":
            n_units, n_own_fits = total[n_pairs(self.n_regressors + 1) :][:2]
            if n_own_fits < n_units:
                text += f", around the mean of the {n_own_fits:,.0f} units with their own slopes"
        return text

    def _solve_projection(self, total: Floats) -> Solution:
        products = total[pair_index(self.n_regressors + 1)]
        bread = scaled_inverse(products[1:, 1:])
        params = bread @ products[1:, 0]
        centre = params
        n_products = n_pairs(len(products))
        if self.vcov == "nonparametric":
            n_units, n_own_fits = total[n_products : n_products + 2]
            if n_own_fits < 2:
                raise ModelError(
                    "Nonparametric errors need the units' own coefficients, and these units are "
                    "too short or singular on their own. Use vcov='cluster'."
                )
            centre = total[n_products + 2 :] / n_own_fits
            bread = bread * np.sqrt(n_units / (n_units - 1))
        influence = np.zeros((len(params), len(total)))
        influence[:, :n_products] = bread @ residual_products(centre)[1:]
        return Solution(params, influence)
