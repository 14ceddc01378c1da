"""Computing an expression on a tile, once, with a note of the cells in which that failed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from xpanel.arrays import AnyArray, Floats, Mask
from xpanel.data.labels import MISSING, Labels, factorize, plain
from xpanel.data.tile import IF_INFINITE, Tile
from xpanel.errors import FormulaError
from xpanel.model.expressions import (
    COMPARISONS,
    Date,
    Expression,
    Number,
    OneOf,
    Operation,
    Variable,
    leaves,
    shifted,
)

_NOT_FINITE = {
    "log": "takes the log of zero or less",
    "log1p": "takes the log of zero or less",
    "sqrt": "takes the root of a negative number",
    "/": "divides by zero",
}
_LEAVE_OUT = 'Change the term, or leave those rows out with a condition such as where="x > 0".'
_COMPARE = "A condition is a 0/1 variable, or a comparison such as x > 0."


@dataclass(frozen=True)
class Fault:
    """One way in which a series can fail. Every tile lists the same, so that counts add up."""

    message: tuple[str, str, str]  # subject, problem and advice
    culprits: Floats  # the values to show as an example
    spoilt: Mask | None  # the rows that have no value for this reason, if any
    lag: int = 0  # how long before such a row its culprit is

    def later(self, lag: int) -> "Fault":
        spoilt = None if self.spoilt is None else lagged(self.spoilt, lag, False)
        return replace(self, spoilt=spoilt, lag=self.lag + lag)

    def within(self, rows: Mask) -> "Fault":
        return self if self.spoilt is None else replace(self, spoilt=self.spoilt & rows)


class Series(NamedTuple):
    values: Floats  # (period, unit), NaN where missing or spoilt
    faults: tuple[Fault, ...] = ()
    is_finite: bool = False  # known to have a value in every cell


def computed(expression: Expression, tile: Tile) -> tuple[Series, int]:
    """A series from the tile's cache, and the lag at which it gives the expression."""
    lags = [leaf.lag for leaf in leaves(expression)] or [0]
    # Only a shift that all leaves share: `d | lead(d)` can be true in the last period.
    lag = min(max(0, min(lags)), max(lags))
    series = shifted(expression, -lag) if lag else expression
    if series not in tile.cache:
        tile.cache[series] = _compute(series, tile)
    return tile.cache[series], lag


def labels_of(series: Expression, tile: Tile) -> tuple[Labels, tuple[Fault, ...]]:
    """A series taken as labels. Infinity is none, since it may mark a lost chunk."""
    if (key := ("labels", series)) not in tile.cache:
        tile.cache[key] = _labels(series, tile)
    return cast(tuple[Labels, tuple[Fault, ...]], tile.cache[key])


def _labels(series: Expression, tile: Tile) -> tuple[Labels, tuple[Fault, ...]]:
    if not isinstance(series, Variable):
        values, faults, _ = _operand(series, tile)
        return Labels(*factorize(values)), faults
    labels, faults = tile.labels(series.name), ()
    codes = np.broadcast_to(labels.codes, (tile.n_periods, tile.n_units))
    codes = lagged(codes, series.lag, MISSING) if series.lag else labels.codes
    if tile.raw[series.name].dtype.kind == "f":
        values, faults, _ = _operand(series, tile)
        if faults[0].spoilt is not None:
            codes = np.where(np.isnan(values), MISSING, codes)
    return Labels(codes, labels.distinct), faults


def lagged(values: AnyArray, lag: int, missing: object, rows: slice = slice(None)) -> AnyArray:
    """Some rows of an array that is moved down by `lag`, or up by a lead."""
    first, last, _ = rows.indices(len(values))
    start, stop = first - lag, max(first, last) - lag
    if start >= 0 and stop <= len(values):
        return values[start:stop]
    padded = np.full((stop - start, values.shape[1]), missing, dtype=values.dtype)
    inside = values[max(start, 0) : max(stop, 0)]
    padded[max(-start, 0) :][: len(inside)] = inside
    return padded


def refuse_needed(faults: Sequence[Fault], lag: int, tile: Tile) -> None:
    """Raise for the bad cells that the tile's kept rows need, when they take a series at `lag`."""
    cells: dict[tuple[str, str, str], Any] = {fault.message: np.False_ for fault in faults}
    for fault in faults:
        if fault.spoilt is not None:
            rows = lagged(fault.spoilt, lag, False)
            needed = rows if tile.kept is None else rows & tile.kept
            cells[fault.message] = cells[fault.message] | lagged(needed, -lag - fault.lag, False)
    for message, culprits in {fault.message: fault.culprits for fault in faults}.items():
        tile.refuse(cells[message], culprits, *message)


