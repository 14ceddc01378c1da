"""The CCE estimators unit by unit, with explicit projection matrices. Shares no code with xpanel.

Arrays are (unit, period) with NaN for missing; `columns` is a list of (period,) arrays.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import fsolve


class Unit(NamedTuple):
    index: int
    periods: np.ndarray
    y: np.ndarray
    w: np.ndarray
    hat: np.ndarray

    @property
    def annihilator(self):
        return np.eye(len(self.y)) - self.hat

    @property
    def df(self):
        return round(np.trace(self.annihilator))

    @property
    def gram(self):
        return self.w.T @ self.annihilator @ self.w

    def resid(self, b):
        return self.annihilator @ (self.y - self.w @ b)

    def score(self, b):
        return self.w.T @ self.resid(b)

    @property
    def own(self):
        return np.linalg.solve(self.gram, self.w.T @ self.annihilator @ self.y)


def lag(values, k=1):
    return np.concatenate([np.full_like(values[..., :k], np.nan), values[..., :-k]], axis=-1)


def mean(values, rows=True):
    return np.ma.masked_invalid(np.where(rows, values, np.nan)).mean(axis=0).filled(np.nan)


def usable(terms):
    return ~np.isnan(terms).any(axis=0)


def averages(terms, rows=None):
    return [mean(term, usable(terms) if rows is None else rows) for term in terms]


def units(terms, columns, select=slice(None), transform=None):
    """`select` picks among a unit's rows, given their number; `transform` replaces a constant."""
    q = np.column_stack(columns)
    result = []
    for index, rows in enumerate(usable(terms) & ~np.isnan(q).any(axis=1)):
        periods = np.flatnonzero(rows)
        periods = periods[select(len(periods)) if callable(select) else select]
        data = np.column_stack([*(term[index, periods] for term in terms), q[periods]])
        if transform:
            data, periods = transform(data), periods[1:]
        else:
            data = np.column_stack([data, np.ones(len(periods))])
        z, own_q = np.hsplit(data, [len(terms)])
        hat = own_q @ np.linalg.pinv(own_q, rcond=1e-11)
        result.append(Unit(index, periods, z[:, 0], z[:, 1:], hat))
    return result


def recursive_demeaning(data):
    """Column 1, the lag of y, loses the same mean as y."""
    means = np.array([data[:t].mean(axis=0) for t in range(1, len(data))])
    means[:, 1] = means[:, 0]
    return data[1:] - means


def pooled(units):
    """The estimate, and each unit's influence on it."""
    inverse = np.linalg.inv(sum(unit.gram for unit in units))
    b = inverse @ sum(unit.w.T @ unit.annihilator @ unit.y for unit in units)
    return b, np.array([inverse @ unit.score(b) for unit in units])


def nonparametric_cov(units):
    inverse = np.linalg.inv(sum(unit.gram for unit in units))
    centre = np.mean([unit.own for unit in units], axis=0)
    spread = np.array([unit.gram @ (unit.own - centre) for unit in units])
    return len(units) / (len(units) - 1) * inverse @ spread.T @ spread @ inverse


def mean_group(coefficients):
    return np.mean(coefficients, axis=0), np.cov(coefficients, rowvar=False) / len(coefficients)


def bias_corrected(units):
    """Solve the paper's moment conditions jointly with the one for sigma^2, as an M-estimator.

    The lag of y is the first regressor. The Jacobian is numerical, so the variance shares no
    algebra with xpanel's.
    """

    def moments(theta):
        b, sigma2 = theta[:-1], theta[-1]
        rows = []
        for unit in units:
            distance = unit.periods[:, None] - unit.periods
            upsilon = np.sum(unit.hat[distance > 0] * b[0] ** (distance[distance > 0] - 1))
            score, resid = unit.score(b), unit.resid(b)
            score[0] += sigma2 * upsilon
            rows.append([*score, resid @ resid - sigma2 * unit.df])
        return np.array(rows)

    theta = fsolve(lambda t: moments(t).sum(axis=0), [*pooled(units)[0], 1.0], xtol=1e-12)
    steps = 1e-6 * np.eye(len(theta))
    jacobian = np.column_stack([(moments(theta + s) - moments(theta - s)).sum(0) for s in steps])
    influence = np.linalg.solve(jacobian / 2e-6, moments(theta).T)[:-1]
    return theta[:-1], influence @ influence.T
