"""The columns that stand in for the factors: observed ones, averages, and their components."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from xpanel.arrays import Floats, Ints, Mask
from xpanel.errors import ModelError, counted
from xpanel.estimators.gmm.first_pass import FirstPass
from xpanel.estimators.gmm.model import GmmModel
from xpanel.estimators.gmm.solve import independent

Criterion: TypeAlias = Literal["ER", "GR", "KP"]

_ZERO_MEAN = 1e-12  # a squared mean below this share of the mean square is rounding
_ZERO_SINGULAR_VALUE = 1e-12
_CLEAR_OF_ZERO = 3  # standard errors


class Factors(NamedTuple):
    """The observed factors, and the combinations of proxies that follow them."""

    labels: list[str]  # of the combinations
    mix: Floats  # (proxy, combination)
    # If the mix is estimated: how the combinations move in each equation with each proxy's mean
    # in each equation, (equation, combination, proxy, equation).
    drift: Floats | None = None


@dataclass(frozen=True)
class Proxies:
    """Columns by equation, zero where an equation has no units."""

    labels: list[str]
    means: Floats
    mocks: Floats
    floors: Floats  # per proxy, the sum of squared means that rounding could give
    is_weak: Mask  # per proxy, whether its mean could be zero in every period
    known: Floats  # the observed factors that are not redundant
    known_labels: list[str]
    redundant: list[str]  # the other observed factors
    n_periods: int  # that have units

    @classmethod
    def of(cls, model: GmmModel, first_pass: FirstPass, *, unit_effects: bool) -> "Proxies":
        periods = [equation.period for equation in model.layout.equations]
        counts, has_units = np.maximum(first_pass.by_equation, 1), first_pass.by_equation > 0

        def means(sums: Floats) -> Floats:
            return (sums.reshape(-1, len(first_pass.by_period))[:, periods] / counts).T

        names = ["constant"] * unit_effects + [term.label for term in model.common]
        series = [np.ones(len(periods))] * unit_effects + [
            e.high[periods] for e in first_pass.common
        ]
        known = np.where(has_units, np.reshape(series, (-1, len(periods))), 0.0).T
        if unit_effects:  # so that a series far from zero is not taken for the constant
            known[has_units, 1:] -= known[has_units.argmax(), 1:]
        keep = independent(known.T @ known)
        averages, squares = means(first_pass.proxy_sums), means(first_pass.proxy_squares)
        margins = _CLEAR_OF_ZERO**2 * (squares - averages**2) / counts[:, np.newaxis]
        return cls(
            model.proxy_labels,
            averages,
            means(first_pass.mock_sums),
            _ZERO_MEAN * squares.sum(axis=0),
            np.logical_and.reduce(averages**2 <= margins),
            known[:, keep],
            [name for name, kept in zip(names, keep, strict=True) if kept],
            [name for name, kept in zip(names, keep, strict=True) if not kept],
            int(has_units.sum()),
        )

    def columns(self, factors: Factors) -> Floats:
        return np.hstack([self.known, self.means @ factors.mix])

    def weak_in(self, factors: Factors) -> list[str]:
        """The proxies that leave one of the combinations with nothing but noise."""
        used = factors.mix != 0
        is_noise = ~(used & ~self.is_weak[:, np.newaxis]).any(axis=0)
        return [self.labels[place] for place in np.flatnonzero(used[:, is_noise].any(axis=1))]

    def subset(self, chosen: Sequence[int] | Ints) -> Factors:
        """Those of the chosen proxies that add something to the columns before them."""
        places, n_known = np.array(chosen, dtype=np.int64), self.known.shape[1]
        columns = np.hstack([self.known, self.means[:, places]])
        floors = np.append(np.zeros(n_known), self.floors[places])
        kept = places[independent(columns.T @ columns, floors)[n_known:]]
        return Factors([self.labels[place] for place in kept], np.eye(len(self.labels))[:, kept])

    def _unexplained(self, columns: Floats) -> Floats:
        basis = np.linalg.qr(self.known).Q
        return columns - basis @ (basis.T @ columns)

    @cached_property
    def _rank(self) -> int:
        return len(self.subset(range(len(self.labels))).labels)

    def components(self, count: int) -> Factors:
        """The leading principal components of what the observed factors leave of the proxies."""
        if count > self._rank:
            raise ModelError(
                f"The proxies' averages have rank {self._rank}, too low for "
                f"{counted(count, 'factor')}. Lower n_factors, or use proxies that are not zero "
                "on average or collinear."
            )
        unexplained = self._unexplained(self.means)
        left, singular, right = np.linalg.svd(unexplained, full_matrices=False)
        left, singular, right = left[:, :count], singular[:count], right[:count]
        drift = np.einsum("tr,sl->tlrs", unexplained, left / singular**2)
        return Factors([f"component {k + 1}" for k in range(count)], right.T / singular, drift)

    def count_factors(self, criterion: Criterion) -> tuple[int, pd.DataFrame]:
        """Ahn and Horenstein's choice, and its table.

        The eigenvalue ratio at r needs eigenvalue r + 1, and the growth ratio r + 2. As many mock
        columns let r reach the number of proxies.
        """
        n_mocks = 1 if criterion == "ER" else 2
        columns = self._unexplained(np.hstack([self.means, self.mocks[:, :n_mocks]]))
        singular = np.linalg.svd(columns, compute_uv=False)
        singular = singular[singular > _ZERO_SINGULAR_VALUE * singular[0]]
        values = singular[: self._rank + n_mocks] ** 2 / self.n_periods
        if criterion == "ER":
            ratios = values[:-1] / values[1:]
        else:
            growth = -np.diff(np.log(np.cumsum(values[::-1])[::-1]))
            ratios = growth[:-1] / growth[1:]
        index = pd.RangeIndex(1, len(values) + 1, name="n_factors")
        padded = np.append(ratios, np.full(len(values) - len(ratios), np.nan))
        table = pd.DataFrame({"eigenvalue": values, "ratio": padded}, index)
        return (int(ratios.argmax()) + 1 if len(ratios) else 1), table
