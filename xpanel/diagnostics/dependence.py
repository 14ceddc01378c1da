"""Tests of cross-sectional dependence: CD (Pesaran 2015), CDw and CDw+ (Juodis and Reese 2022) and
CD* (Pesaran and Xie 2021).

A sum of correlations over pairs of units is a sum of squares over periods.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from scipy.special import ndtr

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.diagnostics import pairs
from xpanel.diagnostics.group_dependence import within_groups
from xpanel.diagnostics.scores import Scores, left_out_notes
from xpanel.engine.source import Source
from xpanel.errors import ModelError, listed, require_choice, require_count, warn
from xpanel.estimators.pc.count import Count, NFactors, choose, read_count, require_rank
from xpanel.estimators.pc.model import STALLED
from xpanel.estimators.pc.moments import Moments, fits_whole, outer_sums
from xpanel.fitting.groupings import Grouping, read_grouping
from xpanel.fitting.linear.pair_variance import Covariances
from xpanel.fitting.row_counts import RowCounts, usable_rows
from xpanel.kernels.components import NEGLIGIBLE
from xpanel.model.expressions import variable_names
from xpanel.model.formula import Term
from xpanel.model.sample import Evaluator
from xpanel.results.inference import TestResult

CdMethod: TypeAlias = Literal["cd", "cdw", "cdw+", "cd*", "excess"]

_MAX_COVARIANCE_PERIODS = 500
_LEAST_SCALE = 0.1  # of CD*'s 1 - theta, below which it is mostly noise
_NAMES = {"cd": "CD test (Pesaran)", "cdw": "CDw test (Juodis and Reese)"}
_NAMES |= {"cdw+": "CDw+ test (Juodis and Reese)", "cd*": "CD* test (Pesaran and Xie)"}


class _Outcome(NamedTuple):
    statistic: float
    details: dict[str, str]
    statistics: dict[str, float]
    warnings: list[str]
    remarks: Sequence[str] = ()


class _Sums(NamedTuple):
    counts: RowCounts
    by_period: Floats
    gram: Floats | None  # for CD*
    covariances: Covariances | None  # for CDw


def cd_test(
    panel: Panel,
    terms: Sequence[Term],
    method: CdMethod,
    n_factors: NFactors,
    seed: int,
    by: str | Sequence[str] | None = None,
    removed: Sequence[Grouping] = (),
    pair_variance: Callable[[], float] | None = None,
) -> TestResult:
    """For a fit's residuals, `removed` are the groupings whose shocks it has taken out, and
    `pair_variance` allows for its projection.
    """
    require_choice("method", method, get_args(CdMethod))
    require_count("seed", seed)
    signs = seed if method in ("cdw", "cdw+") else None
    every = [Scores(term, usable_rows(panel, [term]), signs) for term in dict.fromkeys(terms)]
    if method == "cd*":
        for scores in every:
            read_count(n_factors, panel.n_units, scores.n_rows)
    elif n_factors != "auto":
        raise ModelError("n_factors is for method='cd*'. Leave it out.")
    if by is not None:
        if method not in ("cd", "excess"):
            raise ModelError(f"method={method!r} takes no by=. Use 'excess' or 'cd' within groups.")
        tests = within_groups(
            panel, every, read_grouping(panel, by, "by"), method == "excess", removed
        )
    elif method == "excess":
        raise ModelError("method='excess' compares groups. Name them, as in by='industry'.")
    else:
        for scores in every if method == "cdw+" else ():
            _screening_level(panel, panel.n_units, scores.n_rows)
        source = Source(panel, variable_names(*(term.expression for term in terms)))
        found = source.reduce(partial(_sums, every, method == "cd*"), "Correlations")
        tests = [
            _test(source, scores, method, n_factors, sums, pair_variance)
            for scores, sums in zip(every, found, strict=True)
        ]
    if len(tests) == 1:
        return tests[0]
    return _jointly({scores.term.label: test for scores, test in zip(every, tests, strict=True)})


def _jointly(tests: dict[str, TestResult]) -> TestResult:
    label, strongest = min(tests.items(), key=lambda one: (one[1].pvalue, -abs(one[1].statistic)))
    return TestResult(
        f"{strongest.name}, of {len(tests)} variables",
        f"each of the nulls for {listed(tests)}",
        strongest.statistic,
        min(strongest.pvalue * len(tests), 1.0),
        None,
        {"Strongest": f"{label}, with its p-value times {len(tests)} (Bonferroni)"},
        tests=tests,
    )


def _test(
    source: Source,
    scores: Scores,
    method: CdMethod,
    n_factors: NFactors,
    sums: _Sums,
    pair_variance: Callable[[], float] | None,
) -> TestResult:
    panel, term, rows, counts = source.panel, scores.term, scores.rows, sums.counts
    if counts.n_units < 2:
        raise ModelError(
            f"{term.label!r} varies over time in {counts.n_units} of the units, so there is no "
            "pair to correlate. Test another variable."
        )
    null = f"no cross-sectional dependence in {term.label}"
    if method == "cd*":
        counts.require_balance("cd*", panel, rows)
        totals = np.full((1, 1), float(counts.nobs))
        moments = Moments.of(source, scores, counts, totals, sums.gram)
        outcome, null = _corrected(source, scores, moments, n_factors), f"{null} beyond the factors"
    elif method == "cd":
        outcome = _plain(source, scores, counts, sums.by_period)
    else:
        outcome = _weighted(scores, sums, pair_variance)
        outcome = _enhanced(source, scores, counts, outcome) if method == "cdw+" else outcome
    notes = [*outcome.warnings, *left_out_notes(panel, counts)]
    for note in notes:
        warn(note)
    details = {"Units": f"{counts.n_units:,}", "Periods": counts.span(panel, rows)}
    details, notes = details | outcome.details, [*notes, *outcome.remarks]
    pvalue = float(2 * ndtr(-abs(outcome.statistic)))
    statistics = {"n_units": counts.n_units, "nobs": counts.nobs} | outcome.statistics
    return TestResult(
        _NAMES[method], null, outcome.statistic, pvalue, None, details, notes, statistics
    )


def _sums(every: list[Scores], finds_factors: bool, tile: Tile) -> list[_Sums]:
    evaluator, found = Evaluator(tile), []
    for scores in every:
        values, observed = scores.of(evaluator, tile)
        gram = covariances = None
        if finds_factors and fits_whole(1, scores.n_rows):
            gram = outer_sums(values[np.newaxis])[1]
        if scores.seed is not None and scores.n_rows <= _MAX_COVARIANCE_PERIODS:
            covariances = Covariances.of_demeaned(observed)
        counts = RowCounts.of(observed, evaluator, scores.term)
        found.append(_Sums(counts, values.sum(axis=1), gram, covariances))
    return found


def _from_sums(sums: Floats, by_period: Floats, variance: float | None = None) -> float:
    """A unit's squared scores add up to its number of rows."""
    if not (n_pairs := by_period @ (by_period - 1)):
        raise ModelError("No two units share a period, so none can be correlated.")
    return float((sums @ sums - by_period.sum()) / np.sqrt(variance or 2 * n_pairs))


