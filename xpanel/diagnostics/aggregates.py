"""Summaries over all units that are small enough to plot."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.arrays import Floats, Ints
from xpanel.data.panel import TIME, UNIT, Panel
from xpanel.data.tile import Tile
from xpanel.diagnostics.coverage import listed_terms, source_of
from xpanel.engine.source import Source
from xpanel.errors import DataError
from xpanel.model.formula import Term
from xpanel.model.sample import Evaluator

_SHOWN = (0.005, 0.995)
_SEARCH_BINS = np.sinh(np.linspace(-20, 20, 8001)) / 1000  # in standard deviations


def period_means(panel: Panel, variables: str | Sequence[str] | None) -> pd.DataFrame:
    """Each term's average over the units that have it. Of C(v):x that is the average of x."""
    numeric = (crossing.numeric for crossing in listed_terms(panel, variables))
    if not (terms := list(dict.fromkeys(term for term in numeric if term))):
        raise DataError('A category has no average. Name a level, as in I(v == "a").')
    totals, counts = source_of(panel, terms).reduce(partial(_period_sums, terms), "Averages")
    means = totals / np.where(counts > 0, counts, np.nan)
    return pd.DataFrame(means.T, panel.calendar.periods, [term.label for term in terms])


def _period_sums(terms: list[Term], tile: Tile) -> tuple[Floats, Floats]:
    evaluator = Evaluator(tile)
    values = np.array([evaluator.values(term.expression) for term in terms])
    return np.nansum(values, axis=2), (~np.isnan(values)).sum(axis=2)


def histogram(values: xr.DataArray, mean: float, spread: float, n_bins: int) -> tuple[Ints, Floats]:
    """Counts and edges for a value per unit, over their middle 99%: the tails can be very long."""
    by_unit = xr.Dataset({"value": (UNIT, values.data)}, {TIME: [0]})
    source = Source(Panel.of(by_unit), ["value"])

    def count(edges: Floats) -> Ints:
        return source.reduce(partial(_count, edges), "Counting units")

    search = mean + (spread or 1.0) * _SEARCH_BINS
    below = np.cumsum(count(search))
    first, last = np.searchsorted(below, np.multiply(_SHOWN, below[-1]))
    edges = np.linspace(search[first], search[last + 1], n_bins + 1)
    return count(edges), edges


def _count(edges: Floats, tile: Tile) -> Ints:
    values = tile.numbers("value")
    return np.histogram(values[~np.isnan(values)], edges)[0]
