"""A pass that brings a few units into memory: enough in every period to search on."""

from functools import partial
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Ints
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.estimators.pc.series import Series
from xpanel.estimators.pc.unbalanced.newton import Units
from xpanel.fitting.row_counts import RowCounts
from xpanel.kernels.projection import demeaned
from xpanel.model.sample import Evaluator

UNITS_PER_PERIOD = 1_000
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, however the units are sorted


class Pilot(NamedTuple):
    units: Units
    is_whole: bool  # it has every unit
    lengths: Ints  # (period, length): all units that have the period, by their number of rows
    period_effects: Floats  # (series, period), by least squares with unit effects
    explained: Floats  # (series, series): the cross-products that these take

    def at_least(self, shortest: int) -> tuple[int, int, int]:
        """Of all units with at least so many rows: their number, their rows and their periods."""
        rows = self.lengths[:, shortest:]
        n_units = rows.sum(axis=0) // np.arange(shortest, self.lengths.shape[1])
        return int(n_units.sum()), int(rows.sum()), int(rows.any(axis=1).sum())

    def lacks(self, shortest: int) -> bool:
        """Whether shorter units have crowded out those with at least so many rows."""
        return not self.is_whole and 4 * self.at_least(shortest)[1] < self.at_least(1)[1]

    def again(self, source: Source, series: Series, shortest: int) -> Units:
        return _read(source, series, self.lengths[:, shortest:].sum(axis=1), shortest)[0]


def read_pilot(source: Source, series: Series, counts: RowCounts) -> Pilot:
    units, lengths, within, by_period = _read(source, series, counts.by_period, 1)
    effects = by_period @ np.linalg.pinv(within, rcond=1e-11, hermitian=True)
    return Pilot(units, len(units.ones) == counts.n_units, lengths, effects, by_period @ effects.T)


def _read(
    source: Source, series: Series, by_period: Ints, shortest: int
) -> tuple[Units, Ints, Floats, Floats]:
    function = partial(_sums, series, UNITS_PER_PERIOD / np.maximum(by_period, 1), shortest)
    parts, lengths, within, sums = source.reduce(function, "Patterns of rows")
    values, observed = zip(*(parts[start] for start in sorted(parts)), strict=True)
    return Units.of(np.concatenate(values, axis=-1), np.hstack(observed)), lengths, within, sums


def _sums(
    series: Series, shares: Floats, shortest: int, tile: Tile
) -> tuple[dict, Ints, Floats, Floats]:
    values, _, observed = series.centred(Evaluator(tile))
    own, lots = observed.sum(axis=0), (tile.start + np.arange(tile.n_units)) * _GOLDEN % 1
    taken = (observed & (lots < shares[:, np.newaxis])).any(axis=0) & (own >= shortest)
    lengths = np.array([np.bincount(own[row], minlength=len(observed) + 1) for row in observed])
    roots = observed / np.sqrt(np.maximum(own, 1))
    within = np.diag(lengths.sum(axis=1)) - roots @ roots.T
    # Demeaned again, since the rounding of a high level would pass for period effects.
    by_period = demeaned(list(values), observed)[0].sum(axis=2)
    return {tile.start: (values[..., taken], observed[:, taken])}, lengths, within, by_period
