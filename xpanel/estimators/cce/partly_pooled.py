"""A mean group in which some slopes are the same for all units."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Ints, Mask
from xpanel.data.panel import Panel
from xpanel.engine.source import Source
from xpanel.errors import ModelError, listed
from xpanel.estimators.cce.variant import Variant, dynamic_terms, named_regressors, with_more
from xpanel.fitting.estimator import Estimate, Solution, Totals
from xpanel.fitting.inference.analytic import GENERATED
from xpanel.fitting.linear.design import Design, Projection
from xpanel.fitting.linear.mean_group import MeanGroup
from xpanel.fitting.linear.regression import Term, per_projection, slope_terms
from xpanel.fitting.linear.unit_output import unit_outputs
from xpanel.fitting.sampling import Sampling
from xpanel.kernels.moments import COLLINEAR, n_pairs, pair_index, residual_products
from xpanel.kernels.sweep import swept
from xpanel.model.formula import Formula
from xpanel.results.long_run import short_panel


@dataclass(frozen=True)
class Pooling(Variant):
    labels: tuple[str, ...]

    @classmethod
    def specify(cls, panel: Panel, formula: Formula, pooled: Sequence[str]) -> "Pooling":
        labels = named_regressors("pooled", pooled, formula, panel)
        if len(labels) == len(formula.labels):
            raise ModelError("pooled names every regressor, which leaves no mean group. Use ccep.")
        return cls(labels)

    @property
    def vcovs(self) -> tuple[str, ...]:
        return (*MeanGroup.vcovs, GENERATED)

    @property
    def refusals(self) -> Mapping[str, str]:
        return {
            "wild_test": "wild_test refits one set of normal equations, and partly pooled slopes "
            "come from two. With few clusters use vcov='jackknife'."
        }

    def regression(self, source: Source, design: Design, vcov: str) -> "PartlyPooled":
        is_pooled = np.isin(design.formula.labels, self.labels)
        places = np.flatnonzero(is_pooled), np.flatnonzero(~is_pooled)
        return PartlyPooled(design, vcov, pooled=places[0], own=places[1])

    def completed(
        self, source: Source, regression: "PartlyPooled", totals: Totals, estimate: Estimate
    ) -> Estimate:
        found, solution = estimate.findings, estimate.solution
        if not Sampling.of(source.panel).clusters:  # which have a factor of their own
            inflation = np.sqrt(found.n_units / (found.n_units - 1))
            solution = replace(regression, inflation=inflation).solve(totals.features)
        if regression.design.correction == "jackknife":
            slopes = [part.slopes for part in regression.parts(totals.features)]
            outputs = unit_outputs(source, replace(regression, slopes=slopes), solution.params)
            found = replace(found, unit_outputs=outputs)
        bias = short_panel("from the lagged outcome", found.n_units, found.nobs)
        bias = bias if dynamic_terms(found.formula) else []
        found = with_more(
            replace(found, title="Partly pooled CCE mean group", short_t=bias or found.short_t),
            details={"Pooled": listed(found.formula.labels[k] for k in regression.pooled)},
            warnings=bias,
        )
        return replace(estimate, solution=solution, findings=found)


class _Part(NamedTuple):
    """The solution on one projection."""

    slopes: Floats  # the pooled ones
    bread: Floats
    means: Floats  # (own term, outcome and pooled terms): of the units' coefficients on the first
    weight: float  # of the units


@dataclass(frozen=True)
class PartlyPooled(MeanGroup):
    """Features, for each projection: a one; the pooled terms' squares; the cross-products that the
    other terms leave of the outcome and the pooled terms; and the coefficients that leave those.
    """

    pooled: Ints = field(kw_only=True)  # places among the regressors
    own: Ints = field(kw_only=True)
    inflation: float = 1.0  # of the units' deviations, for the degree of freedom of their mean
    slopes: list[Floats] | None = None  # by projection, where those differ from the estimate

    @property
    def spare_periods(self) -> int:
        return len(self.own) + 1

    @property
    def centres_on_mean(self) -> bool:
        return False

    def describe_errors(self, counts: object) -> str:
        return "nonparametric, with the error that the pooled slopes put into the others"

    @per_projection
    def _swept(self, projection: Projection) -> tuple[Floats, Mask]:
        products = projection.products[pair_index(self.n_regressors + 1)]
        return swept(products, projection.noise, list(1 + self.own))

    def _on_own(self, projection: Projection) -> Floats:
        return self._swept(projection)[0][np.ix_(1 + self.own, np.append(0, 1 + self.pooled))]

    def redundant(self, projection: Projection) -> Mask:
        return self._swept(projection)[1][1:]

    def own_features(self, projections: list[Projection]) -> Floats:
        used, rest, rows = self.used(projections), np.append(0, 1 + self.pooled), []
        first, second = rest[np.array(np.triu_indices(len(rest)))]
        for projection in projections:
            squares = projection.products[pair_index(self.n_regressors + 1).diagonal()[rest[1:]]]
            on_own = self._on_own(projection).reshape(-1, len(used))
            rows += [np.ones(len(used)), squares, self._swept(projection)[0][first, second], on_own]
        return np.vstack(rows) * used

    def parts(self, total: Floats) -> list[_Part]:
        return list(map(self._part, np.split(total, len(self.design.multipliers))))

    def _part(self, total: Floats) -> _Part:
        size = len(self.pooled) + 1
        squares, packed, sums = np.split(total, [size, size + n_pairs(size)])
        products = packed[pair_index(size)][..., np.newaxis]
        matrix, redundant = swept(products, COLLINEAR * squares, range(1, size))
        if redundant.any():
            raise ModelError(
                f"Nothing is left of {self.formula.labels[self.pooled[redundant.argmax() - 1]]!r} "
                "once each unit has its own slopes on the terms that are not pooled. Pool more of "
                "them, or drop it."
            )
        means = sums.reshape(-1, size) / total[0]
        return _Part(matrix[1:, 0, 0], -matrix[1:, 1:, 0], means, total[0])

    def own_solution(self, total: Floats) -> Solution:
        return self.combined(map(self._solution, self.parts(total)))

    def _solution(self, part: _Part) -> tuple[Floats, Floats]:
        residual, size = np.append(1.0, -part.slopes), len(self.pooled) + 1
        means, first = part.means @ residual, size + n_pairs(size)
        params = np.empty(self.n_regressors)
        params[self.pooled], params[self.own] = part.slopes, means
        influence = np.zeros((self.n_regressors, first + part.means.size))
        influence[self.pooled, size:first] = part.bread @ residual_products(part.slopes)[1:]
        influence[self.own, 0] = -means
        influence[self.own, first:] = np.kron(np.eye(len(means)), residual)
        influence[self.own] *= self.inflation / part.weight
        influence[self.own] -= part.means[:, 1:] @ influence[self.pooled]
        return params, influence

    def coefficients(self, projections: list[Projection], params: Floats | None = None) -> Floats:
        assert params is not None
        slopes = self.slopes or [params[self.pooled]] * len(projections)
        by_projection = list(map(self._coefficients, projections, slopes))
        return np.tensordot(self.design.multipliers, by_projection, axes=1)

    def _coefficients(self, projection: Projection, slopes: Floats) -> Floats:
        on_own = self._on_own(projection)
        values = np.empty((self.n_regressors, on_own.shape[-1]))
        values[self.pooled], values[self.own] = slopes[:, None], np.append(1.0, -slopes) @ on_own
        return values

    def equations(self, total: Floats) -> list[Callable[[Projection], list[Term]]]:
        parts = zip(self.design.multipliers, self.parts(total), strict=True)
        return [partial(self._terms, times, part) for times, part in parts]

    def _terms(self, times: float, part: _Part, projection: Projection) -> list[Term]:
        on_own, own, pooled = self._on_own(projection), self.own, self.pooled
        bread = np.zeros((self.n_regressors, self.n_regressors, on_own.shape[-1]))
        bread[np.ix_(pooled, pooled)] = part.bread[..., np.newaxis]
        bread[np.ix_(pooled, own)] = -np.einsum("pq,hqn->phn", part.bread, on_own[:, 1:])
        bread[np.ix_(own, own)] = (
            -self._swept(projection)[0][np.ix_(1 + own, 1 + own)] / part.weight
        )
        bread[own] -= np.tensordot(part.means[:, 1:], bread[pooled], axes=1)
        return slope_terms(times * bread, self._coefficients(projection, part.slopes), projection)
