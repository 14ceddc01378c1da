"""OLS less its exact bias, for errors that are related to the changes in x over a few periods.

The mean of x'e is linear in those covariances, and so are the means of the residuals' products
with leads and lags of the changes. Weights h that match the two make x - h(L) dx an instrument.
"""

from dataclasses import dataclass

import numpy as np

from xpanel.arrays import Floats
from xpanel.errors import ModelError
from xpanel.estimators.cupfm.sums import Sums
from xpanel.fitting.estimator import Solution
from xpanel.kernels.long_run import weighted_future, weighted_past
from xpanel.model.series import lagged


def periods_needed(bandwidth: int, has_trends: bool) -> int:
    """One for each covariance and each column of a unit's own, and one to estimate from."""
    return 2 * bandwidth + 3 + has_trends


@dataclass(frozen=True)
class ExactBias:
    sums: Sums
    of_past: Floats  # h by lag
    of_future: Floats  # and by lead

    @classmethod
    def of(cls, sums: Sums, bandwidth: int) -> "ExactBias":
        active = sums.counts.active
        weights = _weights(sums.series.basis(active)[:, active].T, bandwidth)
        of_past, of_future = np.zeros((2, len(active)))
        of_past[: bandwidth + 1] = weights[bandwidth:]
        of_future[1 : bandwidth + 1] = weights[:bandwidth][::-1]
        return cls(sums, of_past, of_future)

    def features(self, values: Floats) -> Floats:
        """Each instrument times the residual of OLS, and times each regressor."""
        sums = self.sums
        x, dx = values[sums.series.x], values[sums.series.dx]
        instruments = x - weighted_past(dx, self.of_past) - weighted_future(dx, self.of_future)
        errors = np.tensordot(sums.combination(sums.ols.params), values, axes=1)
        products = np.einsum("ktn,ltn->kln", instruments, np.vstack([errors[np.newaxis], x]))
        return products.reshape(-1, values.shape[-1])

    def solve(self, total: Floats) -> Solution:
        scales = self.sums.scales
        products, outer = total.reshape(len(scales), -1), np.outer(scales, scales)
        try:
            bread = np.linalg.inv(products[:, 1:] * outer) * outer
        except np.linalg.LinAlgError:
            raise ModelError("The correction leaves nothing of x. Lower the bandwidth.") from None
        shift = bread @ products[:, 0]
        influence = np.kron(bread, np.append(1, -shift))
        return Solution(self.sums.ols.params + shift, influence=influence)


def _weights(basis: Floats, bandwidth: int) -> Floats:
    """By lag, from the farthest lead on. `basis` is (period, column): a constant, and any trend."""
    lags, n_periods = range(-bandwidth, bandwidth + 1), len(basis)
    remaining = np.cumsum(basis[::-1], axis=0)[::-1]  # of the basis, as x adds up its changes
    of_ols = [(n_periods - j) * (j >= 0) - (basis * lagged(remaining, j, 0.0)).sum() for j in lags]

    def gram(blocks: list[Floats]) -> Floats:
        flat = np.array(blocks).reshape(len(lags), -1)
        return flat @ flat.T

    # What projecting the errors takes from each product, and then the same for the drifts.
    of_products = np.diag(n_periods - np.abs(lags)) - gram([lagged(basis, -j, 0.0) for j in lags])
    drifts = [lagged(basis[:, : basis.shape[1] - 1], lag, 0.0) for lag in lags]
    of_products -= gram([drift - basis @ (basis.T @ drift) for drift in drifts])
    return np.linalg.solve(of_products, of_ols).astype(np.float64)
