"""`ife` on any pattern of rows, unit by unit, with SciPy's minimiser and numerical derivatives."""

import numpy as np
from numpy.linalg import lstsq, pinv
from scipy.optimize import least_squares


class Problem:
    """`z` is (unit, period, variable) with y first, and NaN where a row is missing."""

    def __init__(self, z, r, effects="unit"):
        rows = ~np.isnan(z).any(axis=2)
        z = np.where(rows[..., None], z - (effects == "none") * z[rows].mean(axis=0), 0)
        self.known, self.r, self.twoway = int(effects != "none"), r, effects == "twoway"
        self.used = rows.sum(axis=1) > self.known + r
        self.z, self.rows, self.k = z[self.used], rows[self.used], z.shape[2] - 1

    def split(self, theta):
        """Slopes, each unit's (period, column) of a constant and the factors, and its errors."""
        t = self.rows.shape[1]
        slopes, factors, effects = np.split(theta, [self.k, self.k + self.r * t])
        g = np.column_stack([np.ones((t, self.known)), factors.reshape(self.r, t).T])
        v = self.z @ np.append(1, -slopes) - (effects if self.twoway else 0)
        return slopes, g * self.rows[..., None], v * self.rows

    def residuals(self, theta):
        _, g, v = self.split(theta)
        return v - (g @ np.linalg.solve(g.mT @ g, g.mT @ v[..., None]))[..., 0]

    def minimum(self, factors):
        """From slopes of zero, and `factors` as (factor, period)."""
        theta = np.r_[np.zeros(self.k), factors.ravel(), np.zeros(factors.shape[1] * self.twoway)]
        tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "method": "lm"}
        for _ in range(2):  # it drifts along what loadings undo, so take that out and go on
            theta = least_squares(lambda t: self.residuals(t).ravel(), theta, **tight).x
            own = theta[self.k :].reshape(-1, factors.shape[1])
            basis = np.linalg.qr(np.vstack([np.ones_like(own[: self.known]), own[: self.r]]).T)[0]
            own[: self.r] = basis.T[self.known :]
            own[self.r :] -= own[self.r :] @ basis @ basis.T
        return theta

    def scores(self, theta):
        """Each unit's downhill gradient of half its sum of squares."""
        (_, g, v), e = self.split(theta), self.residuals(theta)
        loadings = np.linalg.solve(g.mT @ g, g.mT @ v[..., None])[:, self.known :]
        of_slopes = np.einsum("itk,it->ik", self.z[..., 1:], e)
        return np.hstack(
            [of_slopes, (loadings * e[:, None]).reshape(len(e), -1), *[e] * self.twoway]
        )

    def influence(self, theta):
        """(unit, slope), from the numerical derivative of the scores."""
        steps = 1e-5 * np.eye(len(theta))
        hessian = [(self.scores(theta - s) - self.scores(theta + s)).sum(0) / 2e-5 for s in steps]
        return self.scores(theta) @ pinv(np.array(hessian), rcond=1e-7)[:, : self.k]


def projected(z):
    """y's fitted values on a constant and all of X net of unit means, by pattern of rows."""
    z = np.where(np.isnan(z).any(axis=2, keepdims=True), np.nan, z)
    z = z - np.nanmean(z, axis=1, keepdims=True)
    patterns = ~np.isnan(z[..., 0])
    for rows in np.unique(patterns, axis=0):
        members = np.flatnonzero((patterns == rows).all(axis=1))
        own = z[members][:, rows]
        instruments = np.column_stack([np.ones(len(own)), own[..., 1:].reshape(len(own), -1)])
        z[members[:, None], rows, 0] = instruments @ lstsq(instruments, own[..., 0], 1e-9)[0]
    return z


def projected_errors(z, theta, r, effects):
    """Standard errors with the loadings of the fitted values, and the residuals of y itself."""
    actual, fitted = Problem(z, r, effects), Problem(projected(z), r, effects)
    _, g, v = fitted.split(theta)
    loadings = np.linalg.solve(g.mT @ g, g.mT @ v[..., None])[:, 1:, 0]
    loadings = np.column_stack([loadings, np.ones((len(g), int(actual.twoway)))])
    eye = np.eye(z.shape[1])
    jacobians = np.array(
        [
            (np.diag(rows) - own @ pinv(own)) @ np.hstack([x[:, 1:], np.kron(loading, eye)])
            for rows, own, x, loading in zip(actual.rows, g, actual.z, loadings, strict=True)
        ]
    )
    scores = np.einsum("itp,it->ip", jacobians, actual.residuals(theta))
    influence = scores @ pinv((jacobians.mT @ jacobians).sum(axis=0), rcond=1e-10)[:, : actual.k]
    return np.linalg.norm(influence, axis=0)
