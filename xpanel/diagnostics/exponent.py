"""The exponent of cross-sectional dependence, of a variable (Bailey, Kapetanios and Pesaran 2016)
and of residuals (2019). It is one for a factor that moves all units, and a half or less for none.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.diagnostics import pairs
from xpanel.diagnostics.scores import Scores, left_out_notes
from xpanel.engine.source import Source
from xpanel.errors import ModelError, require_choice, require_count, warn
from xpanel.estimators.pc.count import require_room
from xpanel.estimators.pc.model import STALLED
from xpanel.estimators.pc.moments import Moments, fits_whole, outer_sums
from xpanel.fitting.row_counts import RowCounts, usable_rows
from xpanel.kernels.components import NEGLIGIBLE
from xpanel.model.expressions import variable_names
from xpanel.model.formula import Term
from xpanel.model.sample import Evaluator
from xpanel.results.inference import TestResult

_TAIL = 0.05  # of two-sided tests at 10%
_N_BINS, _SMALL_SLOPE, _BIN_WIDTH = 2**14, 0.01, 1e-3  # the slopes average one


def of_residuals(panel: Panel, term: Term) -> TestResult:
    scores = Scores(term, usable_rows(panel, [term]), None)
    pairs.require_few("The exponent of residuals", panel.n_units, scores.n_rows)
    source = Source(panel, variable_names(term.expression))
    counts = source.reduce(partial(_sums, scores, False), "Counting rows")[0]
    counts.check("exponent", [term])
    n_units = counts.n_units
    critical = float(-ndtri(_TAIL / math.sqrt(math.comb(n_units, 2))))
    if critical**2 >= counts.n_periods:
        raise ModelError(
            f"Among {n_units:,} units no correlation over {counts.n_periods} periods can be "
            f"significant, so the exponent would be 0.5 whatever the truth. It needs T above "
            f"{critical**2:.0f}. Use cd_test."
        )
    total, n_pairs = pairs.screened(source, scores, critical)
    alpha = math.log(n_units + 2 * total) / (2 * math.log(n_units))
    details = {"Significant pairs": f"{n_pairs:,} of {math.comb(n_units, 2):,}"}
    notes = []
    if not counts.is_balanced:
        notes.append(
            f"A pair that shares no more than {int(critical**2)} periods cannot be significant, "
            "which draws the exponent toward 0.5."
        )
    return _result(panel, scores, counts, alpha, details, {"n_pairs": n_pairs}, [], notes)


def of_variable(panel: Panel, term: Term, n_factors: int, standardize: bool) -> TestResult:
    require_choice("standardize", standardize, (False, True))
    scores = Scores(term, usable_rows(panel, [term]), None, is_scaled=standardize)
    require_room(require_count("n_factors", n_factors, 1), panel.n_units, scores.n_rows)
    source = Source(panel, variable_names(term.expression))
    first_pass = partial(_sums, scores, fits_whole(1, scores.n_rows))
    counts, sums, totals, gram = source.reduce(first_pass, "Cross-products")
    counts.check("exponent", [term])
    counts.require_balance("exponent", panel, scores.rows)
    n_units, n_periods, mean = counts.n_units, counts.n_periods, sums / counts.n_units
    require_room(n_factors, n_units, n_periods)
    if sums @ sums <= NEGLIGIBLE * totals.item():
        raise ModelError(
            f"The cross-sectional average of {term.label!r} is constant, as after demeaning by "
            "period, so it shows no factor. Take the series as it was, or a fit's exponent()."
        )
    moments = Moments.of(source, scores, counts, totals, gram)
    factors = moments.components(np.ones((1, 1)), n_factors).vectors
    warnings = [] if moments.converged else [STALLED]

    selected, slopes = _holm(source, scores, mean, counts)
    alpha = error = math.nan
    if selected.n_units:
        variance = mean @ mean / (n_periods - 1)
        of_selected = selected.sums @ selected.sums / selected.n_units**2 / n_periods
        unexplained = np.sum((mean - factors @ (factors.T @ mean)) ** 2) / (mean @ mean)
        scale = 2 * math.log(n_units)
        alpha = float(1 + (math.log(variance / of_selected) - unexplained) / scale)
        spread = variance / of_selected * _variance_of_largest(slopes, round(n_units**alpha))
        of_periods = _long_run_variance(mean[counts.active] ** 2 / variance) / n_periods
        error = math.sqrt(of_periods + 4 * spread / n_units**alpha) / scale
    else:
        warnings.append(
            "No unit moves significantly with the average, so the exponent cannot be estimated. "
            "That points to weak dependence, or to a short T."
        )
    details = {"Standard error": f"{error:.4f}", "Significant units": f"{selected.n_units:,}"}
    statistics = {"std_error": error, "n_selected": selected.n_units}
    notes = ["An exponent of 0.5 or less is not identified. Use cd_test."] * (alpha <= 0.5)
    return _result(panel, scores, counts, alpha, details, statistics, warnings, notes)


def _result(
    panel: Panel,
    scores: Scores,
    counts: RowCounts,
    alpha: float,
    details: dict[str, str],
    statistics: dict[str, float],
    warnings: list[str],
    notes: list[str],
) -> TestResult:
    warnings = [*warnings, *left_out_notes(panel, counts)]
    for warning in warnings:
        warn(warning)
    sample = {"Units": f"{counts.n_units:,}", "Periods": counts.span(panel, scores.rows)}
    figures = {"n_units": counts.n_units, "nobs": counts.nobs, **statistics}
    name = f"Exponent of dependence in {scores.term.label}"
    return TestResult(name, "", alpha, math.nan, None, sample | details, warnings + notes, figures)


def _sums(
    scores: Scores, with_gram: bool, tile: Tile
) -> tuple[RowCounts, Floats, Floats, Floats | None]:
    evaluator = Evaluator(tile)
    values, observed = scores.of(evaluator, tile)
    counts = RowCounts.of(observed, evaluator, scores.term)
    return counts, values.sum(axis=1), *outer_sums(values[np.newaxis], with_gram)


class _Selected(NamedTuple):
    n_units: int
    sums: Floats  # of their series, by period


def _holm(
    source: Source, scores: Scores, mean: Floats, counts: RowCounts
) -> tuple[_Selected, Floats]:
    """The units whose slopes on the mean are significant, and all slopes in bins.

    Holm's rule needs no sort: each count gives a lower threshold, until the count stays the same.
    """
    slopes, count = None, 0
    while True:
        critical = float(-ndtri(_TAIL / (counts.n_units - count)))
        function = partial(_select, scores, mean, counts.n_periods, critical, slopes is None)
        selected, binned = source.reduce(function, f"Units beyond the first {count:,}")
        slopes = binned if slopes is None else slopes
        if selected.n_units in (count, counts.n_units):
            assert slopes is not None
            return selected, slopes
        count = selected.n_units


def _select(
    scores: Scores, mean: Floats, n_periods: int, critical: float, with_bins: bool, tile: Tile
) -> tuple[_Selected, Floats | None]:
    values, observed = scores.of(Evaluator(tile), tile)
    slopes, used = mean @ values / (mean @ mean), observed.any(axis=0)
    explained = slopes**2 * (mean @ mean)
    left = np.einsum("tn,tn->n", values, values) - explained
    is_large = used & (explained * (n_periods - 2) >= critical**2 * left)
    binned = None
    if with_bins:
        bins = np.minimum(np.arcsinh(np.abs(slopes) / _SMALL_SLOPE) // _BIN_WIDTH, _N_BINS - 1)
        powers = (used * slopes**power for power in range(3))
        binned = np.array([np.bincount(bins.astype(np.int64), p, _N_BINS) for p in powers], float)
    return _Selected(int(is_large.sum()), values @ is_large), binned


def _variance_of_largest(binned: Floats, count: int) -> float:
    """Of the slopes that are largest in absolute value. The last bin counts in proportion."""
    binned = binned[:, ::-1]
    room = max(count, 2) - (np.cumsum(binned[0]) - binned[0])
    n_slopes, total, squares = binned @ np.clip(room / np.maximum(binned[0], 1), 0, 1)
    return max(float(squares - total**2 / n_slopes), 0) / float(n_slopes - 1)


def _long_run_variance(series: Floats) -> float:
    """From an autoregression. It is NaN if the series is too short for one."""
    order = math.ceil(round(len(series) ** (1 / 3), 9))
    windows = np.lib.stride_tricks.sliding_window_view(series - series.mean(), order + 1)
    if len(windows) <= order:
        return math.nan
    coefficients = np.linalg.lstsq(windows[:, :-1], windows[:, -1])[0]
    residuals = windows[:, -1] - windows[:, :-1] @ coefficients
    return float(np.mean(residuals**2) / (1 - coefficients.sum()) ** 2)
