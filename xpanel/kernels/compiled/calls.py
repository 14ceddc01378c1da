"""The compiled kernels as functions of arrays. Shapes are checked here, since they check none."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xpanel.arrays import AnyArray, Floats, Ints, Mask
from xpanel.kernels.compiled import LANES, TURNED, loops
from xpanel.kernels.draws import Patterns, PooledSums
from xpanel.kernels.layout import Scanned
from xpanel.kernels.moments import n_pairs
from xpanel.kernels.projection import Picked, Projected, Units
from xpanel.kernels.turnover import N_MOMENTS

_NONE = np.empty(0, np.int64)


def scanned(stored: Floats) -> Scanned:
    assert stored.flags.c_contiguous and len(stored) >= LANES and stored.shape[1] >= TURNED
    out, (doubts,) = np.empty(stored.shape[::-1]), _work(2)
    loops.transpose(stored, out, doubts)
    return Scanned(out, not doubts[0].any(), not doubts[1].any())


def masked(series: Sequence[Floats], observed: Mask) -> list[Floats]:
    shape = np.broadcast_shapes(observed.shape, *(values.shape for values in series))
    assert shape[1] >= LANES
    series = [_by_row(values, shape, np.float64) for values in series]
    observed, out = _by_row(observed, shape, np.bool_), np.empty((len(series), *shape))
    loops.mask(shape[1], _rows(series), _rows([observed]), out)
    return list(out)


def project(units: Units, with_rows: bool, with_subdiagonals: bool) -> Projected:
    arguments, _alive = _arguments(units)
    (n_periods, n_units), n_series = units.series[0].shape, len(units.series)
    n_columns, is_shared = len(units.columns), units.observed is None
    with_bases = with_rows and not is_shared
    shapes = [
        (),
        (n_pairs(n_series),),
        (n_series, n_columns),
        ((n_periods - 1) * with_subdiagonals,),
        (n_series * with_rows, n_periods),
        (n_columns * with_bases, n_periods),
    ]
    outputs = [np.empty((*shape, n_units)) for shape in shapes]
    loops.project(*arguments, *(out.reshape(-1, n_units) for out in outputs))
    rank, products, loadings, subdiagonals, residuals, bases = outputs
    return Projected(
        rank[:1] if is_shared else rank,
        products,
        loadings,
        subdiagonals if with_subdiagonals else None,
        residuals if with_rows else None,
        bases if with_bases else np.asarray(units.columns) if is_shared else None,
    )


def add_slopes(
    units: Units, weights: Floats, mixes: Floats, effects: Floats, decay: float, out: Floats
) -> None:
    """As `SharedEquations` has them, into `out`: (cell, k, column, period)."""
    arguments, _alive = _arguments(units)
    weights = np.ascontiguousarray(weights, np.float64)
    n_cells, k, count, n_periods = out.shape
    n_columns, table = len(units.columns), arguments[3]
    assert weights.shape == units.series[0].shape[1:] and mixes.shape == (k + 1, len(units.series))
    assert (n_cells, n_periods) == table.shape[::2] and count <= n_columns and len(effects) == k
    assert out.flags.c_contiguous
    sizes = ((k + 1) * n_periods, (k + 1) * n_columns, count * n_periods, k * count * n_periods)
    loops.add_slopes(
        *arguments,
        weights.ctypes.data,
        *map(np.ascontiguousarray, (mixes, effects)),
        decay,
        *_work(*sizes),
        out.reshape(n_cells, -1),
        bool(effects.any()),
    )


def tallies(picks: AnyArray, totals: Ints, size: int) -> AnyArray:
    assert picks.max(initial=0) < size
    out = np.zeros((len(totals), size), np.uint8)
    loops.tally(picks, np.ascontiguousarray(totals, np.int64), out)
    return out


def turnover_moments(series: Sequence[Floats], observed: Mask, weights: Floats | None) -> Floats:
    shape = n_rows, n_units = observed.shape
    assert n_units >= LANES and series
    arrays = [
        [_by_row(values, shape, np.float64) for values in series],
        [_by_row(observed, shape, np.bool_)],
        [] if weights is None else [_by_row(np.broadcast_to(weights, shape), shape, np.float64)],
    ]
    uncounted, out = _work(1, len(series) * N_MOMENTS * 2 * (n_rows - 1))
    uncounted[0, -n_units % LANES :] = 1
    loops.turnover_moments(n_units, *map(_rows, arrays), uncounted, out)
    sums = np.moveaxis(
        out.sum(axis=1).reshape(2, n_rows - 1, len(series), N_MOMENTS), (2, 3), (0, 1)
    )
    sums[:, ::3] = sums[:1, ::3]
    if weights is None:
        sums[:, 3:] = sums[:, :2]
    return sums[:, :, np.newaxis]


def pooled_sums(
    deviations: Floats,
    products: Floats,
    patterns: Patterns,
    tables: Sequence[Floats],
    weights: Floats,
    with_subdiagonals: bool,
) -> list[PooledSums]:
    """`deviations` are the series less each unit's means, and `products` are theirs."""
    (n_series, n_periods, n_units), (n_cells, n_columns, _) = deviations.shape, tables[0].shape
    units, starts, rows, cells = patterns
    assert weights.shape == (len(tables), n_units) and rows.shape[1] == n_periods
    assert all(table.shape == (n_cells, n_columns, n_periods) for table in tables)
    assert not len(cells) or (cells.min() >= 0 and cells.max() < n_cells)
    by_unit = [np.ascontiguousarray(np.moveaxis(a, -1, 0)[units]) for a in (deviations, products)]
    n_products, n_lags, found = len(products), (n_periods - 1) * with_subdiagonals, []
    for first in range(0, len(tables), LANES):
        own = np.ascontiguousarray(weights[first : first + LANES], np.float64)
        sizes = (n_columns * n_periods, n_columns**2, n_series * n_columns, n_products + 2, n_lags)
        side_by_side, *work, out = _work(tables[0].size, *sizes, n_products + 2 + n_lags)
        side_by_side.T[: len(own)] = [table.ravel() for table in tables[first : first + LANES]]
        loops.pooled_sums(*by_unit, units, starts, cells, rows, side_by_side, own, *work, out)
        found += [
            PooledSums(
                sums[:n_products], sums[n_products], sums[n_products + 1], sums[n_products + 2 :]
            )
            for sums in out.T[: len(own)]
        ]
    return found


