"""Evaluating expressions on a tile, and finding the rows that have every term."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.tile import Tile
from xpanel.model.expressions import Expression, Number, Operation, Variable, split_lag

_NOT_FINITE = {
    "log": "takes the log of zero or less",
    "sqrt": "takes the root of a negative number",
    "/": "divides by zero",
}


class Sample(NamedTuple):
    """Series on the same rows, each (period, unit), and zero wherever any of them is missing."""

    series: list[Floats]
    observed: Mask

    def where(self, keep: Mask) -> "Sample":
        return masked(self.series, self.observed & keep)


def masked(series: Sequence[Floats], observed: Mask) -> Sample:
    if observed.all():
        return Sample(list(series), observed)
    # Clearing the bits also clears NaN, and unlike np.where it does not branch.
    bits = np.negative(observed, dtype=np.int64)
    return Sample([(values.view(np.int64) & bits).view(np.float64) for values in series], observed)


class Evaluator:
    """The values of expressions on one tile. Each underlying series is computed once."""

    def __init__(self, tile: Tile) -> None:
        self._tile = tile
        self._known: dict[Expression, Floats] = {}

    def sample(self, expressions: Sequence[Expression], rows: slice = slice(None)) -> Sample:
        series = [self.values(expression, rows) for expression in expressions]
        missing = np.isnan(series[0])
        for values in series[1:]:
            missing |= np.isnan(values)
        return masked(series, ~missing)

    def values(self, expression: Expression, rows: slice = slice(None)) -> Floats:
        """A (period, unit) array, NaN where missing. Do not write to it."""
        series, lag = split_lag(expression)
        if series not in self._known:
            self._known[series] = self._compute(series)
        values = self._known[series]
        first, last, _ = rows.indices(len(values))
        if first >= lag:
            return values[first - lag : last - lag]
        padded = np.full((last - first, values.shape[1]), np.nan)
        padded[lag - first :] = values[: max(last - lag, 0)]
        return padded

    def _compute(self, expression: Expression) -> Floats:
        if isinstance(expression, Variable):
            return self._tile.numbers(expression.name)
        if isinstance(expression, Number):
            return np.broadcast_to(expression.value, (self._tile.n_periods, self._tile.n_units))
        return self._apply(expression)

    def _apply(self, operation: Operation) -> Floats:
        operands = [self.values(operand) for operand in operation.operands]
        with np.errstate(all="ignore"):
            result = operation.function(*operands)
        missing = np.isnan(operands[0]) | np.isnan(operands[-1])
        if operation.name == "**":
            result[missing] = np.nan  # NaN ** 0 would be 1
        self._tile.refuse(
            ~(np.isfinite(result) | missing),
            operands[-1] if operation.name == "/" else operands[0],
            str(operation),
            _NOT_FINITE.get(operation.name, "has no finite value"),
            "Change the term, or set those cells to missing with ds.where(...).",
        )
        return result
