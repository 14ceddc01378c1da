"""The variants of CCE on `plain_cce.Unit`s, with explicit matrices. Shares no code with xpanel.

Each gives its estimates and every unit's influence on them. `weights` go by a unit's index.
"""

import numpy as np
from scipy.linalg import block_diag, sqrtm
from scipy.optimize import minimize, root


def by_unit(units, influences, weights):
    total = np.zeros((len(weights), len(influences[0])))
    np.add.at(total, [unit.index for unit in units], influences)
    return total * weights[:, None]


def mean(units, values, weights):
    shares = [weights[unit.index] for unit in units]
    centre = np.average(values, axis=0, weights=shares)
    return centre, by_unit(units, (np.array(values) - centre) / sum(shares), weights)


def long_runs(units, weights):
    """For y on its lag, x, the lag of x and z."""
    units = [unit for unit in units if unit.df > 4]
    own = [(rho, x + lagged, z) for rho, x, lagged, z in (unit.own for unit in units)]
    return mean(units, [(x / (1 - rho), z / (1 - rho), rho - 1) for rho, x, z in own], weights)


def partly_pooled(units, weights, n_pooled, inflation=1.0):
    """One stacked regression, in which the first columns are shared and the others a unit's own."""
    n_own = units[0].w.shape[1] - n_pooled
    units = [unit for unit in units if unit.df > n_own]
    roots = [weights[unit.index] ** 0.5 * unit.annihilator for unit in units]
    parts = [np.hsplit(m @ unit.w, [n_pooled]) for m, unit in zip(roots, units, strict=True)]
    columns = np.hstack([np.vstack([p for p, _ in parts]), block_diag(*(h for _, h in parts))])
    y = np.concatenate([m @ unit.y for m, unit in zip(roots, units, strict=True)])
    inverse = np.linalg.pinv(columns)
    slopes, ends = inverse @ y, np.cumsum([len(unit.y) for unit in units])[:-1]
    shares = np.array([weights[unit.index] for unit in units])
    report = block_diag(np.eye(n_pooled), np.kron(shares / shares.sum(), np.eye(n_own)))
    moves = [p.sum(axis=1) for p in np.split(report @ inverse * (y - columns @ slopes), ends, 1)]
    influences = by_unit(units, np.array(moves) / shares[:, None], weights)
    influences[:, n_pooled:] += (
        inflation * mean(units, slopes[n_pooled:].reshape(-1, n_own), weights)[1]
    )
    return report @ slopes, influences


def _moments(unit, regressors, instruments):
    z = unit.annihilator @ unit.w[:, instruments]
    return z.T @ unit.w[:, regressors], z.T @ z, z.T @ unit.y


def _two_stage(d, b):
    return np.linalg.solve(d.T @ np.linalg.solve(b, d), np.linalg.solve(b, d).T)


def pooled_two_stage(units, weights, regressors, instruments):
    """Also each unit's moments at the estimate, and their slopes in the coefficients."""
    units = [unit for unit in units if unit.df > 0]
    own = [_moments(unit, regressors, instruments) for unit in units]
    shares = [weights[unit.index] for unit in units]
    d, b, e = (np.tensordot(shares, part, axes=1) for part in zip(*own, strict=True))
    slopes = _two_stage(d, b) @ e
    moments = by_unit(units, [e_i - d_i @ slopes for d_i, _, e_i in own], weights)
    return slopes, moments @ _two_stage(d, b).T, moments, d


def two_stage_mean_group(units, weights, regressors, instruments):
    units = [unit for unit in units if unit.df > len(instruments)]
    own = [_moments(unit, regressors, instruments) for unit in units]
    return mean(units, [_two_stage(d, b) @ e for d, b, e in own], weights)


def pmg(units, weights, n_shared):
    """The columns are y's lag, the terms of the long run and the rest. Derivatives are numerical.

    Also gives the likelihood, and the mean and influences of the units' own short runs.
    """
    units = [unit for unit in units if unit.df > unit.w.shape[1]]
    data = [(unit.annihilator @ unit.y, unit.annihilator @ unit.w) for unit in units]
    shares = np.array([weights[unit.index] for unit in units])

    def own_fits(theta):
        for y, w in data:
            x = np.column_stack([w[:, 0] - w[:, 1 : 1 + n_shared] @ theta, w[:, 1 + n_shared :]])
            slopes = np.linalg.solve(x.T @ x, x.T @ y)
            rest = y - x @ slopes
            yield -len(y) / 2 * (np.log(2 * np.pi * (rest @ rest) / len(y)) + 1), slopes

    def heights(theta):
        return np.array([height for height, _ in own_fits(theta)])

    def scores(theta):
        return np.array([heights(theta + 1e-20j * e).imag / 1e-20 for e in np.eye(n_shared)]).T

    start = minimize(lambda t: -shares @ heights(t), np.zeros(n_shared), tol=1e-2).x
    theta = root(lambda t: shares @ scores(t), start, tol=1e-12).x
    steps = 1e-5 * np.eye(n_shared)
    curvature = np.array([shares @ (scores(theta - s) - scores(theta + s)) / 2e-5 for s in steps])
    influences = by_unit(units, scores(theta) @ np.linalg.inv(curvature), weights)
    short_run = mean(units, [slopes for _, slopes in own_fits(theta)], weights)
    return theta, influences, shares @ heights(theta), short_run


def regularised(series, weights, signs, count=None, drawn=1):
    """The columns that are projected out, from (series, unit, period)."""
    z = series - series.mean(axis=2, keepdims=True)
    averages = np.average(z, axis=1, weights=weights)
    rest = z - averages[:, None]
    cov = np.einsum("ait,bit,i->ab", rest, rest, weights)
    scale = np.diag(np.diag(cov) ** -0.5)
    root_ = scale @ np.linalg.inv(sqrtm(scale @ cov @ scale))
    noise = (np.average(rest * signs[:, None], axis=1, weights=weights).T @ root_).mean(axis=1)
    values = np.linalg.svd(np.column_stack([averages.T @ root_, noise]))[1] ** 2
    count = count or 1 + np.argmax(values[:-1] / values[1:])
    averages = np.average(z, axis=1, weights=weights * drawn)
    return list(np.linalg.svd(averages.T @ root_)[0].T[:count])
