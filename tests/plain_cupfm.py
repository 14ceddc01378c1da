"""Bai and Kao's estimators as they write them, with a weight per unit to differentiate in."""

import numpy as np
from numpy.linalg import inv, pinv, solve

KERNELS = {
    "bartlett": lambda x: max(1 - x, 0),
    "parzen": lambda x: 1 - 6 * x**2 + 6 * x**3 if x <= 0.5 else max(2 * (1 - x) ** 3, 0),
    "quadratic-spectral": lambda x: (
        25 / (12 * np.pi**2 * x**2) * (np.sinc(6 * x / 5) - np.cos(6 * np.pi * x / 5))
    ),
    "flat-top": lambda x: 1 if x <= 0.5 else max(2 * (1 - x), 0),
}


def annihilator(t, n_columns):
    columns = np.vander(np.arange(float(t)), n_columns)
    return np.eye(t) - columns @ pinv(columns)


def prepared(z, w, effects, trend):
    """From (unit, period, y and x): the levels, the same without their first period, and dx."""
    t = z.shape[1] - 1
    if effects == "twoway":
        z = z - np.tensordot(w, z, 1) / w.sum()
    dx = annihilator(t, int(trend)) @ np.diff(z[..., 1:], axis=1)
    return annihilator(t + 1, 1 + trend) @ z, annihilator(t, 1 + trend) @ z[:, 1:], dx


def cupfm(
    z,
    w,
    n_factors,
    bandwidth,
    kernel="bartlett",
    correction="fm",
    two_step=False,
    idiosyncratic="defactored",
    effects="unit",
    trend=False,
    factors=None,
):
    """The slopes, their long-run variance, and the last step's factors, which may be given."""

    def total(a, b):
        return np.tensordot(w, a.mT @ b, 1)

    whole, z, dx = prepared(z, w, effects, trend)
    b = ols = solve(total(whole[..., 1:], whole[..., 1:]), total(whole[..., 1:], whole)[:, 0])
    y, x, n, t, r = z[..., 0], z[..., 1:], w.sum(), z.shape[1], n_factors
    p, q, spread = slice(0, r + 1), slice(r + 1, None), 1 / 15 if trend else 1 / 6
    lags = {j: k for j in range(1, t) if (k := KERNELS[kernel](j / (bandwidth + 1)))}
    for _ in range(1 if two_step else 200):
        e, f, last = y - x @ b, factors, b
        if f is None:
            f = np.sqrt(t) * np.linalg.eigh(e.T * w @ e)[1][:, ::-1][:, :r]
        lam = e @ f / t
        u = e if idiosyncratic == "raw" else e - lam @ f.T
        v = np.concatenate([np.broadcast_to(f, (len(w), t, r)), u[..., None], dx], axis=2)
        s = total(v, v) / (n * t)
        gamma = sum(k * total(v[:, j:], v[:, :-j]) for j, k in lags.items()) / (n * t)
        omega, delta = s + gamma + gamma.T, s + gamma
        a, c = omega[p, q] @ inv(omega[q, q]), np.column_stack([lam, np.ones(len(w))])
        if correction == "fm":
            y_plus = y - np.einsum("ip,pk,itk->it", c, a, dx)
            serial = t * (delta[p, q] - a @ delta[q, q]).T @ (w @ c)
            b = solve(total(x, x), total(x, y_plus[..., None])[:, 0] - serial)
        else:
            b = ols - w @ c / n @ (delta - omega / 2)[p, q] @ inv(spread * omega[q, q]) / (t + 1)
        if abs(b - last).max() < 1e-13:
            break
    rest = omega[p, p] - a @ omega[q, p]
    s2 = np.einsum("i,if,fg,ig->", w, lam, rest[:r, :r], lam) / n + rest[r, r]
    return b, s2 * inv(spread * omega[q, q]) / (n * t**2), f


def exact_bias(z, w, bandwidth, effects="unit", trend=False):
    """With the expectations as traces, for cov(u, dx') the matrix of each lag in turn."""
    _, z, dx = prepared(z, w, effects, trend)
    t = z.shape[1]
    P, Q = annihilator(t, 1 + trend), annihilator(t, int(trend))
    shifts = np.array([np.eye(t, k=-j) for j in range(-bandwidth, bandwidth + 1)])
    of_ols = [np.trace(np.tri(t).T @ P @ S) for S in shifts]
    of_products = [[np.trace(R.T @ P @ S @ Q) for R in shifts] for S in shifts]
    instruments = z[..., 1:] - np.tensordot(solve(of_products, of_ols), shifts, 1) @ dx
    products = np.tensordot(w, instruments.mT @ z, 1)
    return solve(products[:, 1:], products[:, 0])


def by_unit_cov(estimate, n_units, h=1e-4):
    """The sum of the squared derivatives in each unit's weight."""
    slopes = np.array([(estimate(1 + d) - estimate(1 - d)) / (2 * h) for d in h * np.eye(n_units)])
    return slopes.T @ slopes
