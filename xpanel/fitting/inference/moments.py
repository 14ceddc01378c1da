"""The sum of some moments over the units, with its variance by unit or by cluster."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc, stdtr

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.fitting.estimator import FittedRows
from xpanel.fitting.inference.clusters import Clusters
from xpanel.fitting.sampling import Sampling
from xpanel.results.diagnosis import TOO_FEW_CLUSTERS
from xpanel.results.inference import TestResult


class UnitMoments(NamedTuple):
    values: Floats  # (moment, unit), of mean zero under the null
    rows: FittedRows
    sums: Any  # further ones, which are only added up


def summed(
    source: Source, moments: Callable[[Tile], UnitMoments], label: str, width: int
) -> tuple[Floats, Floats, Any, int | None]:
    """The total, its variance, the further sums and the number of clusters.

    Clusters' sums are centred, or else no statistic could exceed the number of clusters.
    """
    clusters = Sampling.of(source.panel).clusters
    total, spread, sums = source.reduce(partial(_sums, moments, clusters), label, width)
    if not clusters:
        return total, spread, sums, None
    count = spread.n_clusters
    return total, spread.centred().products() * count / max(count - 1, 1), sums, count


def with_clusters(test: TestResult, n_clusters: int | None, n_moments: int) -> TestResult:
    """A normal or chi-squared test on a centred variance, as a t or as Hotelling's F."""
    if n_clusters is None:
        return test
    if n_clusters <= n_moments + 1:
        notes = [*test.notes, TOO_FEW_CLUSTERS]
        return replace(test, statistic=np.nan, pvalue=np.nan, notes=notes)
    if not test.df:
        return replace(test, pvalue=float(2 * stdtr(n_clusters - 1, -abs(test.statistic))))
    spare = n_clusters - test.df
    statistic = test.statistic * spare / (test.df * (n_clusters - 1))
    pvalue = float(fdtrc(test.df, spare, statistic))
    return replace(test, statistic=statistic, pvalue=pvalue, df_denominator=spare)


def _sums(
    moments: Callable[[Tile], UnitMoments], clusters: Clusters | None, tile: Tile
) -> tuple[Floats, Any, Any]:
    values, rows, sums = moments(tile)
    spread = clusters.sums(tile, rows, values) if clusters else values @ values.T
    return values.sum(axis=1), spread, sums
