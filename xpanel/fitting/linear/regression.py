"""What a linear estimator takes from each projected unit, and how it solves on the sum."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, TypeAlias

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.tile import Tile
from xpanel.engine.resample import Statistic
from xpanel.errors import ModelError
from xpanel.fitting.estimator import Contributions, Refit, Solution
from xpanel.fitting.linear.design import Design, Projection
from xpanel.fitting.linear.identification import UnitCounts, Variation
from xpanel.kernels.moments import least_squares

# The projection to regress on, and (regressor, unit): each unit's part in a bias correction.
Adjustment: TypeAlias = Callable[[Projection], tuple[Projection, Floats]]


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
        projections, features = self._evaluate(tile)
        return Contributions(features, self.count(projections))

    def features(self, tile: Tile) -> Floats:
        return self._evaluate(tile)[1]

    def _evaluate(self, tile: Tile) -> tuple[list[Projection], Floats]:
        projections = self.design.projections(self.design.sample(tile))
        if self.adjustment is None:
            return projections, self.own_features(projections)
        projection, correction = self.adjustment(*projections)
        return [projection], np.vstack([self.own_features([projection]), correction])

    def count(self, projections: list[Projection]) -> UnitCounts:
        long_enough, used = self.long_enough(projections), self.used(projections)
        singular = np.zeros(self.n_regressors, dtype=np.int64)
        if (left_out := long_enough & ~used).any():
            singular = np.any([p.own_fit[1] for p in projections], axis=0)[:, left_out].sum(axis=1)
        lengths = projections[0].n_periods[used].astype(np.int64)
        own_fits = [(p.has_own_fit & used).sum() for p in projections if self.centres_on_mean]
        return UnitCounts(
            np.bincount(lengths, minlength=len(self.design.active) + 1),
            int(np.count_nonzero(long_enough)),
            singular,
            np.array(own_fits, dtype=np.int64),
            [Variation.of(p, long_enough.astype(np.float64)) for p in projections],
        )

    def solve(self, total: Floats) -> Solution:
        if self.adjustment is None:
            solution = self.own_solution(total)
        else:
            solution = self._corrected(*np.split(total, [-self.n_regressors]))
        return solution._replace(converged=solution.converged and self.converged)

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
        return self.solve(total)._replace(influence=None)

    def is_identified(self, total: Floats, noise: list[Floats]) -> bool:
        return not any(
            least_squares(part[:, np.newaxis], floor[:, np.newaxis])[1].any()
            for part, floor in zip(total.reshape(len(noise), -1), noise, strict=True)
        )
