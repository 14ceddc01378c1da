"""What each CCE estimator supplies: features per unit, and a solve on their sum."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.tile import Tile
from xpanel.estimators.bootstrap.refit import Estimate
from xpanel.estimators.cce.design import Design, Projection
from xpanel.estimators.sandwich import Solution
from xpanel.kernels.moments import least_squares
from xpanel.model.formula import Formula


@dataclass(frozen=True)
class Method(ABC):
    name: ClassVar[str]
    title: ClassVar[str]
    vcovs: ClassVar[tuple[str, ...]]  # the analytic ones
    is_pooled: ClassVar[bool] = True  # each projection's features start with its cross-products

    design: Design
    vcov: str
    is_balanced: bool  # every unit with a usable row has all of them

    @classmethod  # noqa: B027
    def check_formula(cls, formula: Formula) -> None:
        """Refuse a formula that the method is not valid for."""

    @property
    def n_regressors(self) -> int:
        return len(self.design.model.formula.regressors)

    @property
    def width(self) -> int:
        return (self.n_regressors + 1) ** 2

    @property
    def spare_periods(self) -> int:
        """How many periods a unit needs beyond the rank of its projection."""
        return 1

    def long_enough(self, projections: list[Projection]) -> Mask:
        return np.all([p.degrees_of_freedom >= self.spare_periods for p in projections], axis=0)

    def used(self, projections: list[Projection]) -> Mask:
        return self.long_enough(projections)

    @abstractmethod
    def features(self, projections: list[Projection]) -> Floats:
        """(feature, unit), zero for a unit that is not used."""

    @abstractmethod
    def solve(self, total: Floats) -> Solution: ...

    def estimate(self, total: Floats) -> Estimate:
        """As `solve`, for a bootstrap draw, which needs no influence."""
        solution = self.solve(total)
        return Estimate(solution.params, solution.converged)

    def is_identified(self, total: Floats, noise: list[Floats]) -> bool:
        """Whether a bootstrap draw's sums can be solved; `noise` is the full sample's."""
        return not any(
            least_squares(part[:, np.newaxis], floor[:, np.newaxis])[1].any()
            for part, floor in zip(total.reshape(len(noise), -1), noise, strict=True)
        )

    def describe_vcov(self, total: Floats) -> str:
        return "clustered by unit" if self.vcov == "cluster" else "nonparametric (Pesaran 2006)"

    def coefficients(self, projections: list[Projection], params: Floats) -> Floats:
        """(regressor, unit or 1): the slopes that each unit's residuals are taken at."""
        return params[:, np.newaxis]

    def tile_features(self, tile: Tile) -> Floats:
        return self.features(self.design.projections(self.design.sample(tile)))
