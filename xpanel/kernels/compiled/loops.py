"""The kernels themselves. They take LANES units at a time, whose rows stay in the first cache.

Work arrays are (row, lane). A list of `rows` holds the address of each row of some (row, unit)
arrays, so that one compilation serves any number of series, wherever they lie.
"""

# mypy: ignore-errors

from numba import boolean, float64, int64, uint8, uint16

from xpanel.kernels.compiled import LANES, TURNED
from xpanel.kernels.compiled.building import array, inlined, kernel
from xpanel.kernels.compiled.lanes import (
    each,
    get,
    if_above,
    order,
    put,
    read,
    read_flags,
    read_turned,
    root,
    write,
)
from xpanel.kernels.projection import RANK_TOLERANCE

_ROWS, _WORK = array(int64, 1), array(float64, 2, out=True)
_TABLE = array(float64, 2)
_UNITS = (int64, _ROWS, _ROWS, array(float64, 3, "A"), array(int64, 1), *[_WORK] * 5)


@inlined
def _dot(left, i, right, j, length):
    total = each(0.0)
    for t in range(length):
        total = total + get(left, i + t) * get(right, j + t)
    return total


@inlined
def _subtract(target, i, times, source, j, length):
    for t in range(length):
        put(target, i + t, get(target, i + t) - times * get(source, j + t))


@inlined
def _scale(target, i, times, length):
    for t in range(length):
        put(target, i + t, get(target, i + t) * times)


@inlined
def _order_row(table, row):
    start = int64(table.ctypes.data) + row * table.strides[0]
    for offset in range(0, table.strides[0], 64):
        order(start + offset)


@inlined
def _make_bases(first, observed, table, cells, mask, bases, triangle):
    """As `unit_bases`. Without `observed`, the table's one basis serves as it is."""
    _, n_columns, n_periods = table.shape
    for t in range(n_periods):
        put(mask, t, read_flags(observed[t] + first) if len(observed) else each(1.0))
    for lane in range(LANES if len(cells) else 0):
        cell = cells[first + lane]
        _order_row(table, cells[min(first + lane + LANES, len(cells) - 1)])
        for c in range(n_columns):
            for t in range(n_periods):
                bases[c * n_periods + t, lane] = table[cell, c, t]
    for c in range(n_columns):
        for t in range(n_periods):
            column = get(bases, c * n_periods + t) if len(cells) else each(table[0, c, t])
            put(bases, c * n_periods + t, column * get(mask, t))
    return _orthonormalise(bases, n_columns, n_periods, triangle)


@inlined
def _orthonormalise(bases, n_columns, n_periods, triangle):
    """Gives the rank. The triangle's diagonal is inverted, or zero."""
    rank, one, least = each(0.0), each(1.0), each(RANK_TOLERANCE)
    for c in range(n_columns):
        own = c * n_periods
        length = root(_dot(bases, own, bases, own, n_periods))
        inverse = if_above(length, least, one / length)
        rank = rank + if_above(length, least, one)
        put(triangle, c * n_columns + c, inverse)
        _scale(bases, own, inverse, n_periods)
        for later in range(c + 1, n_columns):
            loading = _dot(bases, own, bases, later * n_periods, n_periods)
            put(triangle, c * n_columns + later, loading)
            _subtract(bases, later * n_periods, loading, bases, own, n_periods)
    return rank


@inlined
def _project(rest, n_series, n_periods, bases, loadings):
    n_columns = len(bases) // n_periods
    for c in range(n_columns):
        for s in range(n_series):
            loading = _dot(bases, c * n_periods, rest, s * n_periods, n_periods)
            put(loadings, s * n_columns + c, loading)
            _subtract(rest, s * n_periods, loading, bases, c * n_periods, n_periods)


@inlined
def _store(out, row, first, value):
    write(int64(out.ctypes.data) + 8 * (row * out.shape[1] + first), value)


@inlined
def _copy(work, out, first):
    for row in range(len(out)):
        _store(out, row, first, get(work, row))


@inlined
def _subdiagonal_sums(bases, n_periods, out, first):
    """Two lags at a time, which halves the loads."""
    for lag in range(1, len(out) + 1, 2):
        near, far = each(0.0), each(0.0)
        for own in range(0, len(bases), n_periods):
            earlier = each(0.0)
            for t in range(own, own + n_periods - lag):
                later = get(bases, t + lag)
                far = far + later * earlier
                earlier = get(bases, t)
                near = near + later * earlier
        _store(out, lag - 1, first, near)
        if lag < len(out):
            _store(out, lag, first, far)


