"""Tests of cross-sectional dependence: CD (Pesaran 2015), CDw (Juodis and Reese 2022) and CD*
(Pesaran and Xie 2021). A sum of correlations over pairs of units is a sum of squares over periods.
"""

from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from scipy.special import ndtr

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.diagnostics.group_dependence import Grouping, read_grouping, within_groups
from xpanel.diagnostics.scores import Scores
from xpanel.engine.source import Source
from xpanel.errors import ModelError, listed, require_choice, require_count, warn
from xpanel.estimators.pc.count import Count, NFactors, choose, read_count, require_rank
from xpanel.estimators.pc.model import STALLED
from xpanel.estimators.pc.moments import Moments, fits_whole, outer_sums
from xpanel.fitting.row_counts import RowCounts, usable_rows
from xpanel.kernels.components import NEGLIGIBLE
from xpanel.model.expressions import variable_names
from xpanel.model.formula import Term
from xpanel.model.sample import Evaluator
from xpanel.results.inference import TestResult

CdMethod: TypeAlias = Literal["cd", "cdw", "cd*", "excess"]

MAX_PAIRWISE_UNITS = 5_000
_MAX_PAIRWISE_CELLS = 20_000_000
_PAIRWISE_BLOCK = 500
_LEAST_SCALE = 0.1  # of CD*'s 1 - theta, below which it is mostly noise
_NAMES = {"cd": "CD test (Pesaran)", "cdw": "CDw test (Juodis and Reese)"}
_NAMES |= {"cd*": "CD* test (Pesaran and Xie)"}


class _Outcome(NamedTuple):
    statistic: float
    details: dict[str, str]
    statistics: dict[str, float]
    warnings: list[str]


def cd_test(
    panel: Panel,
    terms: Sequence[Term],
    method: CdMethod,
    n_factors: NFactors,
    seed: int,
    by: str | Sequence[str] | None = None,
    removed: Sequence[Grouping] = (),
) -> TestResult:
    """`removed` are the groupings whose shocks a fit has taken out, if the terms are residuals."""
    require_choice("method", method, get_args(CdMethod))
    require_count("seed", seed)
    signs = seed if method == "cdw" else None
    every = [Scores(term, usable_rows(panel, [term]), signs) for term in dict.fromkeys(terms)]
    if method == "cd*":
        for scores in every:
            read_count(n_factors, panel.n_units, scores.n_rows)
    elif n_factors != "auto":
        raise ModelError("n_factors is for method='cd*'. Leave it out.")
    if by is not None:
        if method not in ("cd", "excess"):
            raise ModelError(f"method={method!r} takes no by=. Use 'excess' or 'cd' within groups.")
        tests = within_groups(panel, every, read_grouping(panel, by), method == "excess", removed)
    elif method == "excess":
        raise ModelError("method='excess' compares groups. Name them, as in by='industry'.")
    else:
        source = Source(panel, variable_names(*(term.expression for term in terms)))
        found = source.reduce(partial(_sums, every, method == "cd*"), "Correlations")
        pairs = zip(every, found, strict=True)
        tests = [_test(source, scores, method, n_factors, *sums) for scores, sums in pairs]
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
    counts: RowCounts,
    sums: Floats,
    gram: Floats | None,
) -> TestResult:
    panel, term, rows, seed = source.panel, scores.term, scores.rows, scores.seed
    if counts.n_units < 2:
        raise ModelError(
            f"{term.label!r} varies over time in {counts.n_units} of the units, so there is no "
            "pair to correlate. Test another variable."
        )
    null = f"no cross-sectional dependence in {term.label}"
    if method == "cd*":
        counts.require_balance("cd*", panel, rows)
        totals = np.full((1, 1), float(counts.nobs))
        moments = Moments.of(source, scores, counts, totals, gram)
        outcome, null = _corrected(source, scores, moments, n_factors), f"{null} beyond the factors"
    else:
        outcome = _plain(source, scores, counts, sums)
    notes = outcome.warnings
    if left_out := panel.n_units - counts.n_units:
        notes.append(
            f"Of the {panel.n_units:,} units, {left_out:,} are left out as empty or constant."
        )
    for note in notes:
        warn(note)
    details = {"Units": f"{counts.n_units:,}", "Periods": counts.span(panel, rows)}
    details |= outcome.details | ({"Signs": f"random, seed {seed}"} if method == "cdw" else {})
    pvalue = float(2 * ndtr(-abs(outcome.statistic)))
    statistics = {"n_units": counts.n_units, "nobs": counts.nobs} | outcome.statistics
    return TestResult(
        _NAMES[method], null, outcome.statistic, pvalue, None, details, notes, statistics
    )


def _sums(
    every: list[Scores], finds_factors: bool, tile: Tile
) -> list[tuple[RowCounts, Floats, Floats | None]]:
    evaluator, found = Evaluator(tile), []
    for scores in every:
        values, observed = scores.of(evaluator, tile)
        with_gram = finds_factors and fits_whole(1, scores.n_rows)
        gram = outer_sums(values[np.newaxis])[1] if with_gram else None
        found.append((RowCounts.of(observed, evaluator, scores.term), values.sum(axis=1), gram))
    return found


def _from_sums(sums: Floats, by_period: Floats) -> float:
    """A unit's squared scores add up to its number of rows."""
    if not (n_pairs := by_period @ (by_period - 1)):
        raise ModelError("No two units share a period, so none can be correlated.")
    return float((sums @ sums - by_period.sum()) / np.sqrt(2 * n_pairs))


def _plain(source: Source, scores: Scores, counts: RowCounts, sums: Floats) -> _Outcome:
    n_units = source.panel.n_units
    is_small = n_units <= MAX_PAIRWISE_UNITS and n_units * len(sums) <= _MAX_PAIRWISE_CELLS
    if is_small and not counts.is_balanced:
        statistic = _pairwise(np.asarray(source.map(scores.with_missing, len(sums))))
        form = "each pair of units over the periods that they share"
    else:
        statistic = _from_sums(sums, counts.by_period.astype(np.float64))
        form = "all pairs of units"
        if not counts.is_balanced:
            form += ", each unit standardised over its own periods"
    return _Outcome(statistic, {"Correlations": form}, {}, [])


def _pairwise(scores: Floats) -> float:
    """From (unit, period), in blocks of pairs. A pair needs two periods in which both vary."""
    total, n_pairs = 0.0, 0
    for first in range(0, len(scores), _PAIRWISE_BLOCK):
        has, values, squares = _powers(scores[first : first + _PAIRWISE_BLOCK])
        for second in range(first, len(scores), _PAIRWISE_BLOCK):
            other_has, others, other_squares = _powers(scores[second : second + _PAIRWISE_BLOCK])
            lengths = np.maximum(has @ other_has.T, 1)
            sums, other_sums = values @ other_has.T, has @ others.T
            spread = squares @ other_has.T - sums**2 / lengths
            other_spread = has @ other_squares.T - other_sums**2 / lengths
            usable = np.minimum(spread, other_spread) > NEGLIGIBLE * len(has.T) * lengths
            usable = np.triu(usable, 1) if first == second else usable
            products = (values @ others.T - sums * other_sums / lengths)[usable]
            total += float(products @ np.sqrt(lengths[usable] / (spread * other_spread)[usable]))
            n_pairs += len(products)
    if not n_pairs:
        raise ModelError("No two units share two periods, so none can be correlated.")
    return float(total / np.sqrt(n_pairs))


def _powers(scores: Floats) -> tuple[Floats, Floats, Floats]:
    values = np.nan_to_num(scores)
    return 1.0 - np.isnan(scores), values, values**2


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
