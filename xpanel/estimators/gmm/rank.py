"""Kleibergen and Paap's (2006) tests of the rank of the proxies' averages."""

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array
from scipy.special import chdtrc

from xpanel.arrays import Floats
from xpanel.errors import ModelError
from xpanel.estimators.gmm.problem import SINGULAR, Problem
from xpanel.estimators.gmm.proxies import Proxies
from xpanel.estimators.gmm.solve import independent, root_of

_ROUNDING = 1e-24
_SINGULAR = (
    "The proxies' averages have a singular covariance, so their rank cannot be tested. Move a "
    "proxy that is the same for all units to common=[...], drop one that is constant over time or "
    "has few units, or set criterion='ER'."
)


def rank_level(n_units: int) -> float:
    """Tests at a fixed level would choose too many factors in that share of samples at any N."""
    return min(0.05, 10 / n_units)


def count_by_rank(problem: Problem, proxies: Proxies) -> tuple[int, pd.DataFrame]:
    """The least rank that is not rejected, though at least one, and the test of each rank."""
    averages, cov = _whitened(*_averages(problem, proxies), problem.design.first_pass.n_units)
    left, _, right = np.linalg.svd(averages)
    rows = []
    for rank in range(min(averages.shape)):
        surplus = np.kron(left[:, rank:].T, right[rank:])
        distance = _whitener(surplus @ cov @ surplus.T) @ surplus @ averages.ravel()
        statistic, df = float(distance @ distance), len(distance)
        rows.append({"statistic": statistic, "df": df, "pvalue": float(chdtrc(df, statistic))})
    table = pd.DataFrame(rows).rename_axis("rank")
    stands = np.append(table["pvalue"] >= rank_level(problem.design.first_pass.n_units), True)
    if (count := max(int(stands.argmax()), 1)) == len(averages):
        raise ModelError(
            f"The rank tests find {count} factors in the proxies, which leaves no period to "
            "estimate from. Use fewer proxies or weights, or set n_factors."
        )
    return count, table


def _averages(problem: Problem, proxies: Proxies) -> tuple[Floats, Floats]:
    """(direction, proxy) beyond the observed factors, and the covariance of its raveled entries."""
    design, counts = problem.design, problem.design.first_pass.by_equation
    filled = np.flatnonzero(counts)
    means, features = proxies.means[filled], design.cell_features[:, filled].T
    shape, rows = (means.size, design.n_features), np.arange(means.size)
    per_unit = np.repeat(1 / counts[filled], means.shape[1])
    ones = np.repeat(features[:, 0], means.shape[1])
    deviations = csr_array((per_unit, (rows, features[:, 1:].ravel())), shape)
    deviations -= csr_array((per_unit * means.ravel(), (rows, ones)), shape)
    (cov,), _ = problem.spread.covariances([deviations])
    floors = _ROUNDING * problem.spread.magnitude(deviations)
    cov = cov * np.outer(*[cov.diagonal() > floors] * 2)
    free = np.linalg.qr(proxies.known[filled], "complete").Q[:, proxies.known.shape[1] :].T
    return _transformed(means, cov, free, np.eye(means.shape[1]))


def _whitened(averages: Floats, cov: Floats, n_units: int) -> tuple[Floats, Floats]:
    """Without proxies that repeat others, and such that no mixing of the proxies moves a test."""
    rows, columns = (np.eye(size) for size in averages.shape)
    of_columns = cov.reshape(averages.shape * 2).trace(axis1=0, axis2=2)
    distinct = independent(of_columns + averages.T @ averages / n_units)
    scaling = _whitener(of_columns[np.ix_(distinct, distinct)]) @ columns[distinct]
    averages, cov = _transformed(averages, cov, rows, scaling)
    of_rows = cov.reshape(averages.shape * 2).trace(axis1=1, axis2=3)
    return _transformed(averages, cov, _whitener(of_rows), np.eye(len(scaling)))


def _transformed(
    averages: Floats, cov: Floats, rows: Floats, columns: Floats
) -> tuple[Floats, Floats]:
    both = np.kron(rows, columns)
    return rows @ averages @ columns.T, both @ cov @ both.T


def _whitener(cov: Floats) -> Floats:
    if not (cov.size and independent(cov, least=SINGULAR).all()):
        raise ModelError(_SINGULAR)
    return solve_triangular(root_of(cov), np.eye(len(cov)), lower=True)