@kernel(*_UNITS, *[_WORK] * 6)
def project(
    n_units, series, observed, table, cells, mask, bases, triangle, rest, loadings,
    to_rank, to_products, to_loadings, to_subdiagonals, to_residuals, to_bases,
):  # fmt: skip
    n_periods = table.shape[2]
    n_series, rank = len(series) // n_periods, each(0.0)
    for start in range(0, n_units, LANES):
        first = min(start, n_units - LANES)  # the last lanes overlap those before
        if len(observed) or not start:
            rank = _make_bases(first, observed, table, cells, mask, bases, triangle)
        for row in range(len(series)):
            put(rest, row, read(series[row] + 8 * first))
        _project(rest, n_series, n_periods, bases, loadings)
        _store(to_rank, 0, first, rank)
        pair = 0
        for i in range(n_series):
            for j in range(i, n_series):
                product = _dot(rest, i * n_periods, rest, j * n_periods, n_periods)
                _store(to_products, pair, first, product)
                pair += 1
        _subdiagonal_sums(bases, n_periods, to_subdiagonals, first)
        _copy(loadings, to_loadings, first)
        _copy(rest, to_residuals, first)
        _copy(bases, to_bases, first)


@inlined
def _on_columns(values, offset, length, triangle, n_columns, count):
    """As `on_columns`, in place, for `count` runs of rows that go with the last columns."""
    skipped = n_columns - count
    for c in range(count - 1, -1, -1):
        own = offset + c * length
        _scale(values, own, get(triangle, (skipped + c) * (n_columns + 1)), length)
        for b in range(c):
            times = get(triangle, (skipped + b) * n_columns + skipped + c)
            _subtract(values, offset + b * length, times, values, own, length)


@inlined
def _combine(target, offset, weights, k, source, length):
    for t in range(length):
        total = each(0.0)
        for s in range(weights.shape[1]):
            total = total + each(weights[k, s]) * get(source, s * length + t)
        put(target, offset + t, total)


@inlined
def _smooth(target, i, source, j, mask, decay):
    """Each period gets the sum of the others, times `decay` for each period that lies between."""
    n_periods, past, future = len(mask), each(0.0), each(0.0)
    for t in range(n_periods):
        put(target, i + t, past)
        past = get(source, j + t) + decay * past
    for t in range(n_periods - 1, -1, -1):
        put(target, i + t, (get(target, i + t) + future) * get(mask, t))
        future = get(source, j + t) + decay * future


@kernel(*_UNITS, int64, array(float64, 2), array(float64, 1), float64, *[_WORK] * 5, boolean)
def add_slopes(
    n_units, series, observed, table, cells, mask, bases, triangle, rest, loadings,
    weights, mixes, effects, decay, mixed, on, moved, sums, out, has_effects,
):  # fmt: skip
    """`mixes` ends with the combination that each of the others is multiplied by."""
    _, n_columns, n_periods = table.shape
    n_series, last, count = mixes.shape[1], len(effects), len(moved) // n_periods
    skipped = n_columns - count
    for start in range(0, n_units, LANES):
        first = min(start, n_units - LANES)
        if len(observed) or not start:
            _make_bases(first, observed, table, cells, mask, bases, triangle)
            if has_effects:
                for c in range(count):
                    own = (skipped + c) * n_periods
                    _smooth(moved, c * n_periods, bases, own, mask, each(decay))
                _project(moved, count, n_periods, bases, loadings)
                _on_columns(moved, 0, n_periods, triangle, n_columns, count)
        for row in range(len(series)):
            put(rest, row, read(series[row] + 8 * first))
        _project(rest, n_series, n_periods, bases, loadings)
        for k in range(last + 1):
            _combine(mixed, k * n_periods, mixes, k, rest, n_periods)
            _combine(on, k * n_columns, mixes, k, loadings, n_columns)
            _on_columns(on, k * n_columns + skipped, 1, triangle, n_columns, count)
        for lane in range(LANES if len(cells) else 0):
            _order_row(out, cells[first + lane])
        weight = read(weights + 8 * first)
        for k in range(last):
            effect = weight * each(effects[k])
            for c in range(count):
                own = weight * get(on, k * n_columns + skipped + c)
                other = weight * get(on, last * n_columns + skipped + c)
                for t in range(n_periods):
                    row = (k * count + c) * n_periods + t
                    total = get(sums, row) + effect * get(moved, c * n_periods + t)
                    total = total - other * get(mixed, k * n_periods + t)
                    put(sums, row, total - own * get(mixed, last * n_periods + t))
        if len(cells) or start + 2 * LANES > n_units:
            for lane in range(start - first, LANES):  # the others have been counted
                cell = cells[first + lane] if len(cells) else 0
                for row in range(len(sums)):
                    out[cell, row] += sums[row, lane]
            for row in range(len(sums)):
                put(sums, row, each(0.0))


@kernel(int64, _ROWS, _ROWS, array(float64, 3, out=True))
def mask(n_units, series, observed, out):
    n_periods, zero = len(observed), each(0.0)
    for t in range(n_periods):
        for s in range(len(out)):
            for start in range(0, n_units, LANES):
                first = min(start, n_units - LANES)
                values = read(series[s * n_periods + t] + 8 * first)
                _store(out[s], t, first, if_above(read_flags(observed[t] + first), zero, values))


