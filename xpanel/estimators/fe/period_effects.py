"""Each series' period effects, by least squares with the unit effects taken out.

The normal equations have one row per cell, so they are summed over units and solved exactly,
whatever is missing. With very many cells they are solved by conjugate gradients instead, which
take a pass each and never form the matrix.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Ints, Mask
from xpanel.data.tile import Tile
from xpanel.engine.resample import Statistic
from xpanel.engine.source import Source
from xpanel.fitting.linear.cells import Cells
from xpanel.fitting.linear.within import PeriodEffects
from xpanel.fitting.row_counts import RowCounts
from xpanel.kernels.moments import pair_index
from xpanel.kernels.projection import demeaned
from xpanel.model.formula import Formula
from xpanel.model.sample import Evaluator, Sample

_MAX_DIRECT_CELLS = 1_000
_MAX_RESAMPLED_CELLS = 300
_MAX_ROW_FEATURES = 100  # a tile of any panel has room for these
_MAX_FEATURES = 25_000_000  # and a small panel for more
_MAX_STEPS = 2_000
_UNIDENTIFIED = 1e-11  # an eigenvalue of the scaled equations, whose largest is about one


class Equations(NamedTuple):
    counts: Floats  # (cell,)
    right: Floats  # (series, cell)
    settled: Floats  # per series, a sum of squares too small to be worth another step
    matrix: Floats | None


@dataclass(frozen=True)
class EffectsProblem:
    formula: Formula
    cells: Cells

    @property
    def is_direct(self) -> bool:
        return self.cells.size <= _MAX_DIRECT_CELLS

    def first_pass(self, source: Source) -> tuple[RowCounts, Equations]:
        width = max(self.cells.size, len(self.formula.terms) ** 2) if self.is_direct else 1
        return source.reduce(self._equations, "Period effects", width)

    def solve(self, source: Source, equations: Equations) -> tuple[PeriodEffects, bool]:
        """The effects, and whether they converged."""
        counts, right, _, matrix = equations
        if matrix is not None:
            return self._effects(_solve_directly(matrix, counts, right), right, counts), True
        values, converged = self._iterate(source, equations)
        return self._effects(values, right, counts), converged

    def _effects(self, values: Floats, right: Floats, counts: Floats) -> PeriodEffects:
        nobs = counts.sum() / max(len(self.cells.levels), 1)
        return PeriodEffects(self.cells, values, np.abs((values * right).sum(axis=1)) / nobs)

    def _sample(self, tile: Tile) -> tuple[Sample, list[Ints], Mask | Floats]:
        """Also the rows' cells, and their weights: the mask itself if there are none."""
        rows = self.cells.rows
        sample = Evaluator(tile).sample(self.formula.expressions, rows)
        sample, places = self.cells.place(sample, tile)
        if tile.weights is None:
            return sample, places, sample.observed
        weights = tile.weights if len(tile.weights) == 1 else tile.weights[rows]
        return sample, places, weights * sample.observed

    def _equations(self, tile: Tile) -> tuple[RowCounts, Equations]:
        cells = self.cells
        (series, observed), places, weights = self._sample(tile)
        rows = RowCounts.of(observed, Evaluator(tile), self.formula.dependent)
        values, means = demeaned(series, weights)
        right = np.array([cells.sums(rest, places) for rest in values])
        largest = 1.0 if weights is observed else float(weights.max()) or 1.0
        settled = 1e-20 * np.array([np.vdot(rest, rest) for rest in values]) / largest
        settled += 1e-29 * len(observed) * largest * (means**2).sum(axis=1)
        is_plain = weights is observed and not places
        counts = rows.by_period.astype(np.float64) if is_plain else cells.sums(weights, places)
        matrix = None
        if self.is_direct and is_plain and rows.is_balanced:
            matrix = np.diag(counts) - np.outer(counts, rows.active) / max(rows.n_periods, 1)
        elif self.is_direct:
            members = cells.by_unit(weights, places)
            shares = members / _root_lengths(weights)
            matrix = np.diag(counts)
            if len(places) > 1:  # a row is then in several cells
                by_period = members.reshape(*cells.shape, -1).swapaxes(0, 1)
                matrix = _block_diagonal(by_period @ (by_period > 0).mT)
            matrix -= shares @ shares.T
        return rows, Equations(counts, right, settled, matrix)

    def _iterate(self, source: Source, equations: Equations) -> tuple[Floats, bool]:
        """Conjugate gradients for all series at once. A balanced panel takes one step."""
        scale = 1 / _positive(equations.counts)
        values, residual = np.zeros_like(equations.right), equations.right.copy()
        direction, size = residual * scale, residual**2 @ scale
        for step in range(1, _MAX_STEPS + 1):
            if not (moving := size > equations.settled).any():
                return values, True
            image = source.reduce(partial(self._times, direction), f"Period effects, step {step}")
            curvature = np.where(moving, (direction * image).sum(axis=1), np.inf)
            length = (size / curvature)[:, np.newaxis]
            values += length * direction
            residual -= length * image
            before, size = np.where(moving, size, np.inf), residual**2 @ scale
            direction = residual * scale + (size / before)[:, np.newaxis] * direction
        return values, False

    def _times(self, directions: Floats, tile: Tile) -> Floats:
        """The matrix of the equations times each row of `directions`."""
        (_, observed), places, weights = self._sample(tile)
        spread = [self.cells.spread(row, places) * observed for row in directions]
        return np.array([self.cells.sums(rest, places) for rest in demeaned(spread, weights)[0]])

    def statistic(self, n_units: int) -> Statistic | None:
        """The equations unit by unit, for a bootstrap draw to reweight, unless they are large."""
        size, (n_groups, n_periods) = self.cells.size, self.cells.shape
        per_row = n_groups * (len(self.formula.terms) + n_groups)
        is_light = per_row <= _MAX_ROW_FEATURES or per_row * n_periods * n_units <= _MAX_FEATURES
        fits = is_light and size <= _MAX_RESAMPLED_CELLS
        return Statistic(self._features, n_paired=size) if fits else None

    def _features(self, tile: Tile) -> Floats:
        cells = self.cells
        (series, _), places, weights = self._sample(tile)
        right = [cells.by_unit(rest, places) for rest in demeaned(series, weights)[0]]
        members = cells.by_unit(weights, places)
        by_group = members.reshape(*cells.shape, -1)
        together = np.einsum("gtn,htn->tghn", by_group, by_group > 0).reshape(-1, tile.n_units)
        return np.vstack([*right, together, members / _root_lengths(weights)])

    def effects_of_draw(self, sums: Floats) -> PeriodEffects:
        size, (n_groups, n_periods) = self.cells.size, self.cells.shape
        ends = np.cumsum([len(self.formula.terms) * size, n_groups * size])
        right, together, shares = np.split(sums, ends)
        right = right.reshape(-1, size)
        matrix = _block_diagonal(together.reshape(n_periods, n_groups, n_groups))
        counts = matrix.diagonal()
        values = _solve_directly(matrix - shares[pair_index(size)], counts, right)
        return self._effects(values, right, counts)


def _root_lengths(weights: Mask | Floats) -> Floats:
    return np.sqrt(_positive(weights.sum(axis=0, dtype=np.float64)))


def _positive(sums: Floats) -> Floats:
    """With a one for an empty sum of weights, so that it can divide."""
    return np.where(sums > 0, sums, 1.0)


def _block_diagonal(together: Floats) -> Floats:
    """From (period, group, group) to (cell, cell): cells of two periods share no row."""
    n_periods, n_groups, _ = together.shape
    matrix, periods = np.zeros((n_groups, n_periods) * 2), np.arange(n_periods)
    matrix[:, periods, :, periods] = together
    return matrix.reshape(n_groups * n_periods, -1)


def _solve_directly(matrix: Floats, counts: Floats, right: Floats) -> Floats:
    """One of the solutions. They differ by what unit effects absorb, so any will do."""
    scale = _positive(counts) ** -0.5
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    identified = values > _UNIDENTIFIED
    vectors = vectors[:, identified] * scale[:, np.newaxis]
    return (right @ vectors / values[identified]) @ vectors.T
