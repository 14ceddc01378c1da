"""The first pass over a balanced panel: its series net of additive effects, and their sums."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.estimators.cce.design import rounding_noise
from xpanel.estimators.cce.tally import Variation
from xpanel.estimators.pc.moments import Moments, fits_whole, outer_sums
from xpanel.estimators.within.census import Census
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


class Survey(NamedTuple):
    census: Census
    by_period: Floats  # (series, period)
    unit_means: Floats  # per series, their sum and their sum of squares
    totals: Floats
    gram: Floats | None
    extra: Any

    @property
    def period_means(self) -> Floats:
        return self.by_period / self.census.n_units

    def variation(self, products: Floats) -> Variation:
        """For a check of what some projection, which left these `products`, has removed."""
        around_means = self.totals.diagonal()[: len(products)]
        level = self.census.n_periods * self.unit_means[1, : len(products)]
        packed = products[np.triu_indices(len(products))]
        return Variation(packed, rounding_noise(level, around_means), around_means)

    @property
    def two_way(self) -> Floats:
        """The cross-products net of period effects too."""
        return self.totals - self.by_period @ self.period_means.T


def survey_balanced(
    name: str,
    source: Source,
    series: Series,
    effects: Effects = "unit",
    extra: Callable[[Evaluator, Centred], Any] | None = None,
) -> Survey:
    """`extra` gives further sums, to be made in the same pass."""
    whole = fits_whole(len(series.terms), series.rows.stop - series.rows.start)
    with_gram = whole and effects != "none"
    survey = source.reduce(partial(_survey_tile, series, with_gram, extra), "Cross-products")
    survey.census.check(name, series.terms)
    survey.census.require_balance(name, source.panel, series.rows)
    return survey


def net_moments(
    source: Source, series: Series, survey: Survey, effects: Effects = "unit"
) -> tuple[Series, Moments]:
    """The series and their moments net of `effects`. With "none" that is the overall mean."""
    census = survey.census
    if effects == "none":
        means = np.outer(survey.unit_means[0] / census.n_units, census.active)
        series = replace(series, kept_means=tuple(range(len(means))), offsets=means)
        survey = survey_balanced("", source, series)  # in the first sums the level would cancel
    totals, gram = survey.totals, survey.gram
    if effects == "twoway":
        series, totals = series.less(survey.period_means), survey.two_way
        if gram is not None:
            gram = gram - np.outer(survey.by_period, survey.period_means)
    return series, Moments.of(source, series, census, totals, gram)


def _survey_tile(
    series: Series, with_gram: bool, extra: Callable[[Evaluator, Centred], Any] | None, tile: Tile
) -> Survey:
    evaluator = Evaluator(tile)
    values, means, observed = centred = series.centred(evaluator)
    return Survey(
        Census.of(observed, evaluator, series.terms[0]),
        values @ np.ones(tile.n_units),
        np.array([means.sum(axis=1), (means**2).sum(axis=1)]),
        *outer_sums(values, with_gram),
        extra(evaluator, centred) if extra else None,
    )
