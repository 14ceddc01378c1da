"""Panels on which `ife`'s sum of squares often has several minima, and a blind search for them."""

import warnings

import numpy as np
import xarray as xr
from scipy.optimize import minimize

import xpanel as xp


def hard_panel(rng):
    """(series, unit, period) with y first, and a number of factors that is seldom the true one."""
    n_units, n_periods = rng.choice([20, 50, 200]), rng.choice([8, 15, 30])
    n_regressors, n_true, n_fitted = rng.integers(1, 5), rng.integers(1, 5), rng.integers(1, 4)
    factors = rng.normal(size=(n_true, n_periods))
    loadings = rng.normal(1, 1, size=(n_units, n_true))

    def regressor():
        own = loadings * rng.normal(size=n_true)
        own += rng.choice([0.1, 1]) * rng.normal(size=own.shape)
        return own @ factors + rng.choice([0.2, 1]) * rng.normal(size=(n_units, n_periods))

    x = [regressor() for _ in range(n_regressors)]
    y = sum(x) + rng.choice([1, 3]) * loadings @ factors + rng.normal(size=x[0].shape)
    return np.array([y, *x]), int(n_fitted)


def sums_of_squares(seed):
    """At `ife`'s estimate, and at the ends of BFGS from 60 random starts."""
    rng = np.random.default_rng(seed)
    z, count = hard_panel(rng)
    z -= z.mean(axis=2, keepdims=True)
    gram = np.einsum("ant,bns->abts", z, z)

    def with_gradient(slopes):
        weights = np.append(1, -slopes)
        half = np.einsum("b,abts->ats", weights, gram)
        values, vectors = np.linalg.eigh(np.einsum("a,ats->ts", weights, half))
        rest = vectors[:, :-count]
        return values[:-count].sum(), -2 * np.einsum("ats,ts->a", half[1:], rest @ rest.T)

    ds = xr.Dataset({f"z{j}": (("unit", "time"), series) for j, series in enumerate(z)})
    with warnings.catch_warnings(action="ignore", category=xp.PanelWarning):
        fit = ds.panel.ife("z0 ~ " + " + ".join(list(ds)[1:]), n_factors=count, correction=None)
    starts = [1 + spread * rng.normal(size=len(z) - 1) for spread in [0.5, 2, 6] * 20]
    ends = [minimize(with_gradient, start, jac=True).fun for start in starts]
    return with_gradient(fit.params.to_numpy())[0], np.array(ends)
