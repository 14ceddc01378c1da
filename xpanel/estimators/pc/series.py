"""The first pass over a panel: its series net of additive effects, and their sums."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.estimators.pc.moments import Moments, fits_whole, outer_sums
from xpanel.fitting.linear.design import rounding_noise
from xpanel.fitting.linear.identification import Variation
from xpanel.fitting.row_counts import RowCounts
from xpanel.kernels.projection import demeaned
from xpanel.model.formula import Term
from xpanel.model.sample import Evaluator

Effects: TypeAlias = Literal["unit", "twoway", "none"]
EFFECTS = ("unit", "twoway", "none")


class Centred(NamedTuple):
    values: Floats  # (series, period, unit), zero where not observed
    means: Floats  # (series, unit)
    observed: Mask


@dataclass(frozen=True)
class Series:
    """Terms as a (series, period, unit) array, less their unit means."""

    terms: tuple[Term, ...]
    rows: slice
    kept_means: tuple[int, ...] = ()  # the series that keep them
    offsets: Floats | None = None  # (series, period), taken from every unit as well

    def centred(self, evaluator: Evaluator) -> Centred:
        series, observed = evaluator.sample([term.expression for term in self.terms], self.rows)
        values, means = demeaned(series, observed)
        for index in self.kept_means:
            values[index] = series[index]
        if self.offsets is not None:
            values -= self.offsets[..., np.newaxis] * (1 if observed.all() else observed)
        return Centred(values, means, observed)

    def __call__(self, tile: Tile) -> Floats:
        return self.centred(Evaluator(tile)).values

    def less(self, offsets: Floats) -> "Series":
        return replace(self, offsets=offsets + (0 if self.offsets is None else self.offsets))

    def stacked(self, tile: Tile) -> Floats:
        """Each unit's series end to end, after a one if it is in the sample."""
        values, _, observed = self.centred(Evaluator(tile))
        return np.vstack([observed.any(axis=0), values.reshape(-1, tile.n_units)])


class FirstPass(NamedTuple):
    counts: RowCounts
    by_period: Floats  # (series, period)
    unit_means: Floats  # per series, their sum and their sum of squares over all rows
    totals: Floats
    gram: Floats | None
    extra: Any

    @property
    def period_means(self) -> Floats:
        return self.by_period / self.counts.n_units

    def variation(self, products: Floats) -> Variation:
        """For a check of what some projection, which left these `products`, has removed."""
        around_means = self.totals.diagonal()[: len(products)]
        level = self.unit_means[1, : len(products)]
        packed = products[np.triu_indices(len(products))]
        return Variation(packed, rounding_noise(level, around_means), around_means)

    @property
    def two_way(self) -> Floats:
        """The cross-products net of period effects too."""
        return self.totals - self.by_period @ self.period_means.T


def read_series(
    name: str,
    source: Source,
    series: Series,
    effects: Effects = "unit",
    extra: Callable[[Evaluator, Centred], Any] | None = None,
) -> FirstPass:
    """`extra` gives further sums, to be made in the same pass."""
    whole = fits_whole(len(series.terms), series.rows.stop - series.rows.start)
    with_gram = whole and effects != "none"
    first_pass = source.reduce(
        partial(_first_pass_sums, series, with_gram, extra), "Cross-products"
    )
    first_pass.counts.check(name, series.terms)
    return first_pass


def read_balanced(
    name: str,
    source: Source,
    series: Series,
    effects: Effects = "unit",
    extra: Callable[[Evaluator, Centred], Any] | None = None,
) -> FirstPass:
    first_pass = read_series(name, source, series, effects, extra)
    first_pass.counts.require_balance(name, source.panel, series.rows)
    return first_pass


def less_overall_means(series: Series, first_pass: FirstPass) -> Series:
    means = np.outer(first_pass.unit_means[0] / first_pass.counts.nobs, first_pass.counts.active)
    return replace(series, kept_means=tuple(range(len(means))), offsets=means)


def net_moments(
    source: Source, series: Series, first_pass: FirstPass, effects: Effects = "unit"
) -> tuple[Series, Moments]:
    """The series and their moments net of `effects`. With "none" that is the overall mean."""
    counts = first_pass.counts
    if effects == "none":
        series = less_overall_means(series, first_pass)
        first_pass = read_balanced("", source, series)  # in the first sums the level would cancel
    totals, gram = first_pass.totals, first_pass.gram
    if effects == "twoway":
        series, totals = series.less(first_pass.period_means), first_pass.two_way
        if gram is not None:
            gram = gram - np.outer(first_pass.by_period, first_pass.period_means)
    return series, Moments.of(source, series, counts, totals, gram)


def _first_pass_sums(
    series: Series, with_gram: bool, extra: Callable[[Evaluator, Centred], Any] | None, tile: Tile
) -> FirstPass:
    evaluator = Evaluator(tile)
    values, means, observed = centred = series.centred(evaluator)
    lengths = np.full(tile.n_units, len(observed)) if observed.all() else observed.sum(axis=0)
    return FirstPass(
        RowCounts.of(observed, evaluator, series.terms[0]),
        values @ np.ones(tile.n_units),
        np.array([means, means**2]) @ lengths,
        *outer_sums(values, with_gram),
        extra(evaluator, centred) if extra else None,
    )
