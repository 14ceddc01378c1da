"""A test of the rank condition: that the averages span the factors.

If a factor is missed, the residuals keep it, times each unit's loading. Their sum in each period
then differs from zero once the units are weighted by something that goes with the loadings.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import chdtrc

from xpanel.arrays import Floats, Mask
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.errors import ModelError, listed
from xpanel.estimators.cce.design import CceDesign
from xpanel.estimators.cce.generated import Averages, SlopeAdder
from xpanel.estimators.cce.members import first_values
from xpanel.fitting.estimator import FittedRows
from xpanel.fitting.inference.moments import UnitMoments, summed, with_clusters
from xpanel.fitting.linear.design import Pieces, Projection
from xpanel.fitting.linear.regression import Term
from xpanel.model.expressions import Expression, feeds_back, split_lag, variable_names
from xpanel.model.formula import Formula
from xpanel.model.formula import Term as Weight
from xpanel.model.unit_weights import read_weights
from xpanel.results.inference import TestResult

_MOST_SLOPES = 2**22
_MOST_MOMENTS = 60
_UNITS_PER_MOMENT = 5
_ABSORBED = 1e-2  # of the largest variance: a direction with less is one that the averages take
_ROUNDING = 1e-12
_IF_FEW = (
    "With a few hundred units this test misses an average that is only weak. Fit again with more "
    "averages, whatever it says."
)


def default_weight(formula: Formula) -> Weight:
    """The outcome before the sample if the model has its lag, and else the first regressor."""
    outcome = formula.dependent
    is_dynamic = any(feeds_back(term.expression, outcome.expression) for term in formula.regressors)
    term = outcome if is_dynamic else (formula.averaged[1:] or formula.regressors)[0]
    series = split_lag(term.expression)[0]
    return Weight(f"first({series})", series)


def rank_test(
    source: Source,
    design: CceDesign,
    averages: Callable[[], Averages],
    params: Floats,
    n_units: int,
    texts: Sequence[str] | None,
) -> TestResult:
    weights = [default_weight(design.formula)]
    if texts is not None:
        weights = read_weights(texts, source.panel, design.formula.dependent)
    expressions = [weight.expression for weight in weights]
    source = Source(source.panel, source.names, also=variable_names(*expressions))
    count, total, squares = source.reduce(partial(_weight_sums, expressions), "Reading the weights")
    centres = total / np.maximum(count, np.finfo(float).tiny)
    for weight, spread, size in zip(weights, squares - total * centres, squares, strict=True):
        if not spread > 1e-14 * size:
            raise ModelError(
                f"The weight {weight.label!r} is the same for all units. Name one that goes with "
                "their loadings, such as 'first(x)'."
            )
    moments = _Moments(
        replace(design, correction=None),
        params,
        expressions,
        centres,
        _spans(design, len(weights), n_units),
    )
    width = len(moments.spans) * len(weights) * len(design.active)
    generated = None
    if design.labels.averages:
        generated = averages().influences(
            source.reduce(moments.slopes, "Error of the averages", width)
        )
    total, cov, slopes, n_clusters = summed(
        source, partial(moments.by_unit, generated), "Rank test", width // 4
    )
    n_free = len(weights) * min(len(moments.spans), int(design.active.sum()) - len(design.basis))
    statistic, df = _distance(total, cov, slopes, len(weights), n_free)
    details = {"Weights": listed(weight.label for weight in weights)}
    null, notes = "the averages span the factors", [_IF_FEW] if n_units < 1_000 else []
    test = TestResult(
        "Rank test", null, statistic, float(chdtrc(df, statistic)), df, details, notes
    )
    return with_clusters(test, n_clusters, len(total))


def _weight_sums(weights: Sequence[Expression], tile: Tile) -> Floats:
    values = np.array(first_values(tile, weights))
    shares = np.ones(tile.n_units) if tile.weights is None else tile.weights.max(axis=0)
    return np.array([~np.isnan(values), np.nan_to_num(values), np.nan_to_num(values) ** 2]) @ shares


def _spans(design: CceDesign, n_weights: int, n_units: int) -> Floats:
    """(moment, period): each period alone, or runs of them where those would be too many."""
    periods = np.flatnonzero(design.active)
    most = min(_MOST_MOMENTS, _MOST_SLOPES // design.bases.size, n_units // _UNITS_PER_MOMENT)
    count = min(len(periods), max(most // n_weights, len(design.formula.terms) + 1))
    spans = np.zeros((count, len(design.active)))
    spans[np.arange(len(periods)) * count // len(periods), periods] = 1
    return spans


@dataclass(frozen=True)
class _Moments:
    design: CceDesign
    params: Floats
    weights: Sequence[Expression]
    centres: Floats
    spans: Floats

    def _projected(self, tile: Tile) -> tuple[Pieces, Projection, Mask, Floats]:
        """Also the pieces that are used, and (weight, piece), zero where a weight is missing."""
        pieces = self.design.pieces(tile)
        (projection,) = self.design.projections(pieces.sample, pieces.columns)
        weights = np.nan_to_num(np.array(first_values(tile, self.weights)) - self.centres[:, None])
        weights = np.hstack([weights, weights[:, pieces.movers]])
        return pieces, projection, projection.degrees_of_freedom > 0, weights

    def slopes(self, tile: Tile) -> Floats:
        pieces, projection, used, weights = self._projected(tile)
        bases = projection.bases.columns
        fitted = np.einsum("cjn,ctn->jtn", self.spans @ bases, bases)
        series = fitted - self.spans[..., np.newaxis] * projection.observed
        loadings = np.tensordot(np.append(1.0, -self.params), projection.loadings, axes=1)
        adder, n_averages = SlopeAdder(self.design, pieces, used), len(self.design.labels.averages)
        sums = np.zeros(
            (len(weights), len(self.design.bases), len(series), n_averages, len(series[0]))
        )
        for weight, own in zip(weights, sums, strict=True):
            terms = [Term(series, (loadings * weight)[np.newaxis])]
            adder.add(projection, partial(_given, terms), own)
        return np.concatenate(sums, axis=1)

    def by_unit(self, generated: Callable[[Tile], Floats] | None, tile: Tile) -> UnitMoments:
        pieces, projection, used, weights = self._projected(tile)
        weights, by_span = pieces.weighted(weights * used), self.spans @ projection.residuals
        errors = np.tensordot(np.append(1.0, -self.params), by_span, axes=1)
        values = pieces.by_unit(np.vstack([errors * weight for weight in weights]))
        slopes = np.vstack([(by_span[1:] @ weight).T for weight in weights])
        rows = FittedRows(self.design.rows, pieces.by_unit(pieces.sample.observed & used))
        return UnitMoments(values + generated(tile) if generated else values, rows, slopes)


def _given(terms: list[Term], projection: Projection) -> list[Term]:
    return terms


def _distance(
    total: Floats, cov: Floats, slopes: Floats, n_weights: int, n_free: int
) -> tuple[float, int]:
    """How far the moments are from zero at the coefficients that bring them nearest to it.

    The projection leaves at least `n_free` of their directions.
    """
    sizes = np.sqrt(cov.diagonal().reshape(n_weights, -1).mean(axis=1))
    scale = np.repeat(1 / np.maximum(sizes, np.finfo(float).tiny ** 0.25), len(total) // n_weights)
    values, vectors = np.linalg.eigh(cov * np.outer(scale, scale))
    varies = values > _ABSORBED * values[-1]
    if varies.sum() < n_free / 2:  # a strong factor that was missed dwarfs the others
        varies = values > max(_ABSORBED * values[-1 - n_free // 2], _ROUNDING * values[-1])
    whiten = (vectors[:, varies] / np.sqrt(values[varies])).T * scale
    regressors = whiten @ slopes
    regressors /= np.maximum(np.linalg.norm(regressors, axis=0), np.finfo(float).tiny)
    step, _, rank, _ = np.linalg.lstsq(regressors, whiten @ total)
    rest, df = whiten @ total - regressors @ step, int(varies.sum() - rank)
    return (float(rest @ rest) if df > 0 else np.nan), df
