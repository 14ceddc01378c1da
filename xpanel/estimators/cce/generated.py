"""Each unit's influence on the estimate through the averages that it enters.

One pass gives the slopes of the estimating equations in every average. The scheme turns those
into slopes in its sums, and a unit's influence is then linear in its own entries.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Keys, Mask
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.estimators.cce.design import CceDesign
from xpanel.estimators.cce.first_pass import Sums
from xpanel.estimators.cce.schemes import Scheme
from xpanel.estimators.cce.sums import adder_for
from xpanel.fitting.linear.design import Pieces, Projection
from xpanel.fitting.linear.regression import Regression, SharedEquations, Term
from xpanel.kernels import compiled
from xpanel.kernels.projection import earlier_means_back, on_columns

_SUMS_FOR_A_TILE = 200_000  # more are made once for a whole block


class Averages(NamedTuple):
    """What the client keeps of the first pass."""

    design: CceDesign
    scheme: Scheme
    sums: Sums
    combinations: Floats  # (cell, column of the basis, average)
    keep_strong: Floats  # as in `Directions`

    def influences(self, slopes: Floats) -> Callable[[Tile], Floats]:
        """From slopes in the basis, (cell, k, column, row), to (k, unit)."""
        to_averages, bases, in_sums = self.combinations.mT @ self.keep_strong, self.design.bases, []
        on_calendar = np.zeros((*to_averages.shape[:2], self.scheme.n_periods))
        for own in slopes.swapaxes(0, 1):
            # They have no part along the basis, but for rounding that a large level would magnify.
            on_calendar[..., self.design.rows] = to_averages @ (own - own @ bases.mT @ bases)
            in_sums.append(self.scheme.sums_back(on_calendar, self.sums.sums))
        by_row = np.moveaxis(np.array(in_sums), 2, 0)
        return partial(
            _influences, self.scheme, self.sums.keys, by_row.reshape(*by_row.shape[:2], -1)
        )


def _influences(scheme: Scheme, keys: Keys, slopes: Floats, tile: Tile) -> Floats:
    members = scheme.averaging.members(tile)
    entries = scheme.entries(members, scheme.samples(members))
    adder = adder_for(entries, members.places_in(keys), len(keys), scheme.n_places)
    return members.by_unit(adder.effects(entries, slopes))


def of_estimate(
    source: Source, regression: Regression, total: Floats, averages: Callable[[], Averages]
) -> Callable[[Tile], Floats]:
    found, label = averages(), "Error of the averages"
    design, n_periods = found.design, found.scheme.n_periods
    shape = (len(design.bases), regression.n_estimates, len(design.labels.averages))
    slopes = partial(_slopes, regression, regression.equations(total), shape)
    is_large = math.prod(shape) * n_periods > _SUMS_FOR_A_TILE
    on_tiles = partial(slopes, source.tile_units(regression.width))
    by_row = source.reduce(on_tiles, label, regression.width, whole_blocks=is_large)
    return found.influences(by_row)


def _slopes(
    regression: Regression,
    equations: Sequence[Callable[[Projection], list[Term]]],
    shape: tuple[int, ...],
    tile_units: int,
    block: Tile,
) -> Floats:
    design = regression.design
    assert isinstance(design, CceDesign)
    sums = np.zeros((*shape, len(design.active)))
    for tile in block.cut(tile_units):
        pieces = design.pieces(tile)
        projections = design.projections(pieces.sample, pieces.columns)
        adder = SlopeAdder(design, pieces, regression.used(projections))
        on_tile = regression.equations_on(projections, equations)
        for projection, own in zip(projections, on_tile, strict=True):
            adder.add(projection, own, sums)
    return sums


@dataclass(frozen=True)
class SlopeAdder:
    design: CceDesign
    pieces: Pieces
    used: Mask

    def add(
        self, projection: Projection, equations: Callable[[Projection], list[Term]], sums: Floats
    ) -> None:
        """The equations' slopes in the averages' columns, to (cell, k, column, row)."""
        weights = self.pieces.weighted(self.used.astype(np.float64))
        is_plain = self.pieces.roots is None and self.design.correction != "recursive"
        kernels = compiled.kernels(len(weights))
        if kernels and is_plain and isinstance(equations, SharedEquations):
            mixes, effects = np.vstack([equations.first, equations.second]), equations.effects
            kernels.add_slopes(projection.units, weights, mixes, effects, equations.decay, sums)
        else:
            self._add_terms(projection, equations(projection), weights, np.moveaxis(sums, 0, 2))

    def _add_terms(
        self, projection: Projection, terms: list[Term], weights: Floats, own: Floats
    ) -> None:
        design, pieces, (_, n_averages, n_cells, _) = self.design, self.pieces, own.shape
        to_columns = on_columns(projection.bases.columns, projection.columns, n_averages)
        by_column = []
        for series, loadings in terms:
            if pieces.roots is not None:
                series = series * pieces.roots
            if design.correction == "recursive":
                series = series - earlier_means_back(series, pieces.sample.observed)
            by_column.append((series, to_columns(loadings) * weights))
        if n_cells == 1 or pieces.cells is None:
            for series, loadings in by_column:
                is_shared = series.shape[-1] == 1
                own[:, :, 0] += (
                    loadings.sum(-1, keepdims=True) if is_shared else loadings
                ) @ series.mT
            return
        places = (pieces.cells * own.shape[-1] + np.arange(own.shape[-1])[:, np.newaxis]).ravel()
        for k, column in np.ndindex(own.shape[:2]):
            products = sum(
                s[min(k, len(s) - 1)] * a[min(k, len(a) - 1), column] for s, a in by_column
            )
            own[k, column] += np.bincount(places, np.ravel(products), own[0, 0].size).reshape(
                n_cells, -1
            )