def _form(counts: RowCounts) -> dict[str, str]:
    own = "" if counts.is_balanced else ", each unit standardised over its own periods"
    return {"Correlations": f"all pairs of units{own}"}


def _plain(source: Source, scores: Scores, counts: RowCounts, sums: Floats) -> _Outcome:
    if counts.is_balanced or not pairs.are_few(source.panel.n_units, scores.n_rows):
        return _Outcome(_from_sums(sums, counts.by_period.astype(float)), _form(counts), {}, [])
    total, n_pairs = 0.0, 0
    for values, lengths in pairs.correlations(source, scores):
        total, n_pairs = total + float(values @ np.sqrt(lengths)), n_pairs + len(values)
    if not n_pairs:
        raise ModelError("No two units share two periods, so none can be correlated.")
    form = {"Correlations": "each pair of units over the periods that they share"}
    return _Outcome(float(total / np.sqrt(n_pairs)), form, {}, [])


def _weighted(scores: Scores, sums: _Sums, pair_variance: Callable[[], float] | None) -> _Outcome:
    """A balanced panel gets the published statistic. Short spells need the variance for fixed T."""
    counts, variance = sums.counts, None
    details = _form(counts) | {"Signs": f"random, seed {scores.seed}"}
    if sums.covariances and not counts.is_balanced:
        variance = pair_variance() if pair_variance else sums.covariances.variance
        details["Variance"] = "allows for each unit's spell and degrees of freedom"
    statistic = _from_sums(sums.by_period, counts.by_period.astype(float), variance)
    return _Outcome(statistic, details, {}, [])


