"""Two-stage least squares on the projected units, pooled or unit by unit.

The design's formula has the excluded instruments as its last terms, so that they share the
sample and the projection.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Ints, Mask
from xpanel.errors import ModelError
from xpanel.fitting.linear.design import Pieces, Projection
from xpanel.fitting.linear.mean_group import MeanGroup
from xpanel.fitting.linear.pooled import Pooled
from xpanel.fitting.linear.regression import Counts, Term, per_projection, product_terms
from xpanel.kernels.moments import COLLINEAR, pair_index, residual_products
from xpanel.kernels.sweep import swept
from xpanel.model.formula import Formula

WEAK = 10.0  # a first stage's F (Staiger and Stock 1997)
FIRST_STAGES = "first_stages"


class Roles(NamedTuple):
    """Places among the series, of which the outcome is the first."""

    n_series: int
    n_regressors: int
    endogenous: Ints

    @property
    def regressors(self) -> Ints:
        return 1 + np.arange(self.n_regressors)

    @property
    def instruments(self) -> Ints:
        """The exogenous regressors, and then the excluded instruments."""
        return np.setdiff1d(np.arange(1, self.n_series), self.endogenous)

    @property
    def n_surplus(self) -> int:
        return len(self.instruments) - self.n_regressors

    def of(self, formula: Formula) -> Formula:
        return replace(formula, regressors=formula.regressors[: self.n_regressors])


class Stages(NamedTuple):
    """The last axis is the unit, or has length one. Series are combined by (series, unit)."""

    roles: Roles
    products: Floats  # (series, series)
    on_instruments: Floats  # (series, series): each column's coefficients on the instruments
    inverse: Floats  # (regressor, regressor): of the products of their fitted values
    slopes: Floats  # zero for the excluded instruments
    redundant: Mask  # among the series after the outcome

    @classmethod
    def of(cls, roles: Roles, packed: Floats, noise: Floats) -> "Stages":
        products, z, w = packed[pair_index(roles.n_series)], roles.instruments, roles.regressors
        first, redundant = swept(products, noise, list(z))
        on_instruments = np.zeros_like(products)
        on_instruments[z] = first[z]
        on_instruments[np.ix_(z, z)] = np.eye(len(z))[..., np.newaxis]
        explained = np.einsum("zan,zbn->abn", products[z], on_instruments[z])
        floors = noise + COLLINEAR * np.einsum("kkn->kn", products)
        second, is_unexplained = swept(explained, floors, list(w))
        slopes = np.zeros(products.shape[1:])
        slopes[w] = second[w, 0]
        inverse, redundant = -second[np.ix_(w, w)], redundant | is_unexplained
        return cls(roles, products, on_instruments, inverse, slopes[1:], redundant[1:])

    @property
    def residual(self) -> Floats:
        return np.vstack([np.ones_like(self.slopes[:1]), -self.slopes])

    @property
    def bread(self) -> Floats:
        """(regressor, series): from the series' products with the residual to the estimate."""
        return np.einsum(
            "kjn,sjn->ksn", self.inverse, self.on_instruments[:, self.roles.regressors]
        )

    def fitted(self, combination: Floats) -> Floats:
        return np.einsum("zsn,sn->zn", self.on_instruments, combination)

    def square(self, combination: Floats) -> Floats:
        return np.einsum("an,abn,bn->n", combination, self.products, combination)

    def apart(self, place: int) -> Floats:
        """A regressor less its 2SLS fit on the others (Sanderson and Windmeijer 2016)."""
        combination, column = np.zeros(self.products.shape[1:]), self.inverse[:, place - 1]
        combination[self.roles.regressors] = column / np.where(column, column, 1)[place - 1]
        return combination

    def terms(self, times: float, projection: Projection) -> list[Term]:
        in_instruments = self.fitted(self.residual)
        on_regressors = np.zeros_like(self.bread)
        on_regressors[:, self.roles.regressors] = self.inverse
        return [
            *product_terms(projection, times * self.bread, (self.residual - in_instruments)[None]),
            *product_terms(projection, times * on_regressors, in_instruments[np.newaxis]),
        ]


@dataclass(frozen=True)
class PooledTwoStage(Pooled):
    roles: Roles = field(kw_only=True)

    @property
    def formula(self) -> Formula:
        return self.roles.of(self.design.formula)

    def stages(self, total: Floats) -> Stages:
        """Of one projection's features."""
        stages = Stages.of(self.roles, total[:, np.newaxis], np.zeros((self.roles.n_series, 1)))
        if stages.redundant.any():
            raise ModelError(
                "The instruments do not move each endogenous regressor apart from the other "
                "regressors, so the model is not identified. Add instruments."
            )
        return stages

    def _solve(self, total: Floats) -> tuple[Floats, Floats]:
        stages = self.stages(total)
        slopes = stages.slopes[:, 0]
        return slopes[: self.roles.n_regressors], stages.bread[..., 0] @ residual_products(slopes)

    def coefficients(self, projections: list[Projection], params: Floats) -> Floats:
        return np.pad(params, (0, self.n_regressors - len(params)))[:, np.newaxis]

    def equations(self, total: Floats) -> list[Callable[[Projection], list[Term]]]:
        multipliers = self.design.multipliers
        parts = zip(multipliers, np.split(total, len(multipliers)), strict=True)
        return [partial(self.stages(part).terms, times) for times, part in parts]


class FirstStages(NamedTuple):
    """Over the units, for each endogenous regressor."""

    n_fits: int
    log_f: Floats
    n_weak: Ints


@dataclass(frozen=True)
class TwoStageMeanGroup(MeanGroup):
    roles: Roles = field(kw_only=True)

    @property
    def formula(self) -> Formula:
        return self.roles.of(self.design.formula)

    @property
    def spare_periods(self) -> int:
        return len(self.roles.instruments) + 1

    @per_projection
    def _stages(self, projection: Projection) -> Stages:
        return Stages.of(self.roles, projection.products, projection.noise)

    def redundant(self, projection: Projection) -> Mask:
        return self._stages(projection).redundant

    def coefficients(self, projections: list[Projection], params: Floats | None = None) -> Floats:
        slopes = [self._stages(projection).slopes for projection in projections]
        return np.tensordot(self.design.multipliers, slopes, axes=1)

    def own_features(self, projections: list[Projection]) -> Floats:
        return super().own_features(projections)[: 1 + self.roles.n_regressors]

    def own_counts(self, projections: list[Projection], pieces: Pieces, used: Mask) -> Counts:
        stages, roles, ratios = self._stages(projections[0]), self.roles, []
        spare = projections[0].degrees_of_freedom - len(roles.instruments)
        for combination in map(stages.apart, roles.endogenous):
            explained = stages.square(stages.fitted(combination))[used]
            left = np.maximum(stages.square(combination)[used] - explained, COLLINEAR * explained)
            ratios.append(explained / left * spare[used] / (roles.n_surplus + 1))
        statistics = np.array(ratios)
        sums = FirstStages(int(used.sum()), np.log(statistics).sum(1), (statistics < WEAK).sum(1))
        return {FIRST_STAGES: sums}

    def equations(self, total: Floats) -> list[Callable[[Projection], list[Term]]]:
        return [partial(self._terms, times / total[0]) for times in self.design.multipliers]

    def _terms(self, share: float, projection: Projection) -> list[Term]:
        return self._stages(projection).terms(share, projection)