def _compute(expression: Expression, tile: Tile) -> Series:
    shape = (tile.n_periods, tile.n_units)
    match expression:
        case Number(value):
            return Series(np.broadcast_to(float(value), shape))
        case Variable(name):
            values, is_finite, has_no_infinity = tile.scanned(name)
            message = (repr(name), "is infinite", IF_INFINITE)
            if has_no_infinity:
                return Series(values, (Fault(message, values, None),), is_finite)
            return _without(np.isinf(values), Series(values), message, values)
        case Operation("in", (series, OneOf(wanted))):
            labels, faults = labels_of(series, tile)
            found = np.array([*(plain(label) in wanted for label in labels.distinct), np.nan])
            return Series(np.broadcast_to(found[labels.codes], shape), faults)
        case Operation(sign, operands) if sign in COMPARISONS:
            return _compare(sign, operands, tile)
        case Operation():
            return _apply(expression, tile)
    raise FormulaError(
        f"{expression} is text. Compare a variable with it, as in v == {expression}."
    )


def _operand(expression: Expression, tile: Tile) -> Series:
    (values, faults, _), lag = computed(expression, tile)
    return Series(lagged(values, lag, np.nan), tuple(fault.later(lag) for fault in faults))


def _without(bad: Mask, series: Series, message: tuple[str, str, str], culprits: Floats) -> Series:
    fault = Fault(message, culprits, bad if bad.any() else None)
    values = series.values if fault.spoilt is None else np.where(bad, np.nan, series.values)
    return Series(values, (*series.faults, fault))


def _apply(operation: Operation, tile: Tile) -> Series:
    operands = [_operand(operand, tile) for operand in operation.operands]
    first, last = operands[0].values, operands[-1].values
    faults = tuple(fault for operand in operands for fault in operand.faults)
    if operation.name == "~":
        return Series(1 - first, faults)
    if operation.name in ("&", "|"):
        decisive = float(operation.name == "|")
        is_settled = (first == decisive) | (last == decisive)
        values = np.where(is_settled, decisive, first * last)
        return Series(values, tuple(fault.within(~is_settled) for fault in faults))
    missing = np.isnan(first) | np.isnan(last)
    if operation.name == "bool":
        message = (repr(str(operation)), "is neither 0 nor 1", _COMPARE)
        bad = (first != 0) & (first != 1) & ~missing
        return _without(bad, Series(first, faults), message, first)
    with np.errstate(all="ignore"):
        values = operation.function(*(operand.values for operand in operands))
    if operation.name == "**":
        values[missing] = np.nan  # NaN ** 0 would be 1
    message = (str(operation), _NOT_FINITE.get(operation.name, "has no finite value"), _LEAVE_OUT)
    culprits = last if operation.name == "/" else first
    return _without(~(np.isfinite(values) | missing), Series(values, faults), message, culprits)


def _compare(sign: str, operands: Sequence[Expression], tile: Tile) -> Series:
    left, right = operands
    first, first_missing, first_faults = _comparable(left, right, tile)
    last, last_missing, last_faults = _comparable(right, left, tile)
    values = np.where(first_missing | last_missing, np.nan, COMPARISONS[sign](first, last))
    shape = (tile.n_periods, tile.n_units)
    return Series(np.broadcast_to(values, shape), (*first_faults, *last_faults))


def _comparable(
    side: Expression, other: Expression, tile: Tile
) -> tuple[Any, Any, tuple[Fault, ...]]:
    """One side of a comparison in the type that it is stored in, where it is missing, and why."""
    if isinstance(side, Date):
        return side.value, False, ()
    if isinstance(side, Number):
        stored: np.dtype[Any] = np.dtype(float)
        if isinstance(other, Variable):
            stored = tile.raw[other.name].dtype
        if stored.kind == "f" and abs(side.value) <= float(np.finfo(stored).max):
            return stored.type(side.value), False, ()  # so that 0.1 equals the float32 0.1
        is_whole = stored.kind in "iu" and side.value % 1 == 0 and abs(side.value) < 2**64
        return (int(side.value) if is_whole else float(side.value)), False, ()
    if isinstance(side, Variable) and (exact := _exact(side.name, tile)) is not None:
        cells, missing = exact
        return lagged(cells, side.lag, cells.flat[0]), lagged(missing, side.lag, True), ()
    values, faults, _ = _operand(side, tile)
    return values, np.isnan(values), faults


def _exact(name: str, tile: Tile) -> tuple[AnyArray, Mask] | None:
    """Large integers and dates as they are stored, and text by its keys."""
    stored = tile.raw[name].T
    if stored.dtype.kind in "iuM":
        missing = tile.on_calendar(np.isnan(stored), True)
        return tile.on_calendar(stored, stored.flat[0]), missing
    if stored.dtype.kind in "bf":
        return None
    labels = tile.labels(name)
    if not all(isinstance(label, str) for label in labels.distinct):
        return None
    codes = np.broadcast_to(labels.codes, (tile.n_periods, tile.n_units))
    return np.append(labels.keys, np.uint64(0))[codes], codes < 0
