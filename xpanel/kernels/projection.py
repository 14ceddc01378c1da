"""Projecting each unit's series off common columns, on the unit's own rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from xpanel.arrays import Floats, Ints, Mask
from xpanel.kernels import compiled
from xpanel.kernels.moments import cross_products

RANK_TOLERANCE = 1e-9  # for columns of length one
_DIRECT_SUBDIAGONALS = 100  # beyond this many periods the FFT is faster
_COMPILED_SUBDIAGONALS = 1_000


def independent_columns(columns: Floats, active: Mask, noise: Floats) -> tuple[Floats, Floats]:
    """Orthonormal bases for a constant and `columns` (set, column, period), on the active periods.

    A column is redundant, and its row of the basis zero, if what it adds could be the `noise` (a
    root mean square per column) of itself and of the earlier columns that nearly reproduce it.
    Also gives (set, row, column): how each row after the constant combines the columns.
    """
    n_sets, n_columns, n_periods = columns.shape
    lengths, ranks = np.count_nonzero(active, axis=1), np.ones(n_sets, np.int64)
    scales = np.divide(1, noise, out=np.zeros(n_columns), where=noise > 0)
    # Each row carries on with its weights on the scaled columns, which every step then updates.
    rows = np.zeros((n_sets, 1 + n_columns, n_periods + n_columns))
    bases, combinations = rows[..., :n_periods], rows[:, 1:, n_periods:]
    bases[:, 0] = active / np.sqrt(np.maximum(lengths, 1))[:, np.newaxis]
    np.multiply(columns, scales[:, np.newaxis], out=bases[:, 1:], where=active[:, np.newaxis])
    combinations[:] = np.eye(n_columns)
    for index in range(1, 1 + n_columns):
        row, rest, weights = rows[:, index], bases[:, index], combinations[:, index - 1]
        for _ in range(2):  # the second sweep removes the first one's rounding
            loadings = np.einsum("mct,mt->mc", bases[:, :index], rest)
            row -= np.einsum("mc,mct->mt", loadings, rows[:, :index])
        size = np.vecdot(rest, rest)
        is_kept = (size > lengths * np.vecdot(weights, weights)) & (ranks < lengths)
        row /= np.where(is_kept, np.sqrt(size), np.inf)[:, np.newaxis]
        ranks += is_kept
    return bases, combinations * scales


class Bases(NamedTuple):
    """Orthonormal columns per unit, or one set for all where the last axis has length one."""

    columns: Floats  # (column, period, unit); a redundant column is zero
    rank: Floats


@dataclass(frozen=True)
class Picked:
    """Each unit's columns, as its place in a table. As an array it is (column, period, unit)."""

    table: Floats  # (cell, column, period)
    cells: Ints

    def __len__(self) -> int:
        return self.table.shape[1]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return self._dense.copy() if copy else self._dense

    @cached_property
    def _dense(self) -> Floats:
        return np.ascontiguousarray(np.moveaxis(self.table[self.cells], 0, -1))


Columns: TypeAlias = Floats | Picked  # (column, period, unit or 1)


def columns_of(columns: Columns, units: Ints) -> Columns:
    if isinstance(columns, Picked):
        return Picked(columns.table, columns.cells[units])
    return columns if columns.shape[-1] == 1 else columns[..., units]


class Units(NamedTuple):
    """Series to project off columns."""

    series: Sequence[Floats]  # each (period, unit), and zero where a row is not observed
    columns: Columns
    observed: Mask | None  # None if the columns are orthonormal, and serve all units as they are


class Projected(NamedTuple):
    """The last three may be None unless they were asked for."""

    rank: Floats
    products: Floats  # as `cross_products` of the residuals
    loadings: Floats  # (series, column, unit)
    subdiagonals: Floats | None  # as `subdiagonal_sums`
    residuals: Floats | None  # (series, period, unit)
    bases: Floats | None  # as `Bases.columns`


def project(units: Units, with_rows: bool = False, with_subdiagonals: bool = False) -> Projected:
    """Compiled where that is wanted. `with_rows` asks for the residuals and the bases."""
    series, columns, observed = units
    n_periods, n_units = series[0].shape
    if kernels := compiled.kernels(n_units):
        inside = with_subdiagonals and n_periods <= _COMPILED_SUBDIAGONALS
        found = kernels.project(units, with_rows or with_subdiagonals > inside, inside)
    else:
        columns = np.asarray(columns)
        as_given = Bases(columns, np.array([float(len(columns))]))
        bases, rank = as_given if observed is None else unit_bases(columns, observed)
        residuals, loadings = project_out(series, bases)
        found = Projected(rank, cross_products(residuals), loadings, None, residuals, bases)
    if with_subdiagonals and found.subdiagonals is None:
        return found._replace(subdiagonals=subdiagonal_sums(found.bases))
    return found


