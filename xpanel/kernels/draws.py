"""Many bootstrap draws at once: their counts, and their pooled sums off bases of their own."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from xpanel.arrays import AnyArray, Floats, Ints, Mask
from xpanel.kernels import compiled
from xpanel.kernels.moments import cross_products, pair_index
from xpanel.kernels.projection import Picked, Units, demeaned, project, subdiagonal_sums

_LEAST_SHARE = 1e-6  # of a series' variation: a difference of sums this small keeps ten digits
_LOADINGS_AT_ONCE = 150_000  # which stay in the cache


class PooledSums(NamedTuple):
    """Weighted sums over the units that have a degree of freedom left."""

    products: Floats
    weight: float
    degrees_of_freedom: float
    subdiagonals: Floats  # empty unless they were asked for


class Patterns(NamedTuple):
    """The units that have any row, in runs that have the same rows and the same cell."""

    units: Ints
    starts: Ints  # of each run, and then the end of the last
    rows: Mask  # (run, period)
    cells: Ints

    @classmethod
    def of(cls, observed: Mask, cells: Ints) -> "Patterns":
        units = np.flatnonzero(observed.any(axis=0))
        keys = np.vstack([np.packbits(observed.take(units, axis=1), axis=0), cells[units]])
        order = np.lexsort(keys)
        is_new = np.ones(len(units), bool)
        is_new[1:] = np.diff(keys.take(order, axis=1)).any(axis=0)
        units, starts = units[order], np.flatnonzero(is_new)
        rows = np.ascontiguousarray(observed.T[units[starts]])
        return cls(units, np.append(starts, len(units)), rows, cells[units[starts]])


def tallies(picks: AnyArray, totals: Ints, size: int) -> AnyArray:
    """(draw, unit): how often each is picked. The draws have `totals` picks each, in turn.

    A count has a mean of one, so a byte holds it.
    """
    if kernels := compiled.kernels(size):
        return kernels.tallies(picks, totals, size)
    places = picks + np.repeat(size * np.arange(len(totals), dtype=np.uint16), totals)
    return np.bincount(places, minlength=len(totals) * size).reshape(-1, size).astype(np.uint8)


def pooled_sums(
    series: Sequence[Floats],
    observed: Mask,
    cells: Ints,
    tables: Sequence[Floats],
    weights: Floats,
    with_subdiagonals: bool,
) -> list[PooledSums]:
    """Each draw has a row of `weights`, and a table (cell, column, period) that starts with the
    constant. The series are as in `Units`.
    """
    found: list[PooledSums | None] = [None] * len(tables)
    if at_once := _all_at_once(observed, tables):
        deviations, _ = demeaned(series, observed)
        products, patterns = cross_products(deviations), Patterns.of(observed, cells)
        squares = pair_index(len(series)).diagonal()
        variation = weights @ products[squares].T
        shared = at_once(deviations, products, patterns, tables, weights, with_subdiagonals)
        found = [
            sums if (sums.products[squares] >= _LEAST_SHARE * whole).all() else None
            for sums, whole in zip(shared, variation, strict=True)
        ]
    return [
        sums or _of_one_draw(series, observed, Picked(table, cells), own, with_subdiagonals)
        for sums, table, own in zip(found, tables, weights, strict=True)
    ]


def _all_at_once(
    observed: Mask, tables: Sequence[Floats]
) -> Callable[..., list[PooledSums]] | None:
    if kernels := compiled.kernels(observed.shape[1]):
        return kernels.pooled_sums
    rows = observed.any(axis=1)
    is_balanced = (observed == np.outer(rows, observed.any(axis=0))).all()
    serves_all = all(len(table) == 1 and ((table[0, 0] != 0) == rows).all() for table in tables)
    return _on_balanced_rows if is_balanced and serves_all else None


def _on_balanced_rows(
    deviations: Floats,
    products: Floats,
    patterns: Patterns,
    tables: Sequence[Floats],
    weights: Floats,
    with_subdiagonals: bool,
) -> list[PooledSums]:
    """Each draw has one basis for all units, so all loadings are one matrix product."""
    bases, (n_series, n_periods, n_units) = np.concatenate(tables), deviations.shape
    columns, pairs = bases[:, 1:].reshape(-1, n_periods), np.transpose(np.triu_indices(n_series))
    left, roots = weights @ products.T, np.sqrt(weights)[:, np.newaxis]
    step = max(_LOADINGS_AT_ONCE // max(n_series * len(columns), 1), 16)
    for start in range(0, n_units if len(columns) else 0, step):
        own = deviations[..., start : start + step]
        loadings = (columns @ own).reshape(n_series, len(bases), -1, own.shape[-1])
        loadings *= roots[..., start : start + step]
        flat = loadings.reshape(n_series, len(bases), -1)
        left -= np.transpose([np.vecdot(flat[i], flat[j]) for i, j in pairs])
    free = np.count_nonzero(patterns.rows) - np.count_nonzero(bases.any(axis=2), axis=1)
    totals = weights[:, patterns.units].sum(axis=1) * (free > 0)
    by_lag = np.empty((len(bases), 0))
    if with_subdiagonals:
        by_lag = subdiagonal_sums(np.moveaxis(bases, 0, -1)).T
    return [
        PooledSums(own * (spare > 0), total, spare * total, lags * total)
        for own, total, spare, lags in zip(left, totals, free, by_lag, strict=True)
    ]


def _of_one_draw(
    series: Sequence[Floats],
    observed: Mask,
    columns: Picked,
    weights: Floats,
    with_subdiagonals: bool,
) -> PooledSums:
    picked, table = np.flatnonzero(weights), columns.table
    rows = observed.take(picked, axis=1)
    own = Picked(table, columns.cells[picked]) if len(table) > 1 else table[0, ..., np.newaxis]
    is_shared = len(table) == 1 and bool((rows == (table[0, 0, :, np.newaxis] != 0)).all())
    units = Units([v.take(picked, axis=1) for v in series], own, None if is_shared else rows)
    found = project(units, with_subdiagonals=with_subdiagonals)
    free = np.count_nonzero(rows, axis=0) - found.rank
    weights = weights[picked] * (free > 0)
    subdiagonals = np.empty((0, 1)) if found.subdiagonals is None else found.subdiagonals
    by_lag = subdiagonals @ (weights.sum(keepdims=True) if subdiagonals.shape[1] == 1 else weights)
    return PooledSums(found.products @ weights, weights.sum(), free @ weights, by_lag)
