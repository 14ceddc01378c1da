"""A mean group that also averages the units' own long runs: CS-ARDL and CS-ECM (Chudik,
Mohaddes, Pesaran and Raissi 2016; Pesaran and Smith 1995).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.fitting.estimator import Derived
from xpanel.fitting.linear.design import Pieces, Projection
from xpanel.fitting.linear.mean_group import MeanGroup, mean_of
from xpanel.fitting.linear.regression import Counts, Term
from xpanel.results.combinations import SteadyState
from xpanel.results.long_run import OF_UNITS, UNSTABLE


@dataclass(frozen=True)
class LongRunMeanGroup(MeanGroup):
    """Further features: a one if the unit's ratios exist, those ratios, and its adjustment."""

    steady: SteadyState = field(kw_only=True)

    def _ratios(self, coefficients: Floats, used: Mask) -> tuple[Floats, Mask]:
        values = self.steady.values(coefficients.T).T
        exists = used & np.isfinite(values).all(axis=0)
        return np.where(exists, values, 0), exists

    def own_features(self, projections: list[Projection]) -> Floats:
        features = super().own_features(projections)
        values, exists = self._ratios(features[1:], features[0] > 0)
        return np.vstack([features, exists, values])

    def own_counts(self, projections: list[Projection], pieces: Pieces, used: Mask) -> Counts:
        adjustment = self.steady.values(self.coefficients(projections).T)[:, -1]
        n_unstable = int(np.count_nonzero(pieces.by_unit(used & (adjustment >= 0))))
        return {**super().own_counts(projections, pieces, used), UNSTABLE: n_unstable}

    def derived(self, total: Floats) -> Derived:
        mean = mean_of(total, 1 + len(self.unit_terms), len(self.steady.labels))
        return Derived(OF_UNITS, self.steady.labels, mean)

    @property
    def n_estimates(self) -> int:
        return super().n_estimates + len(self.steady.labels)

    def equations_on(
        self, projections: list[Projection], equations: Sequence[Callable[[Projection], list[Term]]]
    ) -> Sequence[Callable[[Projection], list[Term]]]:
        coefficients = self.coefficients(projections)[: len(self.unit_terms)]
        exists = self._ratios(coefficients, self.used(projections))[1]
        gradients = np.where(exists, self.steady.gradients(coefficients.T).transpose(1, 2, 0), 0)
        return [partial(_with_ratios, gradients, own) for own in equations]


def _with_ratios(
    gradients: Floats, equations: Callable[[Projection], list[Term]], projection: Projection
) -> list[Term]:
    def longer(part: Floats) -> Floats:
        if len(part) == 1:  # it is the same for every equation
            return part
        return np.concatenate([part, np.einsum("mkn,ktn->mtn", gradients, part)])

    return [Term(*map(longer, term)) for term in equations(projection)]
