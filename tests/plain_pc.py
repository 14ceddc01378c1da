"""This family unit by unit, as its papers write it, on arrays by unit and period."""

import numpy as np
from numpy.linalg import inv, lstsq, solve


def arrays(ds, *names):
    """(unit, period, variable)."""
    return np.stack([ds[name].transpose("unit", "time").values for name in names], axis=-1)


def less_effects(z, effects="unit"):
    if effects == "none":
        return z - z.mean(axis=(0, 1))
    z = z - z.mean(axis=1, keepdims=True)
    return z - z.mean(axis=0) if effects == "twoway" else z


def less_dummies(z, groupings):
    """Residuals on a dummy for each unit, and for each period of each group. Zero if missing."""
    units, periods = np.nonzero(~np.isnan(z).any(axis=2))
    keys = [units, *(groups[units, periods] * z.shape[1] + periods for groups in groupings)]
    dummies = np.hstack([key[:, None] == np.unique(key) for key in keys]).astype(float)
    rest = np.zeros_like(z)
    rest[units, periods] = z[units, periods] - dummies @ lstsq(dummies, z[units, periods])[0]
    return rest


def ols(z):
    rows = z.reshape(-1, z.shape[-1])
    return lstsq(rows[:, 1:], rows[:, 0])[0]


def own_slopes(z):
    return np.array([ols(unit) for unit in z])


def influence(z, params, vcov="cluster"):
    centre = params if vcov == "cluster" else own_slopes(z).mean(axis=0)
    bread = inv(sum(unit[:, 1:].T @ unit[:, 1:] for unit in z))
    psi = np.array([bread @ unit[:, 1:].T @ (unit[:, 0] - unit[:, 1:] @ centre) for unit in z])
    return psi if vcov == "cluster" else psi * np.sqrt(len(z) / (len(z) - 1))


def std_errors(z, params, vcov="cluster"):
    return np.sqrt((influence(z, params, vcov) ** 2).sum(axis=0))


def factors_of(columns, r):
    """F with F'F / T = I, and M, from a (period, anything) matrix."""
    t = len(columns)
    f = np.linalg.svd(columns, full_matrices=False)[0][:, :r] * np.sqrt(t)
    return f, np.eye(t) - f @ f.T / t


def hny(z, r, standardize=True):
    """The uncorrected and corrected slopes, and the data with the factors projected out."""
    z = less_effects(z)
    n, t, size = z.shape
    scale = z.std(axis=(0, 1)) if standardize else np.ones(size)
    z = z / scale
    f, m = factors_of(np.hstack(list(z)), r)
    b0 = ols(m @ z)
    a = np.append(1, -b0)
    g, o = f.T @ z / t, z.mT @ m @ z / t
    u, q = inv((g @ g.mT).mean(axis=0)), (g @ o @ g.mT).mean(axis=0)
    xi = np.mean(
        [
            -gi[:, 1:].T @ u @ gi[:, 0] * (a @ oi @ a)
            + gi[:, 1:].T @ u @ q @ u @ gi @ a
            - oi[1:] @ gi.T @ u @ gi @ a
            for gi, oi in zip(g, o, strict=True)
        ],
        axis=0,
    )
    b = b0 - solve(o.mean(axis=0)[1:, 1:], xi) / n
    return b0 * scale[0] / scale[1:], b * scale[0] / scale[1:], m @ z * scale


def alternate(z, r, b):
    for _ in range(20_000):
        _, m = factors_of((z @ np.append(1, -b)).T, r)
        b, before = ols(m @ z), b
        if np.abs(b - before).max() < 1e-13:
            break
    return b, ((m @ z @ np.append(1, -b)) ** 2).sum()


def bai(z, r, effects="unit", bandwidth=0):
    """The uncorrected and corrected slopes, and the data without factors and loadings."""
    starts = (hny(z, r)[0], ols(less_effects(z)))
    z = less_effects(z, effects)
    n, t, _ = z.shape
    b = min((alternate(z, r, start) for start in starts), key=lambda end: end[1])[0]
    v, x = z @ np.append(1, -b), z[..., 1:]
    f, m = factors_of(v.T, r)
    lam, e = v @ f / t, v @ m
    h = lam @ inv(lam.T @ lam / n)
    zc = z - np.einsum("ij,jtk->itk", h @ lam.T, z) / n
    d = (zc.mT @ m @ zc).mean(axis=0)[1:, 1:] / t
    omega = np.diag((e**2).mean(axis=0))
    big_b = -np.mean([zc[i, :, 1:].T @ f / t @ h[i] * (e[i] @ e[i] / t) for i in range(n)], axis=0)
    big_c = -np.mean([x[i].T @ m @ omega @ f @ h[i] / t for i in range(n)], axis=0)
    p = f @ f.T / t + (effects != "none") / t
    band = np.triu(p, 1) - np.triu(p, bandwidth + 1)
    feedback = np.einsum("it,ts,isk->k", e, band, x) / (n * t)
    return b, b + solve(d, feedback - big_b / n - big_c / t), m @ zc


def cd(values):
    """Over the periods that each pair shares."""
    terms = []
    for i, j in zip(*np.triu_indices(len(values), 1), strict=True):
        both = ~np.isnan(values[i] + values[j])
        if both.sum() > 1:
            terms.append(np.sqrt(both.sum()) * np.corrcoef(values[i, both], values[j, both])[0, 1])
    return sum(terms) / np.sqrt(len(terms))


def cd_star(values, r):
    z = (values - values.mean(axis=1, keepdims=True)) / values.std(axis=1, keepdims=True)
    n, t = z.shape
    g = np.linalg.svd(z, full_matrices=False)[0][:, :r] * np.sqrt(n)
    rest = z - g @ g.T @ z / n
    s = rest.std(axis=1)
    theta = 1 - np.mean((1 - s * (g @ (g / s[:, None]).mean(axis=0))) ** 2)
    return (cd(rest) + np.sqrt(t / 2) * theta) / (1 - theta)


def delta(z, columns):
    """Pesaran and Yamagata's adjusted statistic, after (period, column) is projected out."""
    n, t, k = len(z), z.shape[1] - columns.shape[1] + 1, z.shape[2] - 1
    z = z - columns @ np.linalg.pinv(columns) @ z
    z = z / np.sqrt(((z @ np.append(1, -ols(z))) ** 2).sum(axis=1) / (t - 1))[:, None, None]
    dispersion = sum(((unit[:, 1:] @ (ols(unit) - ols(z))) ** 2).sum() for unit in z)
    return np.sqrt(n) * (dispersion / n - k) / np.sqrt(2 * k * (t - k - 1) / (t + 1))
