"""The first pass: sums over units, net of the additive effects, from which every step follows."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from xpanel.arrays import Floats, Ints
from xpanel.engine.source import Source
from xpanel.errors import ModelError
from xpanel.estimators.cupfm.series import WithChanges
from xpanel.estimators.pc.model import check_terms
from xpanel.estimators.pc.moments import Moments
from xpanel.estimators.pc.series import Centred, Effects, FirstPass, net_moments, read_balanced
from xpanel.fitting.linear.design import rounding_noise
from xpanel.fitting.row_counts import RowCounts
from xpanel.kernels.components import residual_weights
from xpanel.kernels.long_run import weighted_past
from xpanel.kernels.moments import pooled_slopes, scaled_inverse
from xpanel.model.formula import Formula
from xpanel.model.sample import Evaluator


class _Extra(NamedTuple):
    with_past: Floats
    third: Floats
    level_products: Floats
    level_sums: Floats  # (y or x, period)
    level_counts: Ints


class Ols(NamedTuple):
    """Within OLS, which is where the steps start."""

    params: Floats
    bread: Floats
    period_means: Floats  # (y or x, period), zero without period effects
    n_periods: float

    def influences(self, series: WithChanges, evaluator: Evaluator) -> Floats:
        values, observed = series.levels(evaluator)
        values -= self.period_means[..., np.newaxis] * observed
        errors = np.tensordot(residual_weights(self.params), values, axes=1)
        return self.bread @ np.einsum("ktn,tn->kn", values[1:], errors)


@dataclass(frozen=True)
class Sums:
    """All but the moments of the principal components, so it is light enough to travel."""

    series: WithChanges
    weights: Floats  # by lag
    counts: RowCounts
    by_period: Floats  # (series, period)
    totals: Floats  # (series, series)
    with_past: Floats  # (series, series): one series now, the other's weighted past
    third: Floats  # (y or x, period, x, change): a value times its unit's sum of x times change
    ols: Ols

    @property
    def has_period_effects(self) -> bool:
        return self.series.offsets is not None

    @cached_property
    def two_sided(self) -> Floats:
        return self.with_past + self.with_past.T - self.totals

    @cached_property
    def bread(self) -> Floats:
        return scaled_inverse(self.totals[self.series.x, self.series.x])

    @cached_property
    def inverse_long_run(self) -> Floats:
        """Of the changes in x."""
        long_run = self.two_sided[self.series.dx, self.series.dx]
        scale = self.totals.diagonal()[self.series.dx] ** -0.5
        if not np.linalg.eigvalsh(long_run * np.outer(scale, scale))[0] > 0:
            raise ModelError(
                "The long-run covariance of the regressors' changes is not positive definite, as "
                "can happen with the flat-top kernel if a regressor has no unit root, or if two "
                "are cointegrated. Test them with ds.panel.cips(), or use kernel='bartlett'."
            )
        return scaled_inverse(long_run)

    @property
    def scales(self) -> Floats:
        """The slope at which each regressor would vary as much as y."""
        return np.sqrt(self.totals[0, 0] / self.totals.diagonal()[self.series.x])

    def combination(self, params: Floats) -> Floats:
        """What each series counts for in the residual."""
        return np.pad(residual_weights(params), (0, len(params)))


def read_sums(
    source: Source, formula: Formula, series: WithChanges, effects: Effects, weights: Floats
) -> tuple[Sums, Moments]:
    first = read_balanced("cupfm", source, series, extra=partial(_extra, series, weights))
    _require_consecutive(source, first.counts, series.rows)
    if series.has_trends:
        _refuse_trends(formula, series, first)
    check_terms(formula, first, first.two_way[: series.n_levels, : series.n_levels])
    net, moments = net_moments(source, series, first, effects)
    extra, is_two_way = first.extra, effects == "twoway"
    by_period, totals, with_past = first.by_period, first.totals, extra.with_past
    if is_two_way:
        with_past = with_past - by_period @ weighted_past(first.period_means.T, weights)
        # The third moments enter only through the sums by period, so they may stay as they are.
        by_period, totals = np.zeros_like(by_period), first.two_way
    parts = (by_period, totals, with_past, extra.third, _ols(extra, is_two_way))
    return Sums(cast(WithChanges, net), weights, first.counts, *parts), moments


def _extra(series: WithChanges, weights: Floats, evaluator: Evaluator, centred: Centred) -> _Extra:
    values = centred.values
    past = weighted_past(values, weights).reshape(len(values), -1)
    by_unit = np.einsum("ktn,ltn->kln", values[series.x], values[series.dx])
    levels, observed = series.levels(evaluator)
    flat = levels.reshape(len(levels), -1)
    return _Extra(
        values.reshape(len(values), -1) @ past.T,
        np.tensordot(values[: series.n_levels], by_unit, axes=(2, 2)),
        flat @ flat.T,
        levels.sum(axis=2),
        observed.sum(axis=1),
    )


def _ols(extra: _Extra, is_two_way: bool) -> Ols:
    counts = extra.level_counts
    means = extra.level_sums / np.maximum(counts, 1) * is_two_way
    products = extra.level_products - extra.level_sums @ means.T
    n_periods = counts.sum() / counts.max()
    return Ols(pooled_slopes(products), scaled_inverse(products[1:, 1:]), means, n_periods)


def _refuse_trends(formula: Formula, series: WithChanges, first: FirstPass) -> None:
    of_drifts = first.unit_means[1, series.dx] * first.counts.n_periods**3 / 12
    is_lost = first.totals.diagonal()[series.x] < rounding_noise(0 * of_drifts, of_drifts)
    if is_lost.any():
        raise ModelError(
            f"{formula.labels[is_lost.argmax()]!r} is a straight line in every unit, so the unit "
            "trends absorb it. Take it out of the formula."
        )


def _require_consecutive(source: Source, counts: RowCounts, rows: slice) -> None:
    if (np.diff(np.flatnonzero(counts.active)) > 1).any():
        raise ModelError(
            f"cupfm needs consecutive periods, and the sample has {counts.span(source.panel, rows)}"
            ". Select a stretch without gaps with ds.sel(time=slice(...))."
        )