@kernel(_TABLE, _WORK, _WORK)
def transpose(source, out, doubts):
    """The doubts are NaN unless all is finite, and positive if anything may be infinite."""
    n_units, n_periods = source.shape
    zero, largest, any_kind, infinite = each(0.0), each(1e300), each(0.0), each(0.0)
    for start in range(0, n_units, LANES):
        first = min(start, n_units - LANES)
        for step in range(0, n_periods, TURNED):
            t = min(step, n_periods - TURNED)
            address = int64(source.ctypes.data) + 8 * (first * n_periods + t)
            for values in read_turned(address, 8 * n_periods):
                _store(out, t, first, values)
                any_kind = any_kind + values * zero
                infinite = infinite + if_above(values * values, largest, each(1.0))
                t += 1
    put(doubts, 0, any_kind)
    put(doubts, 1, infinite)


@inlined
def _add(work, row, value):
    put(work, row, get(work, row) + value)


@kernel(int64, _ROWS, _ROWS, _ROWS, _TABLE, _WORK)
def turnover_moments(n_units, series, observed, weights, uncounted, out):
    """`uncounted` has ones for the lanes of the last step that overlap no earlier one.

    The moments of the weight alone are summed for the first series only, and without weights
    the last two are left out.
    """
    n_periods = len(observed)
    n_series, n_places = len(series) // n_periods, 2 * (n_periods - 1)
    for place in range(n_places):
        leaves, earlier = divmod(place, n_periods - 1)
        t, other = earlier + 1 - leaves, earlier + leaves
        for start in range(0, n_units, LANES):
            first = min(start, n_units - LANES)
            w = read_flags(observed[t] + first)
            w = w - w * read_flags(observed[other] + first)
            if first < start:
                w = w * get(uncounted, 0)
            if len(weights):
                w = w * read(weights[t] + 8 * first)
                _add(out, 5 * n_series * place + 3, w * w)
            _add(out, 5 * n_series * place, w)
            for s in range(n_series):
                row, wv = (
                    5 * (n_series * place + s),
                    w * read(series[s * n_periods + t] + 8 * first),
                )
                _add(out, row + 1, wv)
                _add(out, row + 2, wv * wv)
                if len(weights):
                    _add(out, row + 4, w * wv)


@inlined
def _load(series, bases, loadings):
    """One unit on each lane's columns after the first. Three sums at once hide their latency."""
    n_series, n_periods = series.shape
    n_columns = len(bases) // n_periods
    for s0 in range(0, n_series, 3):
        s1, s2 = min(s0 + 1, n_series - 1), min(s0 + 2, n_series - 1)
        for c in range(1, n_columns):
            first = second = third = each(0.0)
            for t in range(n_periods):
                column = get(bases, c * n_periods + t)
                first = first + each(series[s0, t]) * column
                second = second + each(series[s1, t]) * column
                third = third + each(series[s2, t]) * column
            put(loadings, s0 * n_columns + c, first)
            put(loadings, s1 * n_columns + c, second)
            put(loadings, s2 * n_columns + c, third)


@kernel(array(uint16, 1), _ROWS, array(uint8, 2, out=True))
def tally(picks, totals, out):
    first = 0
    for row in range(len(totals)):
        for pick in picks[first : first + totals[row]]:
            out[row, pick] += 1
        first += totals[row]


@kernel(array(float64, 3), _TABLE, *[_ROWS] * 3, array(boolean, 2), _TABLE, _TABLE, *[_WORK] * 6)
def pooled_sums(
    series, products, units, starts, cells, rows, tables, weights,
    bases, triangle, loadings, of_run, subdiagonals, out,
):  # fmt: skip
    """The lanes are draws. The series have no mean, so they need no loading on the constant."""
    n_periods = series.shape[2]
    n_columns, n_pairs = len(bases) // n_periods, products.shape[1]
    for run in range(len(cells)):
        n_rows = 0.0
        for t in range(n_periods):
            n_rows += rows[run, t]
            for row in range(t, len(bases), n_periods):
                column = get(tables, cells[run] * len(bases) + row)
                put(bases, row, column * each(float64(rows[run, t])))
        free = each(n_rows) - _orthonormalise(bases, n_columns, n_periods, triangle)
        for row in range(n_pairs + 1):
            put(of_run, row, each(0.0))
        for place in range(starts[run], starts[run + 1]):
            for lane in range(len(weights)):
                of_run[n_pairs + 1, lane] = weights[lane, units[place]]
            _load(series[place], bases, loadings)
            weight, pair = get(of_run, n_pairs + 1), 0
            for i in range(1, len(loadings) + 1, n_columns):
                for j in range(i, len(loadings) + 1, n_columns):
                    explained = _dot(loadings, i, loadings, j, n_columns - 1)
                    _add(of_run, pair, weight * (each(products[place, pair]) - explained))
                    pair += 1
            _add(of_run, n_pairs, weight)
        for row in range(n_pairs + 1):
            _add(out, row, if_above(free, each(0.0), get(of_run, row)))
        weight = if_above(free, each(0.0), get(of_run, n_pairs))
        _add(out, n_pairs + 1, weight * free)
        _subdiagonal_sums(bases, n_periods, subdiagonals, 0)
        for lag in range(len(subdiagonals)):
            _add(out, n_pairs + 2 + lag, weight * get(subdiagonals, lag))
