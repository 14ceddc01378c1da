"""Dependence between the units of one group, from sums by group and period.

The variance is that of the sum of products over pairs if each unit's sign were random. It holds
whatever the units' spells, their serial correlation and what a projection has done to them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from xpanel.arrays import Floats, Ints, Mask
from xpanel.data.labels import MISSING, Levels
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.diagnostics.scores import Scores
from xpanel.engine.source import Source
from xpanel.errors import ModelError, warn
from xpanel.fitting.groupings import Grouping, in_words, labels_of
from xpanel.fitting.row_counts import RowCounts
from xpanel.model.expressions import variable_names
from xpanel.model.sample import Evaluator
from xpanel.results.inference import TestResult

_MAX_LAG = 20  # of the serial correlation that the variance allows for
_MAX_SUMS = 10_000_000
_NOTHING = 1e-9  # of the pairs, left for the test


@dataclass(frozen=True)
class _Groups:
    """The groups under test, and the strata within which they are compared with other units."""

    by: Grouping
    strata: Grouping  # empty for one stratum
    levels: dict[Grouping, Levels]

    @classmethod
    def find(cls, panel: Panel, by: Grouping, strata: Grouping) -> "_Groups":
        n_periods = len(panel.calendar)
        most = _MAX_SUMS // (n_periods * min(n_periods, _MAX_LAG + 1))
        function = partial(_levels, [by, strata] if strata else [by], most)
        groups = cls(by, strata, Source(panel, by + strata).reduce(function, "Finding the groups"))
        n_groups, n_strata = groups.shape
        if max(groups.shape) > most or 3 * n_groups * n_strata * n_periods > _MAX_SUMS:
            raise ModelError(
                f"by={in_words(by)!r} makes too many groups for {n_periods:,} periods. Name a "
                "variable with fewer categories, such as a region."
            )
        return groups

    @property
    def shape(self) -> tuple[int, int]:
        return max(len(self.levels[self.by]), 1), max(len(self.levels.get(self.strata, ())), 1)

    def scored(self, scores: Scores, tile: Tile) -> tuple[Floats, Mask, Ints, Ints]:
        """The scores on the rows that have a group, those rows, and their groups and strata."""
        shape = (tile.n_periods, tile.n_units)
        groups, strata = (
            labels_of(tile, names).places_in(self.levels[names].keys) if names else np.zeros(1, int)
            for names in (self.by, self.strata)
        )
        tile = tile.keeping((groups != MISSING) & (strata != MISSING))
        values, observed = scores.of(Evaluator(tile), tile)
        places = (np.broadcast_to(np.maximum(p, 0), shape)[scores.rows] for p in (groups, strata))
        return values, observed, next(places), next(places)


def _levels(groupings: list[Grouping], most: int, tile: Tile) -> dict[Grouping, Levels]:
    return {grouping: Levels.of(labels_of(tile, grouping), most) for grouping in groupings}


class _Cells(NamedTuple):
    """Sums of the scores, each (period, group, stratum)."""

    counts: Floats
    sums: Floats
    squares: Floats

    @property
    def means(self) -> Floats:
        """(period, 1, stratum)."""
        return _of_strata(self.sums) / np.maximum(_of_strata(self.counts), 1)

    def less(self, means: Floats) -> "_Cells":
        sums = self.sums - self.counts * means
        return _Cells(self.counts, sums, self.squares - means * (self.sums + sums))

    @property
    def n_pairs(self) -> float:
        """Within groups, in both orders and in each period."""
        sizes = self.counts.sum(axis=2)
        return float((sizes * (sizes - 1)).sum())

    @property
    def products(self) -> float:
        return float((self.sums.sum(axis=2) ** 2).sum() - self.squares.sum())

    @property
    def expected_products(self) -> float:
        """What taking out the strata's means makes of the products of independent units."""
        counts, sizes = self.counts, _of_strata(self.counts)
        of_pair = counts * _of_strata(self.squares) / np.maximum(sizes, 1) - 2 * self.squares
        return float(((counts - 1) * of_pair / np.maximum(sizes - 1, 1)).sum())

    def contrast(self) -> tuple[float, float]:
        """With A the matrix of who shares a group, net of the strata's means: the sum of its
        diagonal, and that of the squares of its other entries.
        """
        counts, sizes = self.counts, self.counts.sum(axis=2)
        shares = counts / np.maximum(_of_strata(counts), 1)
        roots = np.sqrt(counts * shares)
        squares = (sizes * (sizes - 2 * (counts * shares).sum(axis=2))).sum()
        roots = roots if roots.shape[1] >= roots.shape[2] else roots.mT
        squares += ((roots.mT @ roots) ** 2).sum()
        diagonal = 1 - 2 * shares + _of_strata(shares**2)
        return float((counts * diagonal).sum()), float(squares - (counts * diagonal**2).sum())


def _of_strata(cells: Floats) -> Floats:
    return cells.sum(axis=1, keepdims=True)


def _sums_by(cells: Ints, values: Floats | Mask, shape: tuple[int, ...]) -> Floats:
    sums = np.bincount(cells.ravel(), values.ravel(), math.prod(shape))
    return np.asarray(sums, dtype=np.float64).reshape(shape)


def _cell_sums(groups: _Groups, every: list[Scores], tile: Tile) -> list[tuple[RowCounts, _Cells]]:
    found = []
    for scores in every:
        values, observed, group, stratum = groups.scored(scores, tile)
        shape = (len(values), *groups.shape)
        periods = np.arange(len(values))[:, np.newaxis]
        cells = np.ravel_multi_index((periods, group, stratum), shape)
        sums = (_sums_by(cells, part, shape) for part in (observed, values, values**2))
        found.append((RowCounts.of(observed, Evaluator(tile), scores.term), _Cells(*sums)))
    return found


