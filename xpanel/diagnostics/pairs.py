"""The correlation of every pair of units, in blocks. That is quadratic in N, so N is limited."""

from collections.abc import Iterator

import numpy as np

from xpanel.arrays import Floats
from xpanel.diagnostics.scores import Scores
from xpanel.engine.source import Source
from xpanel.errors import ModelError
from xpanel.kernels.components import NEGLIGIBLE

MAX_UNITS = 5_000
_MAX_CELLS = 20_000_000
_BLOCK = 500


def are_few(n_units: int, n_periods: int) -> bool:
    return n_units <= MAX_UNITS and n_units * n_periods <= _MAX_CELLS


def require_few(name: str, n_units: int, n_periods: int) -> None:
    if not are_few(n_units, n_periods):
        raise ModelError(
            f"{name} looks at every pair of units, so it takes at most {MAX_UNITS:,} units and "
            f"{_MAX_CELLS:,} cells. The sample has {n_units:,} units in {n_periods:,} periods. Use "
            "cd_test with method='cd*' or by=, or choose a subsample with where=, which will miss "
            "the pairs that are not in it."
        )


def correlations(source: Source, scores: Scores) -> Iterator[tuple[Floats, Floats]]:
    """Some pairs' correlations over the periods that they share, and the number of those.

    A pair needs two periods in which both vary.
    """
    by_unit = np.asarray(source.map(scores.with_missing, scores.n_rows))
    for first in range(0, len(by_unit), _BLOCK):
        has, values, squares = _powers(by_unit[first : first + _BLOCK])
        for second in range(first, len(by_unit), _BLOCK):
            other_has, others, other_squares = _powers(by_unit[second : second + _BLOCK])
            lengths = np.maximum(has @ other_has.T, 1)
            sums, other_sums = values @ other_has.T, has @ others.T
            spread = squares @ other_has.T - sums**2 / lengths
            other_spread = has @ other_squares.T - other_sums**2 / lengths
            usable = np.minimum(spread, other_spread) > NEGLIGIBLE * len(has.T) * lengths
            usable = np.triu(usable, 1) if first == second else usable
            products = (values @ others.T - sums * other_sums / lengths)[usable]
            yield products / np.sqrt((spread * other_spread)[usable]), lengths[usable]


def screened(source: Source, scores: Scores, critical: float) -> tuple[float, int]:
    """The sum of the absolute correlations above `critical` over root T, and their number."""
    total, count = 0.0, 0
    for values, lengths in correlations(source, scores):
        large = np.abs(values[np.abs(values) * np.sqrt(lengths) > critical])
        total, count = total + float(large.sum()), count + len(large)
    return total, count


def _powers(scores: Floats) -> tuple[Floats, Floats, Floats]:
    values = np.nan_to_num(scores)
    return 1.0 - np.isnan(scores), values, values**2
