"""A score test of fixed effects: do the regressors go with the residuals' leading components?"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.errors import counted
from xpanel.estimators.pc.moments import Moments
from xpanel.fitting.linear.design import Design, Pieces, Projection
from xpanel.fitting.linear.within import WithinDesign
from xpanel.fitting.row_counts import RowCounts
from xpanel.kernels.components import residual_weights
from xpanel.kernels.moments import pooled_slopes, scaled_inverse
from xpanel.kernels.projection import project_out
from xpanel.results.inference import TestResult, chi_squared_test

_LABEL = "Components of the residuals"


@dataclass(frozen=True)
class Score:
    combination: Floats  # of the series, into the residual
    components: Floats  # (period, component), orthonormal
    on_slopes: Floats  # (regressor, regressor): how the slopes' own score moves this one
    on_effects: Floats | None = None  # (series, period): and the others' period effects

    @classmethod
    def of(cls, two_way: Moments, count: int) -> "Score":
        totals = two_way.blocks.totals
        combination = residual_weights(pooled_slopes(totals))
        _, vectors, _, rest = two_way.components(np.outer(combination, combination), count)
        on_slopes = (totals - rest)[1:, 1:] @ scaled_inverse(totals[1:, 1:])
        return cls(combination, vectors, on_slopes)

    @classmethod
    def unbalanced(cls, source: Source, design: Design, counts: RowCounts, count: int) -> "Score":
        """Takes two passes. The error in the period effects does not cancel over these units."""
        gram, within = source.reduce(partial(_moments, design), _LABEL)
        score = cls.of(Moments.of_gram(gram, counts.n_units, counts.active), count)
        by_period = source.reduce(partial(score._on_components, design), _LABEL)
        return replace(score, on_effects=by_period @ np.linalg.pinv(within, 1e-11, hermitian=True))

    def _on_components(self, design: Design, tile: Tile) -> Floats:
        """(series, period): the sums of their parts on the components, less unit means."""
        projection = design.project(design.sample(tile))
        parts = self.components @ (self.components.T @ projection.residuals) * projection.observed
        return project_out(list(parts), projection.bases.columns)[0].sum(axis=2)

    def by_unit(self, series: Floats) -> Floats:
        """(regressor, unit), from (series, period, unit) net of unit and period effects."""
        errors, regressors = np.tensordot(self.combination, series, axes=1), series[1:]
        scores = np.einsum("kfn,fn->kn", self.components.T @ regressors, self.components.T @ errors)
        scores -= self.on_slopes @ np.einsum("ktn,tn->kn", regressors, errors)
        if self.on_effects is not None:
            scores -= self.on_effects[1:] @ errors + self.combination @ self.on_effects @ regressors
        return scores

    def test(self, total: Floats, cov: Floats) -> TestResult:
        null = "the regressors are unrelated to any factors in the errors, so fe is consistent"
        test = chi_squared_test("Score test of fixed effects", null, total, cov)
        leading = counted(self.components.shape[1], "principal component")
        against = f"{leading} of the residuals of two-way fe"
        return replace(test, details={"Against": against, "Variance": "clustered by unit"})


@dataclass(frozen=True, kw_only=True)
class ScoredDesign(WithinDesign):
    """Two-way fixed effects, whose second pass also sums the score and its square."""

    score: Score

    def checks(
        self, tile: Tile, pieces: Pieces, projection: Projection, used: Mask
    ) -> tuple[Floats, Floats]:
        scores = self.score.by_unit(projection.residuals)
        return scores.sum(axis=1), scores @ scores.T


def _moments(design: Design, tile: Tile) -> tuple[Floats, Floats]:
    """Of the stacked series, and the sum of the units' projections off their own means."""
    projection = design.project(design.sample(tile))
    stacked, shape = projection.residuals.reshape(-1, tile.n_units), projection.residuals.shape[1:]
    means = np.broadcast_to(projection.bases.columns[0], shape)
    counts = np.broadcast_to(projection.observed, shape).sum(axis=1)
    return stacked @ stacked.T, np.diag(counts) - means @ means.T
