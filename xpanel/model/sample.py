"""Evaluating expressions on a tile, and finding the rows that have every term."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.tile import Tile
from xpanel.kernels import compiled
from xpanel.model.expressions import Expression, as_condition
from xpanel.model.series import computed, lagged, refuse_needed


class Sample(NamedTuple):
    """Series on the same rows, each (period, unit), and zero wherever any of them is missing."""

    series: list[Floats]
    observed: Mask

    def where(self, keep: Mask) -> "Sample":
        return masked(self.series, self.observed & keep)


def masked(series: Sequence[Floats], observed: Mask) -> Sample:
    if observed.all():
        return Sample(list(series), observed)
    if (kernels := compiled.kernels(observed.shape[-1])) and observed.ndim == 2:
        return Sample(kernels.masked(series, observed), observed)
    # Clearing the bits also clears NaN, and unlike np.where it does not branch.
    bits = np.negative(observed, dtype=np.int64)
    return Sample([(values.view(np.int64) & bits).view(np.float64) for values in series], observed)


class Evaluator:
    """The values of expressions on one tile.

    A bad value, such as the log of zero, is an error if a kept row needs it, and else is missing.
    """

    def __init__(self, tile: Tile) -> None:
        self._tile = tile

    def sample(self, expressions: Sequence[Expression], rows: slice = slice(None)) -> Sample:
        """The expressions on the kept rows that have them all."""
        series = [self.values(expression, rows) for expression in expressions]
        missing = np.zeros(series[0].shape, bool)
        for expression, values in zip(expressions, series, strict=True):
            if not self._is_finite(expression, rows):
                missing |= np.isnan(values)
        kept = self._tile.kept
        return masked(series, ~missing if kept is None else kept[rows] & ~missing)

    def _is_finite(self, expression: Expression, rows: slice) -> bool:
        series, lag = computed(expression, self._tile)
        first, last, _ = rows.indices(n_periods := self._tile.n_periods)
        return series.is_finite and first >= lag and last <= n_periods + lag

    def has(self, expression: Expression) -> Mask:
        """The kept rows in which an expression has a value."""
        present = ~np.isnan(self.values(expression))
        return present if self._tile.kept is None else present & self._tile.kept

    def kept_values(self, expression: Expression, rows: slice = slice(None)) -> Floats:
        """`values`, NaN in the rows that are not kept."""
        values, kept = self.values(expression, rows), self._tile.kept
        return values if kept is None else np.where(kept[rows], values, np.nan)

    def holds(self, condition: Expression) -> Mask:
        """Where a condition is known to be true, in kept rows and others alike."""
        return np.asarray(self.values(as_condition(condition)) == 1)

    def values(self, expression: Expression, rows: slice = slice(None)) -> Floats:
        """A (period, unit) array, NaN where missing, kept or not. Do not write to it."""
        series, lag = computed(expression, self._tile)
        refuse_needed(series.faults, lag, self._tile)
        return lagged(series.values, lag, np.nan, rows)
