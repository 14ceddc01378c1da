"""What a linear estimator takes from each projected unit, and how it solves on the sum."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar

import numpy as np

from xpanel.arrays import Floats, Ints, Mask
from xpanel.data.tile import Tile
from xpanel.engine.resample import Statistic
from xpanel.errors import ModelError
from xpanel.fitting.estimator import Contributions, Derived, FittedRows, Refit, Solution
from xpanel.fitting.linear.design import Design, Pieces, Projection
from xpanel.fitting.linear.identification import UnitCounts, Variation
from xpanel.kernels.draws import PooledSums
from xpanel.kernels.moments import least_squares, pair_index
from xpanel.kernels.projection import project_out
from xpanel.model.formula import Formula
from xpanel.model.sample import Sample

# The projection to regress on, and (regressor, unit): each unit's part in a bias correction.
Adjustment: TypeAlias = Callable[[Projection], tuple[Projection, Floats]]
Counts: TypeAlias = dict[str, Any]
Kept = TypeVar("Kept")


def per_projection(method: Callable[[Any, Projection], Kept]) -> Callable[[Any, Projection], Kept]:
    """Keeps a regression's work on the projection, as if it were a cached property of that."""

    @wraps(method)
    def once(self: Any, projection: Projection) -> Kept:
        if (name := method.__qualname__) not in (kept := vars(projection)):
            kept[name] = method(self, projection)
        return kept[name]

    return once


class Term(NamedTuple):
    """Part of how k equations move with the columns that are projected out.

    If the columns change by D, these change by `series` times D times the coefficients that
    the `loadings` stand for. Either may have length one along k, or along the units.
    """

    series: Floats  # (k, period, unit)
    loadings: Floats  # (k, column, unit)


def product_terms(projection: Projection, first: Floats, second: Floats) -> list[Term]:
    """For the products of k combinations of the series with one other: (k, series, unit or 1)."""
    residuals, loadings = (
        [_combined(weights, values) for weights in (-first, second)]
        for values in (projection.residuals, projection.loadings)
    )
    return [Term(residuals[0], loadings[1]), Term(residuals[1], loadings[0])]


def _combined(weights: Floats, values: Floats) -> Floats:
    if weights.shape[-1] == 1:
        return np.tensordot(weights[..., 0], values, axes=1)
    return np.einsum("ksn,stn->ktn", weights, values)


@dataclass(frozen=True)
class SharedEquations:
    """k equations that are the same function of every unit's projection.

    Each is the product of two combinations of the residuals, plus its `effect` times the sum of
    the subdiagonals of the projection matrix, which count for 1, `decay`, its square and so on.
    """

    first: Floats  # (k, series)
    second: Floats  # (series,)
    effects: Floats
    decay: float = 0.0

    def __call__(self, projection: Projection) -> list[Term]:
        terms = product_terms(projection, self.first[..., None], self.second[None, :, None])
        if not self.effects.any():
            return terms
        bases = projection.bases.columns
        powers, periods = self.decay ** np.arange(bases.shape[1]), np.arange(bases.shape[1])
        weights = np.append(0.0, powers)[np.abs(periods[:, np.newaxis] - periods)]
        moved, _ = project_out(list(weights @ bases * projection.observed), bases)
        loadings = np.einsum("k,cd->ckd", self.effects, np.eye(len(bases)))[..., np.newaxis]
        return terms + [
            Term(s[np.newaxis], own) for s, own in zip(moved[1:], loadings[1:], strict=True)
        ]


def slope_terms(bread: Floats, params: Floats, projection: Projection) -> list[Term]:
    """For `bread` times the normal equations at `params`. The last axes are the unit, or 1."""
    residual = np.vstack([np.ones_like(params[:1]), -params])[np.newaxis]
    return product_terms(projection, np.pad(bread, [(0, 0), (1, 0), (0, 0)]), residual)