def _arguments(units: Units) -> tuple[tuple[Any, ...], list[AnyArray]]:
    """What the kernels begin with, and the arrays that must outlive their addresses."""
    shape = n_periods, n_units = units.series[0].shape
    series = [_by_row(values, shape, np.float64) for values in units.series]
    observed = [] if units.observed is None else [_by_row(units.observed, shape, np.bool_)]
    if isinstance(units.columns, Picked):
        table, cells = units.columns.table, np.ascontiguousarray(units.columns.cells, np.int64)
    else:
        table = units.columns.transpose(2, 0, 1)
        cells = np.arange(n_units) if len(table) > 1 else _NONE
    assert n_units >= LANES and table.shape[2] == n_periods and len(cells) in (0, n_units)
    assert not len(cells) or (observed and cells.min() >= 0 and cells.max() < len(table))
    n_series, n_columns = len(series), table.shape[1]
    work = _work(
        n_periods,
        n_columns * n_periods,
        n_columns**2,
        n_series * n_periods,
        max(n_series, n_columns) * n_columns,
    )
    return (n_units, _rows(series), _rows(observed), table, cells, *work), [*series, *observed]


def _by_row(values: AnyArray, shape: tuple[int, ...], dtype: type) -> AnyArray:
    if values.shape == shape and values.dtype == dtype and values.strides[1] == values.itemsize:
        return values
    return np.ascontiguousarray(np.broadcast_to(values, shape), dtype)


def _rows(arrays: Sequence[AnyArray]) -> Ints:
    rows: list[int] = []
    for array in arrays:
        first, step = array.__array_interface__["data"][0], array.strides[0]
        rows += range(first, first + step * len(array), step) if step else [first] * len(array)
    return np.array(rows, np.int64)


def _work(*n_rows: int) -> list[Floats]:
    """Arrays of zeros, (row, lane), whose rows start where the lines of the cache do."""
    memory = np.zeros((sum(n_rows) + 1) * LANES)
    rest = memory[-memory.ctypes.data % 64 // 8 :][: sum(n_rows) * LANES].reshape(-1, LANES)
    arrays = []
    for size in n_rows:
        arrays.append(rest[:size])
        rest = rest[size:]
    return arrays
