"""Tests that the errors are serially uncorrelated, and that their variance is constant over time.

Projected residuals are neither, even if the errors are both. So each product of two residuals is
compared with what the unit's own projection makes of white noise with the unit's own variance.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from xpanel.arrays import Floats, Ints, Mask
from xpanel.fitting.linear.design import Projection
from xpanel.results.inference import TestResult

_MAX_SPANS = 100
_UNITS_PER_SPAN = 5  # with fewer, a statistic has no chi-squared distribution
_ROUNDING = 1e-12  # of a sum of fourth powers


def spans(active: Mask, n_units: int) -> Ints:
    """Where the runs of periods start whose variances are compared: every period, if N allows."""
    periods = np.flatnonzero(active)
    count = min(len(periods), _MAX_SPANS, max(n_units // _UNITS_PER_SPAN, 2))
    return periods[np.arange(count) * len(periods) // count]


def excess_squares(projection: Projection, errors: Floats) -> Floats:
    """(period, unit): the squares of the projected `errors`, less what one variance implies."""
    return _excess(projection, errors, _variances(projection, errors), np.empty_like(errors))


def unit_terms(projection: Projection, errors: Floats, starts: Ints) -> Floats:
    """(1 + span, unit), of mean zero under white noise: the first for serial correlation.

    `errors` (period, unit) are projected, and zero wherever a row or a unit is not used.
    """
    columns, variances = projection.bases.columns, _variances(projection, errors)
    terms = np.empty((1 + len(errors), errors.shape[1]))
    np.einsum("tn,tn->n", errors[1:], errors[:-1], out=terms[0])
    terms[0] += np.einsum("ctn,ctn->n", columns[:, 1:], columns[:, :-1]) * variances
    _excess(projection, errors, variances, terms[1:])
    return terms if len(starts) == len(errors) else np.add.reduceat(terms, np.append(0, 1 + starts))


def _excess(projection: Projection, errors: Floats, variances: Floats, out: Floats) -> Floats:
    columns = projection.bases.columns
    left = projection.observed - np.einsum("ctn,ctn->tn", columns, columns)
    np.square(errors, out=out)
    out -= left * variances
    return out


def _variances(projection: Projection, errors: Floats) -> Floats:
    return np.einsum("tn,tn->n", errors, errors) / np.maximum(projection.degrees_of_freedom, 1)


class NoiseSums(NamedTuple):
    """The `unit_terms`, added up over units."""

    total: Floats
    gram: Floats
    size: float  # by which rounding is told from variation

    @classmethod
    def of(cls, terms: Floats, errors: Floats) -> "NoiseSums":
        squares = np.einsum("tn,tn->n", errors, errors)
        return cls(terms.sum(axis=1), terms @ terms.T, float(squares @ squares))

    def tests(self) -> dict[str, TestResult]:
        """A statistic is NaN if the projection leaves too few periods to tell."""
        return {"serial_correlation": self._serial(), "equal_variances": self._variances()}

    def _serial(self) -> TestResult:
        varies = self.gram[0, 0] > _ROUNDING**1.5 * self.size
        statistic = float(self.total[0] / np.sqrt(self.gram[0, 0])) if varies else np.nan
        null = "the errors are not correlated with those of the period before"
        return TestResult(
            "Serial correlation", null, statistic, float(2 * ndtr(-abs(statistic))), None
        )

    def _variances(self) -> TestResult:
        values, vectors = np.linalg.eigh(self.gram[1:, 1:])
        varies = values > _ROUNDING * max(values[-1], _ROUNDING**0.5 * self.size)
        df, parts = int(varies.sum()), self.total[1:] @ vectors[:, varies]
        statistic = float(parts**2 @ (1 / values[varies])) if df else np.nan
        null = "each unit's errors have the same variance in all periods"
        return TestResult("Equal variances", null, statistic, float(chdtrc(df, statistic)), df)