def unit_bases(columns: Floats, observed: Mask) -> Bases:
    """Orthonormalise `columns` (column, period, unit or 1) on each unit's observed rows.

    Modified Gram-Schmidt across all units at once: it reveals rank, and does not square the
    condition number as the normal equations would.
    """
    bases = columns * observed.astype(np.float64)
    rank = np.zeros(bases.shape[-1])
    for index, column in enumerate(bases):
        length = np.sqrt(np.einsum("tn,tn->n", column, column))
        independent = length > RANK_TOLERANCE
        column *= independent / np.maximum(length, RANK_TOLERANCE)
        rank += independent
        for later in bases[index + 1 :]:
            later -= column * np.einsum("tn,tn->n", column, later)
    return Bases(bases, rank)


def project_out(series: Sequence[Floats], bases: Floats) -> tuple[Floats, Floats]:
    """Residuals (series, period, unit) and loadings (series, column, unit) on orthonormal bases."""
    n_periods, n_units = series[0].shape
    residuals = np.empty((len(series), n_periods, n_units))
    loadings = np.empty((len(series), len(bases), n_units))
    for values, rest, loading in zip(series, residuals, loadings, strict=True):
        if bases.shape[-1] == 1 or not len(bases):
            np.matmul(bases[..., 0], values, out=loading)
            np.subtract(values, np.matmul(bases[..., 0].T, loading, out=rest), out=rest)
            continue
        remaining = values
        for column, weight in zip(bases, loading, strict=True):
            np.einsum("tn,tn->n", column, remaining, out=weight)
            remaining = np.subtract(remaining, column * weight, out=rest)
    return residuals, loadings


def on_columns(bases: Floats, columns: Floats, count: int) -> Callable[[Floats], Floats]:
    """From loadings (k, column, unit) on `bases` to the coefficients on the last `count` of the
    `columns` that they were made from. A redundant column gets zero.
    """
    triangle = np.einsum("atn,btn->abn", bases[len(bases) - count :], columns[len(bases) - count :])

    def coefficients(loadings: Floats) -> Floats:
        shape = (len(loadings), count, max(loadings.shape[-1], triangle.shape[-1]))
        solved = np.broadcast_to(loadings[:, len(bases) - count :], shape).copy()
        for index in reversed(range(count)):
            solved[:, index] /= np.where(triangle[index, index] > 0, triangle[index, index], np.inf)
            solved[:, :index] -= triangle[:index, index] * solved[:, index, np.newaxis]
        return solved

    return coefficients


def demeaned(series: Sequence[Floats], rows: Mask | Floats) -> tuple[Floats, Floats]:
    """Deviations (series, period, unit) from each unit's own means (series, unit).

    `rows` says which are observed, or gives their weights: the deviations are then times those.
    Both the series and their deviations are zero where a row is not observed.
    """
    is_weighted = rows.dtype != bool
    is_full = not is_weighted and rows.all()
    lengths = len(rows) if is_full else rows.sum(axis=0, dtype=None if is_weighted else np.int32)
    sums = [np.ones(len(rows)) @ (values * rows if is_weighted else values) for values in series]
    means = np.array(sums) / np.where(lengths > 0, lengths, 1)
    deviations = np.empty((len(series), *series[0].shape))
    for values, mean, rest in zip(series, means, deviations, strict=True):
        np.subtract(values, mean, out=rest)
        if not is_full:
            rest *= rows
    return deviations, means


def subdiagonal_sums(bases: Floats) -> Floats:
    """Per unit, the sum of each subdiagonal of the projection matrix: (lag - 1, unit)."""
    n_periods = bases.shape[1]
    if n_periods > _DIRECT_SUBDIAGONALS:
        power = sum(np.abs(np.fft.rfft(column, 2 * n_periods, axis=0)) ** 2 for column in bases)
        return np.fft.irfft(power, axis=0)[1:n_periods]
    sums = np.empty((n_periods - 1, bases.shape[-1]))
    for lag, row in enumerate(sums, start=1):
        np.einsum("ctn,ctn->n", bases[:, lag:], bases[:, :-lag], out=row)
    return sums


def earlier_means(values: Floats, observed: Mask) -> Floats:
    """In each period, the mean of the unit's observed values before it."""
    values, observed = np.broadcast_arrays(values, observed)
    # Counted from the first value, so that the mean of a constant is exactly that constant.
    first = np.take_along_axis(values, observed.argmax(axis=0)[np.newaxis], axis=0)
    changes = (values - first) * observed
    earlier: Ints = np.cumsum(observed, axis=0) - observed
    return first + (np.cumsum(changes, axis=0) - changes) / np.maximum(earlier, 1)


def earlier_means_back(values: Floats, observed: Mask) -> Floats:
    """The transpose of `earlier_means`, for (k, period, unit) that are zero in each first row."""
    shares = values / np.maximum(np.cumsum(observed, axis=0) - observed, 1)
    return (np.cumsum(shares[:, ::-1], axis=1)[:, ::-1] - shares) * observed