def _lag_sums(
    groups: _Groups, every: list[tuple[Scores, Floats]], tile: Tile
) -> list[list[tuple[Floats, float]]]:
    """For each lag, the sums of products of scores by period and group, and of their squares."""
    found = []
    for scores, means in every:
        values, observed, group, stratum = groups.scored(scores, tile)
        n_periods, n_groups = len(values), groups.shape[0]
        values = (values - np.take_along_axis(means[:, 0], stratum, axis=1)) * observed
        cells = np.arange(n_periods)[:, np.newaxis] * n_groups + group
        by_lag = []
        for lag in range(min(n_periods, _MAX_LAG + 1)):
            early = slice(n_periods - lag)
            products = values[early] * values[lag:] * (group[early] == group[lag:])
            sums = _sums_by(cells[early], products, (early.stop * n_groups,))
            by_lag.append((sums, float(np.vdot(products, products))))
        found.append(by_lag)
    return found


def within_groups(
    panel: Panel, every: list[Scores], by: Grouping, is_excess: bool, removed: Sequence[Grouping]
) -> list[TestResult]:
    """`removed` are the groupings whose shocks a fit has taken out of these residuals."""
    for name in by:
        if name != panel.unit_dim and not panel.varies_by_unit(name):
            raise ModelError(f"{name!r} is the same for all units, so it makes no groups.")
    strata = max(removed, key=lambda names: len(set(names) & set(by))) if removed else ()
    if is_excess and set(by) <= set(strata):
        return [_already_removed(scores, by, strata) for scores in every]
    groups = _Groups.find(panel, by, strata if is_excess else ())
    names = variable_names(*(scores.term.expression for scores in every))
    source = Source(panel, [*names, *by, *groups.strata])
    first = source.reduce(partial(_cell_sums, groups, every), "Sums by group")
    means = [cells.means * is_excess for _, cells in first]
    function = partial(_lag_sums, groups, list(zip(every, means, strict=True)))
    second = source.reduce(function, "Correlations within groups")
    return [
        _test(panel, scores, groups, is_excess, counts, cells.less(centre), by_lag)
        for scores, (counts, cells), centre, by_lag in zip(every, first, means, second, strict=True)
    ]


def _test(
    panel: Panel,
    scores: Scores,
    groups: _Groups,
    is_excess: bool,
    counts: RowCounts,
    cells: _Cells,
    by_lag: list[tuple[Floats, float]],
) -> TestResult:
    label, name, n_pairs = scores.term.label, in_words(groups.by), cells.n_pairs
    n_groups = int(np.count_nonzero(cells.counts.sum(axis=(0, 2))))
    if not n_pairs:
        raise ModelError(
            f"No two units in which {label!r} varies share a period and a value of {name!r}. "
            "Use coarser groups, or test another variable."
        )
    same_period, *lagged = (sums @ sums - own for sums, own in by_lag)
    products, variance = cells.products, 2 * (same_period + 2 * sum(lagged))
    if is_excess:
        if n_groups < 2:
            raise ModelError(f"{name!r} has one group, and none to compare it with. Leave out by=.")
        trace, pairs_left = cells.contrast()
        if pairs_left < _NOTHING * n_pairs:
            if not groups.strata:
                raise ModelError(f"No period has two groups of {name!r} to compare. Leave out by=.")
            return _already_removed(scores, groups.by, groups.strata)
        products, variance = products - cells.expected_products, variance * pairs_left / n_pairs
    if not variance > 0:
        raise ModelError(f"The groups of {name!r} have too few units to test. Use coarser ones.")
    statistic = float(products / np.sqrt(variance))
    pvalue = 2 * ndtr(-abs(statistic))
    if is_excess:
        # Few groups make a sum of few squares: a chi-squared with the same mean and variance.
        df = 2 * (trace * cells.squares.sum() / cells.counts.sum()) ** 2 / variance
        pvalue = chdtrc(df, max(df + statistic * np.sqrt(2 * df), 0))
    correlation = products / (pairs_left if is_excess else n_pairs)

    notes = []
    if left_out := panel.n_units - counts.n_units:
        notes.append(
            f"Of the {panel.n_units:,} units, {left_out:,} are left out as empty, constant or "
            "without a group."
        )
        warn(notes[0])
    details = {"Units": f"{counts.n_units:,}", "Periods": counts.span(panel, scores.rows)}
    details["Groups"] = f"{n_groups:,}, by {name}"
    if groups.strata:
        details["Groups"] += f", compared within {in_words(groups.strata)}"
    details["Excess correlation" if is_excess else "Mean correlation"] = f"{correlation:.4f}"
    figures = {"n_units": counts.n_units, "nobs": counts.nobs, "n_groups": n_groups}
    statistics = {**figures, "correlation": correlation}
    words = _wording(scores, groups.by, is_excess)
    return TestResult(*words, statistic, float(pvalue), None, details, notes, statistics)


def _already_removed(scores: Scores, by: Grouping, strata: Grouping) -> TestResult:
    """Such residuals are correlated through the estimated shocks, at any N (Juodis and Reese)."""
    note = (
        f"The fit has taken out each {in_words(strata)}'s own shocks, so the excess is zero by "
        "construction. Test a finer grouping, or another."
    )
    words = _wording(scores, by, is_excess=True)
    return TestResult(*words, 0.0, 1.0, None, {}, [note], {"correlation": 0.0})


def _wording(scores: Scores, by: Grouping, is_excess: bool) -> tuple[str, str]:
    label, name = scores.term.label, in_words(by)
    if is_excess:
        null = f"no more dependence in {label} within {name} than across"
        return f"Test of shocks by {name}", null
    return f"CD test within {name}", f"no dependence in {label} between units of one {name}"