@dataclass(frozen=True)
class Regression(ABC):
    """With an `adjustment`, the features end with each unit's part in the bias correction."""

    vcovs: ClassVar[tuple[str, ...]]  # the analytic ones
    is_pooled: ClassVar[bool] = True  # each projection's features start with its cross-products

    design: Design
    vcov: str
    adjustment: Adjustment | None = None
    converged: bool = True  # whatever led up to the design

    @abstractmethod
    def own_features(self, projections: list[Projection]) -> Floats:
        """(feature, unit), zero for a unit that is not used."""

    @abstractmethod
    def own_solution(self, total: Floats) -> Solution: ...

    @abstractmethod
    def equations(self, total: Floats) -> list[Callable[[Projection], list[Term]]]:
        """For each projection, how the estimate moves with the columns that are projected out."""

    def equations_on(
        self, projections: list[Projection], equations: Sequence[Callable[[Projection], list[Term]]]
    ) -> Sequence[Callable[[Projection], list[Term]]]:
        """The `equations`, with any that depend on all of a tile's projections together."""
        return equations

    @property
    def n_estimates(self) -> int:
        """The coefficients, and what is `derived`."""
        return len(self.formula.regressors)

    def derived(self, total: Floats) -> Derived | None:
        return None

    def own_counts(self, projections: list[Projection], pieces: Pieces, used: Mask) -> Counts:
        """Further sums of the second pass, which end up as `UnitCounts.of_regression`."""
        return {}

    @property
    def formula(self) -> Formula:
        """With the terms that have a coefficient. The design's may have more."""
        return self.design.formula

    @property
    def unit_terms(self) -> list[str]:
        """The labels of the `unit_params`, if there are any."""
        return []

    def unit_params(self, projections: list[Projection], params: Floats) -> Floats:
        return self.coefficients(projections, params)[: len(self.unit_terms)]

    def redundant(self, projection: Projection) -> Mask:
        """(regressor, unit): what makes a unit singular on its own."""
        return projection.own_fit[1]

    @property
    def n_regressors(self) -> int:
        return len(self.design.formula.regressors)

    @property
    def width(self) -> int:
        return (self.n_regressors + 1) ** 2

    @property
    def spare_periods(self) -> int:
        """How many periods a unit needs beyond the rank of its projection."""
        return 1

    @property
    def centres_on_mean(self) -> bool:
        return self.vcov == "nonparametric"

    def long_enough(self, projections: list[Projection]) -> Mask:
        return np.all([p.degrees_of_freedom >= self.spare_periods for p in projections], axis=0)

    def used(self, projections: list[Projection]) -> Mask:
        return self.long_enough(projections)

    def coefficients(self, projections: list[Projection], params: Floats) -> Floats:
        """(regressor, unit or 1): the slopes that each unit's residuals are taken at."""
        return params[:, np.newaxis]

    def contributions(self, tile: Tile) -> Contributions:
        pieces, projections, features = self._evaluate(tile)
        rows = partial(self._fitted_rows, pieces, projections)
        own = self.design.checks(tile, pieces, projections[0], self.used(projections))
        return Contributions(features, self.count(projections, pieces)._replace(own=own), rows)

    def features(self, tile: Tile) -> Floats:
        return self._evaluate(tile)[2]

    @property
    def needs_subdiagonals(self) -> bool:
        return False

    def summed_features(self, sums: PooledSums) -> Floats:
        """The sum of the features, for the regressions that need no more than these."""
        return sums.products

    def _evaluate(self, tile: Tile) -> tuple[Pieces, list[Projection], Floats]:
        pieces = self.design.pieces(tile)
        projections = self.design.projections(pieces.sample, pieces.columns)
        if self.adjustment is None:
            features = self.own_features(projections)
        else:
            projection, correction = self.adjustment(*projections)
            projections = [projection]
            features = np.vstack([self.own_features(projections), correction])
        return pieces, projections, pieces.by_unit(pieces.weighted(features))

    @property
    def sums_rows(self) -> bool:
        """Whether the features are the cross-products alone, in which each row has its own part."""
        return False

    def _fitted_rows(self, pieces: Pieces, projections: list[Projection]) -> FittedRows:
        used = self.used(projections)
        features = partial(_row_products, pieces, projections, used) if self.sums_rows else None
        return FittedRows(self.design.rows, pieces.by_unit(pieces.sample.observed & used), features)

    def count(self, projections: list[Projection], pieces: Pieces | None = None) -> UnitCounts:
        pieces = pieces or Pieces(Sample([], projections[0].observed))
        long_enough, used = self.long_enough(projections), self.used(projections)
        singular = np.zeros(self.n_regressors, dtype=np.int64)
        if (left_out := long_enough & ~used).any():
            singular = np.any(list(map(self.redundant, projections)), axis=0)[:, left_out].sum(1)
        lengths = pieces.by_unit(projections[0].n_periods * used).astype(np.int64)
        own_fits = [(p.has_own_fit & used).sum() for p in projections if self.centres_on_mean]
        weights = pieces.weighted(long_enough.astype(np.float64))
        return UnitCounts(
            np.bincount(lengths[lengths > 0], minlength=len(self.design.active) + 1),
            int(np.count_nonzero(pieces.by_unit(long_enough))),
            singular,
            np.array(own_fits, dtype=np.int64),
            [Variation.of(p, weights) for p in projections],
            of_regression=self.own_counts(projections, pieces, used),
        )

    def curvature(self, n_features: int) -> Floats:
        """As `Estimate.curvature`."""
        places = pair_index(self.n_regressors + 1)[1:, 1:]
        return np.equal.outer(places, np.arange(n_features)).astype(np.float64)

    def solve(self, total: Floats) -> Solution:
        if self.adjustment is None:
            solution = self.own_solution(total)
        else:
            solution = self._corrected(*np.split(total, [-self.n_regressors]))
        return solution._replace(converged=solution.converged and self.converged)

    def combined(self, parts: Iterable[tuple[Floats, Floats]]) -> Solution:
        """From each projection's estimates, and their influence in its own features."""
        multipliers, (params, influences) = self.design.multipliers, zip(*parts, strict=True)
        scaled = [times * part for times, part in zip(multipliers, influences, strict=True)]
        return Solution(np.dot(multipliers, params), influence=np.hstack(scaled))

    def _corrected(self, own: Floats, correction: Floats) -> Solution:
        uncorrected = self.own_solution(own)
        params = uncorrected.params + correction
        influence = self.influence_at(own, params, uncorrected)
        return Solution(params, influence=np.pad(influence, [(0, 0), (0, len(params))]))

    def influence_at(self, total: Floats, params: Floats, solution: Solution) -> Floats:
        """The influence once a correction has moved the `solution` to `params`."""
        assert solution.influence is not None
        return solution.influence

    def describe_errors(self, counts: UnitCounts) -> str:
        return "nonparametric (Pesaran 2006)" if self.centres_on_mean else "clustered by unit"

    def refit(self, noise: list[Floats]) -> Refit:
        """A bootstrap draw on this design. `noise` is the full sample's, by projection."""
        return Refit(Statistic(self.features), partial(self.solve_draw, noise))

    def solve_draw(self, noise: list[Floats], total: Floats) -> Solution:
        if not self.is_identified(total, noise):
            raise ModelError("This draw does not identify the model.")
        return self.estimate(total)

    def estimate(self, total: Floats) -> Solution:
        """As `solve`, for a bootstrap draw, which needs no influence."""
        solution, derived = self.solve(total), self.derived(total)
        whole = solution.followed_by(derived.solution) if derived else solution
        return whole._replace(influence=None)

    def is_identified(self, total: Floats, noise: list[Floats]) -> bool:
        return not any(
            least_squares(part[:, np.newaxis], floor[:, np.newaxis])[1].any()
            for part, floor in zip(total.reshape(len(noise), -1), noise, strict=True)
        )


def _row_products(pieces: Pieces, projections: list[Projection], used: Mask, units: Ints) -> Floats:
    roots = np.sqrt(pieces.weighted(used.astype(np.float64)))
    first, second = np.triu_indices(len(projections[0].residuals))
    by_unit = (pieces.by_unit(p.residuals * roots)[..., units] for p in projections)
    return np.concatenate([residuals[first] * residuals[second] for residuals in by_unit])
