"""Each unit's influence on the estimate through the averages that it enters.

One pass gives the slopes of the estimating equations in every average. The scheme turns those
into slopes in its sums, and a unit's influence is then linear in its own entries.
"""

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
from xpanel.fitting.linear.regression import Regression, Term
from xpanel.kernels.projection import earlier_means_back, on_columns


class Averages(NamedTuple):
    """What the client keeps of the first pass."""

    design: CceDesign
    scheme: Scheme
    sums: Sums
    combinations: Floats  # (cell, column of the basis, average)
    keep_strong: Floats  # as in `Directions`

    def influences(self, slopes: Floats) -> Callable[[Tile], Floats]:
        """From slopes in the basis, (k, column, cell, period of the calendar), to (k, unit)."""
        to_averages, bases, in_sums = self.combinations.mT @ self.keep_strong, self.design.bases, []
        for own in slopes.swapaxes(1, 2):
            # They have no part along the basis, but for rounding that a large level would magnify.
            own[..., self.design.rows] -= own[..., self.design.rows] @ bases.mT @ bases
            in_sums.append(self.scheme.sums_back(to_averages @ own, self.sums.sums))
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
    equations = regression.equations(total)
    slopes = source.reduce(partial(_slopes, regression, equations), "Error of the averages")
    return averages().influences(slopes)


def _slopes(
    regression: Regression, equations: Sequence[Callable[[Projection], list[Term]]], tile: Tile
) -> Floats:
    design = regression.design
    assert isinstance(design, CceDesign)
    pieces = design.pieces(tile)
    projections = design.projections(pieces.sample, pieces.columns)
    adder = SlopeAdder(design, pieces, regression.used(projections), tile.n_periods)
    parts = zip(projections, equations, strict=True)
    return sum(adder.sums(projection, terms(projection)) for projection, terms in parts)  # type: ignore[return-value]


@dataclass(frozen=True)
class SlopeAdder:
    design: CceDesign
    pieces: Pieces
    used: Mask
    n_periods: int

    def sums(self, projection: Projection, terms: list[Term]) -> Floats:
        """(k, column, cell, period): the slopes of some equations in the averages' columns."""
        design, pieces, n_averages = self.design, self.pieces, len(self.design.labels.averages)
        weights = pieces.weighted(self.used.astype(np.float64))
        to_columns = on_columns(projection.bases.columns, projection.columns, n_averages)
        n_cells = 1 if design.table is None else len(design.table.bases)
        shape = np.broadcast_shapes(*((len(t.series), len(t.loadings)) for t in terms))
        sums = np.zeros((max(shape), n_averages, n_cells, self.n_periods))
        own, by_column = sums[..., design.rows], []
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
            return sums
        places = (pieces.cells * own.shape[-1] + np.arange(own.shape[-1])[:, np.newaxis]).ravel()
        for k, column in np.ndindex(own.shape[:2]):
            products = sum(
                s[min(k, len(s) - 1)] * a[min(k, len(a) - 1), column] for s, a in by_column
            )
            own[k, column] = np.bincount(places, np.ravel(products), own[0, 0].size).reshape(
                n_cells, -1
            )
        return sums
