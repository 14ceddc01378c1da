"""Bai and Kao's two ways to a new estimate from the long-run covariances at the last one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xpanel.arrays import Floats
from xpanel.estimators.cupfm.covariances import Covariances, Units


@dataclass(frozen=True)
class Step(ABC):
    at: Covariances

    @cached_property
    @abstractmethod
    def params(self) -> Floats: ...

    @abstractmethod
    def influences(self, units: Units, on_ols: Floats) -> Floats:
        """(x, unit): how each unit moves `params`, were the last estimate and factors known."""


class FullyModified(Step):
    """Their equation 7."""

    @cached_property
    def params(self) -> Floats:
        at, sums = self.at, self.at.sums
        endogenous = np.einsum("pkl,pl->k", at.with_changes, at.slopes)
        with_y = sums.totals[sums.series.x, 0]
        return sums.bread @ (with_y - endogenous - at.mean_loadings @ self._serial)

    @property
    def _serial(self) -> Floats:
        at, dx = self.at, self.at.sums.series.dx
        return at.one_sided - at.slopes @ at.sums.with_past[dx, dx]

    def influences(self, units: Units, on_ols: Floats) -> Floats:
        at, sums, slopes = self.at, self.at.sums, self.at.slopes
        errors = units.errors - np.tensordot(self.params - at.params, units.x, axes=1)
        serial = units.one_sided - np.tensordot(slopes, units.changes_one_sided, axes=1)
        unexplained = units.two_sided - np.tensordot(slopes, units.changes_two_sided, axes=1)
        past = sums.with_past[sums.series.dx, sums.series.dx]
        by_slopes = at.with_changes - np.multiply.outer(at.mean_loadings, past.T)

        scores = np.einsum("ktn,tn->kn", units.x, errors)
        scores -= np.einsum("kln,ln->kn", units.with_changes, slopes.T @ units.loadings)
        scores -= np.tensordot(at.mean_loadings, serial, axes=1) + self._serial.T @ units.surprises
        scores -= np.einsum("pkl,pln->kn", by_slopes @ sums.inverse_long_run, unexplained)
        return sums.bread @ scores


class LessMeanBias(Step):
    """Their Remark 3: OLS less the mean of its limiting distribution."""

    @cached_property
    def params(self) -> Floats:
        return self.at.sums.ols.params - self._bias

    @property
    def _by_part(self) -> Floats:
        return self.at.one_sided - self.at.two_sided / 2

    @property
    def _spread(self) -> float:
        """The mean square of x, per long-run variance of its changes."""
        return self.at.sums.series.wandering * self.at.sums.ols.n_periods

    @property
    def _bias(self) -> Floats:
        return (
            self.at.sums.inverse_long_run @ (self.at.mean_loadings @ self._by_part) / self._spread
        )

    def influences(self, units: Units, on_ols: Floats) -> Floats:
        shares = np.tensordot(self.at.mean_loadings, units.one_sided - units.two_sided / 2, axes=1)
        shares += self._by_part.T @ units.surprises
        shares = shares / self._spread - np.tensordot(self._bias, units.changes_two_sided, axes=1)
        return on_ols - self.at.sums.inverse_long_run @ shares
