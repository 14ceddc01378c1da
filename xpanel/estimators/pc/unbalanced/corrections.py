"""Bai's and Moon and Weidner's corrections, with each unit's and each period's own projection."""

from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats
from xpanel.estimators.pc.unbalanced.linearised import Parts
from xpanel.fitting.white_noise import excess_squares
from xpanel.kernels.projection import project_out


class BiasSums(NamedTuple):
    """The sums by period are twofold: over the units that have it, and by their squared errors."""

    within_units: Floats  # (regressor,)
    loadings: Floats  # (2, period, loading, loading)
    with_regressors: Floats  # (2, period, loading, regressor and factor)

    @classmethod
    def of(cls, parts: Parts, lags: int) -> "BiasSums":
        projection, errors, inverse, loadings, responses = parts
        bases, n_units = projection.bases.columns, errors.shape[1]
        own = slice(len(bases) - len(inverse), None)
        # Only the excess counts, or white noise would seem to bias a short panel.
        excess = excess_squares(projection, errors)
        duals = np.einsum("fcn,ctn->ftn", inverse, bases[own])
        within_units = np.zeros(len(responses))
        for index, dual in enumerate(duals):
            by_period = project_out([dual * excess], bases)[0][0].sum(axis=1)
            within_units += responses[:, index] @ by_period
        if lags:
            on_factors = np.einsum("kcn,ctn->ktn", projection.loadings[1:, own], bases[own])
            within_units += _feedback(bases, errors, projection.residuals[1:] + on_factors, lags)

        of_regressors = np.einsum("fcn,kcn->kfn", inverse, projection.loadings[1:, own])
        of_regressors -= np.einsum("ftn,ktn->kfn", duals, responses.mT @ loadings)
        weights = np.array([np.broadcast_to(projection.observed, errors.shape), errors**2])

        def times_loadings(other: Floats) -> Floats:
            products = (loadings[:, np.newaxis] * other).reshape(-1, n_units)
            return (weights @ products.T).reshape(2, len(errors), len(loadings), len(other))

        return cls(
            within_units, times_loadings(loadings), times_loadings(np.concatenate(of_regressors))
        )

    @property
    def total(self) -> Floats:
        """What the correction adds to the slopes' normal equations."""
        n_slopes = len(self.within_units)
        count = self.with_regressors.shape[-1] // n_slopes
        inverse = np.linalg.pinv(self.loadings[0], rcond=1e-13, hermitian=True)
        rest = self.with_regressors[1] - self.loadings[1] @ inverse @ self.with_regressors[0]
        across_units = (inverse @ rest).sum(axis=0)[:count].reshape(count, n_slopes, count)
        return self.within_units + np.einsum("fkf->k", across_units)


def _feedback(bases: Floats, errors: Floats, regressors: Floats, lags: int) -> Floats:
    """From errors to later regressors. The unit effects add to it as any factor does."""
    earlier = np.zeros_like(errors)
    for lag in range(1, lags + 1):
        earlier[lag:] += np.einsum("ctn,ctn->tn", bases[:, lag:], bases[:, :-lag]) * errors[:-lag]
    return np.einsum("ktn,tn->k", regressors, earlier)
