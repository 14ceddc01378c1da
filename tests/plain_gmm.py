"""The GMM estimators as the papers write them: a matrix per unit, and dense inverses."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import inv, pinv
from scipy.linalg import sqrtm


class Plain(NamedTuple):
    theta: np.ndarray
    cov: np.ndarray
    J: float
    df: int
    influence: np.ndarray
    moments: np.ndarray  # (unit, moment) at theta


def gmm(a, C, first_weight, steps=2, windmeijer=True):
    """For moments a[i] - C[i] @ theta. Windmeijer's D comes from a complex step."""
    G = C.sum(axis=0)

    def solver(weight):
        return inv(G.T @ weight @ G) @ G.T @ weight

    def delta(theta):
        return (a - C @ theta).T @ (a - C @ theta)

    def next_step(theta):
        return solver(inv(delta(theta))) @ a.sum(axis=0)

    first = solver(first_weight) @ a.sum(axis=0)
    second, weight = next_step(first), inv(delta(first))
    left = a.sum(axis=0) - G @ second
    V1 = solver(first_weight) @ delta(first) @ solver(first_weight).T
    V = inv(G.T @ weight @ G)
    if windmeijer:
        D = np.array([next_step(first + 1e-20j * e).imag / 1e-20 for e in np.eye(len(first))]).T
        V = V + D @ V + V @ D.T + D @ V1 @ D.T
    theta, V, used = (first, V1, first_weight) if steps == 1 else (second, V, weight)
    return Plain(theta, V, left @ weight @ left, len(G) - len(theta), solver(used), a - C @ theta)


def lag(values, k=1):
    return np.concatenate([np.full_like(values[:, :k], np.nan), values[:, :-k]], axis=1)


def regularized(P, rows, count):
    """Equation (28) per unit, in two parts: its own proxies combined, and the rotation's effect."""
    n_units, T = rows.shape
    P = np.where(rows[..., None], P, 0)
    FR = P.sum(axis=0) / rows.sum(axis=0)[:, None]
    values, vectors = np.linalg.eigh(FR @ FR.T / T)
    Ft, scale = np.sqrt(T) * vectors[:, ::-1][:, :count], inv(np.diag(values[::-1][:count])) / T
    E = (P - FR) * (rows * n_units / rows.sum(axis=0))[..., None]
    return P @ FR.T @ Ft @ scale, np.array([FR @ Ei.T @ Ft @ scale for Ei in E])


def factor_gmm(y, X, instruments, P, components=None, identity=False, proxy_error=True, **options):
    """y is (unit, t), X and P (unit, t, column), and an instrument (unit,) with its periods."""
    n_units, K = len(y), X.shape[2]
    rows = ~np.isnan(y + X.sum(axis=2) + P.sum(axis=2))
    P, rotation = regularized(P, rows, components) if components else (P, np.zeros_like(P))
    L = P.shape[2]
    instruments = [(z, periods) for z, periods in instruments if len(periods) > L]
    pairs = [(t, j) for j, (_, periods) in enumerate(instruments) for t in periods]
    a, Z = np.zeros((n_units, len(pairs))), np.zeros((n_units, y.shape[1], len(pairs)))
    C = np.zeros((n_units, len(pairs), K + L * len(instruments)))
    for m, (t, j) in enumerate(pairs):
        z, g = instruments[j][0], slice(K + L * j, K + L * (j + 1))
        has = rows[:, t] & ~np.isnan(z)
        for i in np.flatnonzero(has):
            a[i, m], C[i, m, :K], Z[i, t, m] = z[i] * y[i, t], z[i] * X[i, t], z[i]
            C[i, m, g] = P[i, t] if proxy_error else P[has, t].mean(axis=0)
        C[:, m, g] += proxy_error * has.mean() * rotation[:, t]
    weight = np.eye(len(pairs)) if identity else inv(sum(Zi.T @ Zi for Zi in Z))
    return gmm(a, C, weight, **options)


