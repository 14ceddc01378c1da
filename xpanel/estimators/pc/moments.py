"""The sums over units of the outer products of their series, and principal components of them.

Where T is moderate these sums are held whole, and nothing here reads the data. For a long T they
are held in a few directions only, which grow toward the components that are asked for (block
Davidson iteration) at two passes a round. Callers work on `blocks` either way.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.errors import ModelError
from xpanel.fitting.row_counts import RowCounts
from xpanel.kernels.components import NEGLIGIBLE, Blocks, Components, signs

PRECISE = 1e-9  # an eigenvector's residual, relative to its eigenvalue
ROUGH = 1e-4  # an eigenvalue's error is about the square of it
_MAX_WHOLE_PERIODS = 500
_MAX_WHOLE_SIDE = 2_500
_MAX_SIDE = 5_000
_FEW_PERIODS = 100  # so few that directions would save nothing
_SPARE_DIRECTIONS = 4
_ROUNDS_KEPT = 8
_MAX_ROUNDS = 300


def fits_whole(n_series: int, n_periods: int) -> bool:
    if n_periods <= _FEW_PERIODS:
        _require_room(n_series, n_periods)
        return True
    return n_periods <= _MAX_WHOLE_PERIODS and n_series * n_periods <= _MAX_WHOLE_SIDE


def outer_sums(values: Floats, with_gram: bool = True) -> tuple[Floats, Floats | None]:
    """Of (series, period, unit): the cross-products, and the Gram matrix of the stacked series."""
    if not with_gram:
        flat = values.reshape(len(values), -1)
        return flat @ flat.T, None
    stacked = values.reshape(-1, values.shape[-1])
    gram = stacked @ stacked.T
    return _as_blocks(gram, len(values)).trace(axis1=2, axis2=3), gram


class Moments:
    is_whole = True

    def __init__(self, blocks: Blocks, n_units: int, active: Mask) -> None:
        self.blocks, self.n_units, self.active = blocks, n_units, active
        self.converged = True

    @staticmethod
    def of(
        source: Source,
        series: Callable[[Tile], Floats],
        counts: RowCounts,
        totals: Floats,
        gram: Floats | None,
    ) -> "Moments":
        if gram is None:
            return _InDirections(source, series, totals, counts)
        return Moments(Blocks(_as_blocks(gram, len(totals)), totals), counts.n_units, counts.active)

    @staticmethod
    def of_gram(gram: Floats, n_units: int, active: Mask) -> "Moments":
        blocks = _as_blocks(gram, len(gram) // len(active))
        return Moments(Blocks(blocks, blocks.trace(axis1=2, axis2=3)), n_units, active)

    @property
    def n_periods(self) -> int:
        return int(self.active.sum())

    def refine(self, weights: Floats, count: int, tolerance: float = PRECISE) -> bool:
        """Whether `blocks` had to change to hold the leading components of their weighted sum."""
        return False

    def components(self, weights: Floats, count: int, tolerance: float = PRECISE) -> Components:
        while self.refine(weights, count, tolerance):
            pass
        values, vectors = self.blocks.spectrum(weights)
        vectors = vectors[:, :count] * signs(self._by_period(vectors[:, :count]))
        inner = vectors.T @ self.blocks.gram @ vectors
        rest = self.blocks.totals - inner.trace(axis1=2, axis2=3)
        by_period = self._by_period(vectors) * self.active[:, np.newaxis]
        return Components(values[:count], by_period, inner, rest)

    def times(self, weights: Floats, vectors: Floats) -> Floats:
        """(series, period, column): each row of the weighted blocks, summed, times `vectors`."""
        return np.einsum("ab,abtc->atc", weights, self.blocks.gram @ vectors)

    def with_loadings(self, combination: Floats, vectors: Floats) -> Floats:
        """(series, period, factor): the sums of each series times a combination's loadings."""
        return self.times(np.tile(combination, (len(combination), 1)), vectors)

    def _by_period(self, coordinates: Floats) -> Floats:
        return coordinates


class _InDirections(Moments):
    is_whole = False

    def __init__(
        self, source: Source, series: Callable[[Tile], Floats], totals: Floats, counts: RowCounts
    ) -> None:
        empty = np.empty((*totals.shape, 0, 0))
        super().__init__(Blocks(empty, totals), counts.n_units, counts.active)
        self._source, self._series = source, series
        self._directions = self._leading = np.empty((len(counts.active), 0))
        self._rounds = 0

    def refine(self, weights: Floats, count: int, tolerance: float = PRECISE) -> bool:
        size = min(count + _SPARE_DIRECTIONS, len(self.active))
        if self._directions.shape[1] < size:
            start = np.random.default_rng(size).normal(size=(len(self.active), size))
            self._span(self._directions, start)
            return True
        if not count or not self.converged:
            return False
        values, vectors = self.blocks.spectrum(weights)
        values, leading = values[:size], self._by_period(vectors[:, :size])
        residuals = self.times(weights, leading).sum(axis=0) - leading * values
        rounding = NEGLIGIBLE * np.vdot(np.abs(weights), np.abs(self.blocks.totals))
        if (np.linalg.norm(residuals, axis=0) <= tolerance * values + rounding)[:count].all():
            return False
        self._rounds += 1
        self.converged = self._rounds < _MAX_ROUNDS
        room = min(_ROUNDS_KEPT * size, _MAX_WHOLE_SIDE // len(weights))
        is_full = self._directions.shape[1] + size > room
        self._span(*([leading, self._leading] if is_full else [self._directions]), residuals)
        self._leading = leading
        return True

    def times(self, weights: Floats, vectors: Floats) -> Floats:
        function = partial(_times_tile, self._series, weights, vectors)
        return self._source.reduce(function, "Principal components")

    def _span(self, *columns: Floats) -> None:
        self._directions, totals = np.linalg.qr(np.hstack(columns))[0], self.blocks.totals
        _require_room(len(totals), self._directions.shape[1])
        function = partial(_gram_tile, self._series, self._directions)
        gram = self._source.reduce(function, "Principal components")
        self.blocks = Blocks(_as_blocks(gram, len(totals)), totals)

    def _by_period(self, coordinates: Floats) -> Floats:
        return self._directions @ coordinates


def _times_tile(
    series: Callable[[Tile], Floats], weights: Floats, vectors: Floats, tile: Tile
) -> Floats:
    values = series(tile)
    return values @ np.tensordot(weights, vectors.T @ values, axes=1).mT


def _gram_tile(series: Callable[[Tile], Floats], directions: Floats, tile: Tile) -> Floats:
    coordinates = (directions.T @ series(tile)).reshape(-1, tile.n_units)
    return coordinates @ coordinates.T


def _as_blocks(gram: Floats, n_series: int) -> Floats:
    side = len(gram) // n_series
    return np.ascontiguousarray(gram.reshape(n_series, side, n_series, side).swapaxes(1, 2))


def _require_room(n_series: int, length: int) -> None:
    if n_series * length > _MAX_SIDE:
        raise ModelError(
            f"Principal components of {n_series} series need {n_series * length:,} moments here, "
            f"and the limit is {_MAX_SIDE:,}. Use fewer terms or fewer factors."
        )
