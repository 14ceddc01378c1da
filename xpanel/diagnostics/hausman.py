"""Bai's (2009) Hausman test of additive against interactive effects."""

from dataclasses import replace

import numpy as np

from xpanel.errors import counted
from xpanel.estimators.pc.bai import Solved
from xpanel.estimators.pc.model import STALLED
from xpanel.estimators.pc.moments import Moments
from xpanel.kernels.moments import pooled_slopes, scaled_inverse
from xpanel.results.inference import TestResult, chi_squared_test

_OVERSIZED = (
    "Factors fitted to noise make this test reject a true null too often: up to one time in three "
    "at the 5% level. Rely on the score test."
)


def hausman_test(moments: Moments, count: int) -> TestResult:
    """Two-way fixed effects against the same with factors, on a balanced panel's `moments`."""
    totals = moments.blocks.totals
    solved, fixed = Solved.of(moments, count), pooled_slopes(totals)
    minimum = solved.minimum
    left = (moments.n_units - 1 - count) * (moments.n_periods - 1 - count) - len(fixed)
    inverse = scaled_inverse(totals[1:, 1:])
    variance = minimum.ssr / left if left > 0 else np.nan
    cov = variance * (scaled_inverse(solved.products[1:, 1:]) - inverse)
    test = chi_squared_test(
        "Hausman test of additive effects (Bai)",
        "unit and period effects suffice, and the errors are independent with one variance",
        fixed - minimum.params,
        cov,
    )
    against = f"ife with two-way effects and {counted(count, 'factor')}"
    stalled = [] if minimum.converged and moments.converged else [STALLED]
    return replace(test, details={"Against": against}, notes=[_OVERSIZED, *stalled])
