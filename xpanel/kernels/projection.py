"""Projecting each unit's series off common columns, on the unit's own rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtrs

from xpanel.arrays import Floats, Ints, Mask

_RANK_TOLERANCE = 1e-9  # for columns of length one
_DIRECT_SUBDIAGONALS = 100  # beyond this many periods the FFT is faster


def independent_columns(columns: Floats, noise: Floats) -> tuple[Floats, list[int]]:
    """An orthonormal basis for a constant and the rows of `columns`, and which rows it needed.

    A row is redundant if what it adds could be the `noise` (a root mean square per row) of itself
    and of the earlier rows that nearly reproduce it.
    """
    n_periods = columns.shape[1]
    basis = np.empty((min(len(columns) + 1, n_periods), n_periods))
    basis[0] = n_periods**-0.5
    triangle = np.zeros((len(basis), len(basis)))
    kept: list[int] = []
    for index, (column, scale) in enumerate(zip(columns, noise, strict=True)):
        rank = len(kept) + 1
        if rank == n_periods or not scale:
            continue
        rest, loadings = column / scale, np.zeros(rank)
        for _ in range(2):  # the second sweep removes the first one's rounding
            step = basis[:rank] @ rest
            rest, loadings = rest - step @ basis[:rank], loadings + step
        weights = dtrtrs(triangle[1:rank, 1:rank], loadings[1:])[0] if kept else np.zeros(0)
        if rest @ rest > n_periods * (1 + weights @ weights):
            triangle[:rank, rank], triangle[rank, rank] = loadings, np.sqrt(rest @ rest)
            basis[rank] = rest / triangle[rank, rank]
            kept.append(index)
    return basis[: len(kept) + 1], kept


class Bases(NamedTuple):
    """Orthonormal columns per unit, or one set for all where the last axis has length one."""

    columns: Floats  # (column, period, unit); a redundant column is zero
    rank: Floats


def unit_bases(columns: Floats, observed: Mask) -> Bases:
    """Orthonormalise `columns` (column, period, unit or 1) on each unit's observed rows.

    Modified Gram-Schmidt across all units at once: it reveals rank, and does not square the
    condition number as the normal equations would.
    """
    bases = columns * observed.astype(np.float64)
    rank = np.zeros(bases.shape[-1])
    for index, column in enumerate(bases):
        length = np.sqrt(np.einsum("tn,tn->n", column, column))
        independent = length > _RANK_TOLERANCE
        column *= independent / np.maximum(length, _RANK_TOLERANCE)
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
        if bases.shape[-1] == 1:
            np.matmul(bases[..., 0], values, out=loading)
            np.subtract(values, np.matmul(bases[..., 0].T, loading, out=rest), out=rest)
            continue
        remaining = values
        for column, weight in zip(bases, loading, strict=True):
            np.einsum("tn,tn->n", column, remaining, out=weight)
            remaining = np.subtract(remaining, column * weight, out=rest)
    return residuals, loadings


def demeaned(series: Sequence[Floats], observed: Mask) -> tuple[Floats, Floats]:
    """Deviations (series, period, unit) from each unit's own means (series, unit).

    Both the series and their deviations are zero where a row is not observed.
    """
    is_full = observed.all()
    lengths = len(observed) if is_full else np.maximum(observed.sum(axis=0, dtype=np.int32), 1)
    means = np.array([np.ones(len(values)) @ values for values in series]) / lengths
    deviations = np.empty((len(series), *series[0].shape))
    for values, mean, rest in zip(series, means, deviations, strict=True):
        np.subtract(values, mean, out=rest)
        if not is_full:
            rest *= observed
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