def dynamic_gmm(
    y, X, internal, exogenous, system=False, collapse=False, twoway=False, max_lags=99, **options
):
    """Arrays are (unit, period) from period 0, and the equations start at 1.

    `internal` has pairs of a series and its first valid lag in levels. Returns AR(1), AR(2) too.
    """
    levels_in_ar = options.pop("levels_in_ar", True)
    constant = options.pop("constant", system and not twoway)
    n_units, T = y.shape
    rows = [(True, t) for t in range(2, T)] + [(False, t) for t in range(1, T) if system]
    M = np.array([np.eye(T)[t] - differenced * np.eye(T)[t - 1] for differenced, t in rows])

    def transform(values):
        return np.array([values[:, t] - values[:, t - 1] if d else values[:, t] for d, t in rows]).T

    columns = {}

    def put(key, row, values):
        columns.setdefault(key, np.zeros((n_units, len(rows))))[:, row] = values

    regressors = [transform(x) for x in X]
    for row, (differenced, t) in enumerate(rows):
        period = None if collapse else t
        for index, (series, first) in enumerate(internal):
            if differenced:
                for k in range(first + 1, min(t, first + max_lags) + 1):
                    put((index, period, k), row, series[:, t - k])
            elif t - first > 0:
                put((index, period, "level"), row, series[:, t - first] - series[:, t - first - 1])
        for index, series in enumerate(exogenous):
            put(("exogenous", index, differenced), row, transform(series)[:, row])
        if twoway and differenced != system:
            put(("dummy", t), row, 1.0)
            regressors.append(np.tile(M[:, t], (n_units, 1)))
    if constant:
        regressors.append(transform(np.ones_like(y)))
        columns["constant"] = regressors[-1]
    Y, W = transform(y), np.stack(regressors, axis=2)
    used = ~np.isnan(Y + W.sum(axis=2))
    Y, W = np.where(used, Y, 0), np.where(used[..., None], W, 0)
    Z = np.nan_to_num(np.stack(list(columns.values()), axis=2)) * used[..., None]
    weight = pinv(sum(Zi.T @ M @ M.T @ Zi for Zi in Z), hermitian=True)
    fit = gmm(np.einsum("irm,ir->im", Z, Y), Z.mT @ W, weight, **options)

    residuals, tests = (Y - W @ fit.theta)[:, : T - 2], []
    moments = fit.moments if levels_in_ar else np.einsum("itm,it->im", Z[:, : T - 2], residuals)
    for order in (1, 2):
        lagged = np.nan_to_num(lag(residuals, order))
        r, slope = (lagged * residuals).sum(axis=1), np.einsum("it,itk->k", lagged, W[:, : T - 2])
        variance = r @ r - 2 * slope @ fit.influence @ moments.T @ r + slope @ fit.cov @ slope
        tests.append(r.sum() / np.sqrt(variance))
    return fit, tests


def rank_test(P, rank):
    """Kleibergen and Paap's rk of the mean of P (unit, t, proxy)."""
    P, n = np.nan_to_num(P - (mean := np.nanmean(P, axis=0))), (~np.isnan(P)).sum(axis=0)
    deviations = P / n
    F = inv(sqrtm(np.einsum("itr,its->rs", deviations, deviations)))
    G = inv(sqrtm(np.einsum("itr,isr->ts", deviations @ F, deviations @ F)))
    U, _, Vt = np.linalg.svd(G @ mean @ F)
    U22, V22 = U[rank:, rank:], Vt.T[rank:, rank:]
    A = U[:, rank:] @ inv(U22) @ sqrtm(U22 @ U22.T)
    B = sqrtm(V22 @ V22.T) @ inv(V22.T) @ Vt[rank:]
    distance = (A.T @ G @ mean @ F @ B.T).ravel()
    by_unit = (A.T @ G @ deviations @ F @ B.T).reshape(len(P), -1)
    return distance @ inv(by_unit.T @ by_unit) @ distance
