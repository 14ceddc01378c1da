"""Long-run covariances of the error's parts with the changes in x, at given slopes and factors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats
from xpanel.estimators.cupfm.sums import Sums
from xpanel.estimators.pc.moments import Moments
from xpanel.kernels.components import residual_weights
from xpanel.kernels.long_run import weighted_future, weighted_past


class Units(NamedTuple):
    """What the corrections take from each unit of a tile. Units are on the last axis."""

    x: Floats
    errors: Floats  # (period, unit)
    loadings: Floats  # (part, unit); one for the own part
    surprises: Floats  # the loadings less their means, as shares of N
    one_sided: Floats  # (part, change, unit)
    two_sided: Floats
    changes_one_sided: Floats  # (change now, change in the past, unit)
    changes_two_sided: Floats
    with_changes: Floats  # (x, change, unit)


@dataclass(frozen=True)
class Covariances:
    """Sums over all rows. The parts are a unit's own error, and then the orthonormal factors."""

    sums: Sums
    params: Floats
    factors: Floats  # (period, factor)
    is_defactored: bool
    one_sided: Floats  # (part, change): the part now, with the present and past changes
    two_sided: Floats
    variances: Floats  # of each part
    mean_loadings: Floats
    loading_squares: Floats  # their means

    @classmethod
    def of(
        cls, sums: Sums, moments: Moments, params: Floats, factors: Floats, is_defactored: bool
    ) -> "Covariances":
        combination, dx, n_units = sums.combination(params), sums.series.dx, sums.counts.n_units
        by_loading = moments.with_loadings(combination, factors)
        loading_squares = np.einsum("a,atf,tf->f", combination, by_loading, factors)
        future = weighted_future(factors, sums.weights)
        both = weighted_past(factors, sums.weights) + future - factors
        of_factors = np.einsum("tf,tf->f", factors, both)

        one_sided = combination @ sums.with_past[:, dx]
        two_sided = combination @ sums.two_sided[:, dx]
        variance = combination @ sums.two_sided @ combination
        if is_defactored:
            one_sided -= np.tensordot(by_loading[dx], future)
            two_sided -= np.tensordot(by_loading[dx], both)
            variance -= loading_squares @ of_factors
        return cls(
            sums,
            params,
            factors,
            is_defactored,
            np.vstack([one_sided, (sums.by_period[dx] @ future).T]),
            np.vstack([two_sided, (sums.by_period[dx] @ both).T]),
            np.append(variance, n_units * of_factors),
            np.append(1, combination @ sums.by_period @ factors / n_units),
            np.append(1, loading_squares / n_units),
        )

    @property
    def slopes(self) -> Floats:
        """(part, change): of each part on the changes in x, in the long run."""
        return self.two_sided @ self.sums.inverse_long_run

    @property
    def with_changes(self) -> Floats:
        """(part, x, change): each unit's sum of x times change, times its loading."""
        sums, weights = self.sums, residual_weights(self.params)
        by_factor = np.einsum("a,atkl,tf->fkl", weights, sums.third, self.factors)
        return np.vstack([sums.totals[np.newaxis, sums.series.x, sums.series.dx], by_factor])

    @property
    def long_run_cov(self) -> Floats:
        """Bai and Kao's variance of the estimate. A flat-top kernel can make it negative."""
        sums, counts = self.sums, self.sums.counts
        given_changes = self.variances - (self.slopes * self.two_sided).sum(axis=1)
        size = counts.nobs * counts.n_periods * sums.series.wandering
        cov = self.loading_squares @ given_changes * sums.inverse_long_run / size
        return (cov + cov.T) / 2

    def of_units(self, values: Floats, is_used: Floats) -> Units:
        """Each unit's share in these sums, from its (series, period, unit)."""
        sums, factors = self.sums, self.factors
        x, dx = values[sums.series.x], values[sums.series.dx]
        errors = np.tensordot(sums.combination(self.params), values, axes=1)
        loadings = np.vstack([is_used, factors.T @ errors])
        own = errors - factors @ loadings[1:] if self.is_defactored else errors
        past = weighted_past(dx, sums.weights)
        both = past + weighted_future(dx, sums.weights) - dx

        def with_parts(changes: Floats) -> Floats:
            of_factors = (factors.T @ changes).swapaxes(0, 1)
            # Period effects leave the changes no covariance with a factor, whichever the units.
            of_factors *= not sums.has_period_effects
            return np.vstack([np.einsum("tn,ktn->kn", own, changes)[np.newaxis], of_factors])

        return Units(
            x,
            errors,
            loadings,
            (loadings - np.outer(self.mean_loadings, is_used)) / sums.counts.n_units,
            with_parts(past),
            with_parts(both),
            *(np.einsum("ktn,ltn->kln", *pair) for pair in ((dx, past), (dx, both), (x, dx))),
        )
