"""Both passes of many bootstrap draws at once, with all that no draw changes done once."""

from collections.abc import Sequence

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.estimators.cce.design import CceDesign
from xpanel.estimators.cce.schemes import MAX_SUMS, Scheme
from xpanel.estimators.cce.sums import Adder, adder_for
from xpanel.fitting.linear.regression import Regression
from xpanel.kernels.draws import pooled_sums
from xpanel.kernels.groups import KeyedSums, sums_by


def sums_of_averages(
    scheme: Scheme, _given: Sequence[None], counts: Floats, tile: Tile
) -> dict[int, KeyedSums]:
    """As `packed_sums`, for each row of `counts`."""
    members = scheme.averaging.members(tile)
    samples, keys, groups = scheme.samples(members), members.keys, members.groups
    entries, observed = scheme.entries(members, samples), samples[0].observed
    counts = np.hstack([counts, counts[:, members.movers]])
    by_column = np.ascontiguousarray(counts.T)
    adder = adder_for(entries, groups, len(keys), scheme.n_places)
    eligible = Adder(groups, len(keys), scheme.n_periods, len(observed))
    rows = [adder.by_draw(*row, by_column) for row in entries.rows()]
    sums = np.hstack([*rows, eligible.by_draw(observed, None, by_column)])
    occurs = (
        np.ones((1, len(counts)), bool)
        if groups is None
        else sums_by(groups, counts, len(keys)) > 0
    )
    return {
        draw: KeyedSums.of(keys[own], sums[own, :, draw], MAX_SUMS // scheme.n_sums)
        for draw, own in enumerate(occurs.T)
    }


def pooled_features(
    regression: Regression, designs: Sequence[CceDesign], counts: Floats, tile: Tile
) -> dict[int, Floats]:
    """The summed features of those draws whose designs give the units the rows that they had."""
    full = regression.design
    assert isinstance(full, CceDesign)
    pieces = full.pieces(tile)
    draws = [draw for draw, design in enumerate(designs) if _has_same_rows(design, full)]
    if pieces.roots is not None or not draws:
        return {}
    weights = counts if len(draws) == len(counts) else counts[draws]
    if len(pieces.movers):
        weights = np.hstack([weights, weights[:, pieces.movers]])
    series, observed = pieces.sample
    observed = np.broadcast_to(observed, series[0].shape)
    cells = np.zeros(observed.shape[1], np.int64) if pieces.cells is None else pieces.cells
    weights = pieces.weighted(weights)
    if full.table and full.table.reach is not None:
        unserved = full.table.unserved_by([designs[draw].table for draw in draws], cells, observed)
        weights = weights * ~unserved
    tables = [designs[draw].bases for draw in draws]
    sums = pooled_sums(series, observed, cells, tables, weights, regression.needs_subdiagonals)
    return {draw: regression.summed_features(own) for draw, own in zip(draws, sums, strict=True)}


def _has_same_rows(design: CceDesign, full: CceDesign) -> bool:
    if design.rows != full.rows or design.bases.shape != full.bases.shape:
        return False
    if design.table is None or full.table is None:
        return np.array_equal(design.active, full.active)
    return np.array_equal(design.table.active, full.table.active)