def _screening_level(panel: Panel, n_units: int, n_periods: int) -> float | None:
    """What root T times a correlation must pass to count for CDw+, or None if none can."""
    critical = 2 * float(np.sqrt(np.log(max(n_units, 1))))
    if critical**2 >= n_periods:
        return None
    pairs.require_few("cdw+", panel.n_units, n_periods)
    return critical


def _enhanced(source: Source, scores: Scores, counts: RowCounts, plain: _Outcome) -> _Outcome:
    critical = _screening_level(source.panel, counts.n_units, counts.n_periods)
    if critical is None:
        remark = (
            f"With {counts.n_units:,} units and {counts.n_periods} periods no correlation can pass "
            "the threshold of CDw+, so it equals CDw."
        )
        return plain._replace(statistics={"screening": 0.0, "n_pairs": 0}, remarks=[remark])
    total, n_pairs = pairs.screened(source, scores, critical)
    details = plain.details | {"Large correlations": f"{n_pairs:,}, which add {total:.4f} to CDw"}
    return _Outcome(plain.statistic + total, details, {"screening": total, "n_pairs": n_pairs}, [])


def _corrected(source: Source, scores: Scores, moments: Moments, n_factors: NFactors) -> _Outcome:
    n_units, n_periods, weights = moments.n_units, moments.n_periods, np.ones((1, 1))
    given = read_count(n_factors, n_units, n_periods)
    count = choose(moments, weights) if given is None else Count(given)
    components = moments.components(weights, count.chosen)
    require_rank(components, moments, weights, repr(scores.term.label))
    function = partial(_beyond_factors, scores, components.vectors)
    sums, n_exact, over, times, squared = source.reduce(function, "Removing the factors")
    if n_exact:
        raise ModelError(
            f"The factors explain {scores.term.label!r} exactly in {n_exact:,} of the units. Take "
            "fewer factors, or leave those units out."
        )
    phi = over / components.values  # with the scaling of the loadings to mean square one
    scale = 1 - (2 * phi @ times - phi @ squared @ phi) / n_units
    statistic = _from_sums(sums, n_units * moments.active.astype(np.float64))
    warnings = count.warnings + ([] if moments.converged else [STALLED])
    if scale < _LEAST_SCALE:
        warnings.append(
            f"The units load on the factors almost alike (theta = {1 - scale:.3f}), so CD* is not "
            "reliable. Use method='cdw' on the residuals of a fit."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        corrected = float((statistic + np.sqrt(n_periods / 2) * (1 - scale)) / scale)
    statistics = {"n_factors": count.chosen, "theta": float(1 - scale)}
    return _Outcome(corrected, {"Factors": str(count)}, statistics, warnings)


def _beyond_factors(
    scores: Scores, factors: Floats, tile: Tile
) -> tuple[Floats, int, Floats, Floats, Floats]:
    """Sums of the standardised residuals, and of the loadings over and times their deviation."""
    values, observed = scores.of(Evaluator(tile), tile)
    loadings = factors.T @ values
    values -= factors @ loadings
    lengths = observed.sum(axis=0, dtype=np.int32)
    variances = np.einsum("tn,tn->n", values, values) / np.maximum(lengths, 1)
    usable = variances > NEGLIGIBLE
    inverse = 1 / np.sqrt(np.where(usable, variances, np.inf))
    times = loadings * np.sqrt(variances)
    n_exact = int(np.count_nonzero(~usable & (lengths > 0)))
    return values @ inverse, n_exact, loadings @ inverse, times.sum(axis=1), times @ times.T
