"""Warnings that a fit's tests cannot be trusted."""

import numpy as np
from scipy.special import ndtr, ndtri

from xpanel.arrays import Floats
from xpanel.estimators.cupfm.sums import Sums

FEW_UNITS = 100  # up to here the errors by unit are too rough to judge a fit by
_LEAST_WANDERING = 0.25  # here the standard error is half of what it should be
_WORST_SIZE = 0.15
_CLEAR_OF_ZERO = 2.5  # standard errors


def without_unit_root(sums: Sums, labels: list[str]) -> list[str]:
    """The long-run variance takes each regressor to wander as a random walk with its steps."""
    series = sums.series
    expected = sums.counts.n_periods * series.wandering * sums.two_sided.diagonal()[series.dx]
    return [
        f"{label!r} varies only {share:.0%} as much as a series with a unit root would, so its "
        "standard error is too small. Test it with ds.panel.cips()."
        for label, share in zip(labels, sums.totals.diagonal()[series.x] / expected, strict=True)
        if share < _LEAST_WANDERING
    ]


def too_many_units(
    labels: list[str], gaps: Floats, of_gaps: Floats, by_unit: Floats, reported: Floats
) -> list[str]:
    """From the gaps to an unbiased estimate; their variances; the fit's, true and reported."""
    bias = np.sqrt(np.where(gaps**2 > _CLEAR_OF_ZERO**2 * of_gaps, gaps**2 - of_gaps, 0))
    margin, spread = ndtri(0.975) * np.sqrt(reported), np.sqrt(by_unit)
    sizes = ndtr((bias - margin) / spread) + ndtr((-bias - margin) / spread)
    if not sizes[worst := int(sizes.argmax())] > _WORST_SIZE:
        return []
    return [
        f"There are too many units for this fit's tests: a 5% test of {labels[worst]!r} would "
        f"reject the truth about {sizes[worst]:.0%} of the time. Use correction='exact-bias' with "
        "effects='twoway'."
    ]
