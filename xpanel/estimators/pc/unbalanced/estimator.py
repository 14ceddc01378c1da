"""The last pass of `ife` on an unbalanced panel: errors, corrections and tests of the noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xpanel.arrays import Floats, Ints
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.errors import counted
from xpanel.estimators.pc.bai import Iterated
from xpanel.estimators.pc.model import ComponentEstimator, Described
from xpanel.estimators.pc.output import factor_table
from xpanel.estimators.pc.unbalanced.choice import finds_a_factor
from xpanel.estimators.pc.unbalanced.corrections import BiasSums
from xpanel.estimators.pc.unbalanced.draws import Draw
from xpanel.estimators.pc.unbalanced.instruments import Instruments
from xpanel.estimators.pc.unbalanced.linearised import Linearised
from xpanel.estimators.pc.unbalanced.minimum import TOLERANCE, Minimum
from xpanel.estimators.pc.unbalanced.newton import Descent, Point
from xpanel.estimators.pc.unbalanced.pilot import Pilot
from xpanel.fitting.estimator import (
    Contributions,
    Estimate,
    FittedRows,
    Refit,
    Renewal,
    Totals,
)
from xpanel.fitting.linear.identification import check_identified
from xpanel.fitting.white_noise import NoiseSums, spans, unit_terms
from xpanel.kernels.components import residual_weights, signs
from xpanel.kernels.moments import scaled_inverse

_MAX_RESAMPLED_SIZE = 200  # of the parameters; beyond it a draw takes one step
_SINGULAR = 1e5  # one over what a unit's rows leave of a factor of length one


@dataclass(frozen=True)
class UnbalancedEstimator(ComponentEstimator):
    regression: Linearised
    pilot: Pilot
    minimum: Minimum
    instruments: Instruments | None  # if the loadings are projected
    own_warnings: list[str]

    @property
    def method(self) -> Iterated:
        assert isinstance(self.model.method, Iterated)
        return self.model.method

    @property
    def contributions(self) -> Callable[[Tile], Contributions]:
        method, counts = self.method, self.row_counts
        starts = None if method.is_projected else spans(counts.active, counts.n_units)
        lags = method.lags(len(counts.active)) if method.corrects else None
        return partial(_contributions, self.regression, starts, lags)

    def solve(self, source: Source, totals: Totals) -> Estimate:
        counts, regression = totals.checks, self.regression
        noise, bias, n_singular = counts.own
        check_identified(regression.design, regression.spare_periods, counts)
        if bias is not None:
            correction = scaled_inverse(regression.hessian) @ bias.total
            regression = replace(regression, correction=correction)
        doubts = self.instruments.warnings(counts) if self.instruments else []
        if n_singular:
            doubts.append(
                f"Over the periods of {counted(n_singular, 'unit')} the factors are all but "
                "collinear, so those loadings mean nothing, and the sum of squares may have no "
                "minimum. Try fewer factors."
            )
        final = replace(self, regression=regression, own_warnings=self.own_warnings + doubts)
        return ComponentEstimator.solve(
            final, source, totals._replace(checks=counts._replace(own=noise))
        )

    @property
    def renewal(self) -> Renewal:
        is_light = self.regression.point.size <= _MAX_RESAMPLED_SIZE
        renewed, fixed = "factors estimated again in each draw", "each draw one step from the fit"
        return Renewal(renewed, fixed, is_light and not self.method.is_projected)

    def renewed(self, noise: list[Floats]) -> Refit:
        draw = Draw(self.regression.series, noise[0], self.regression.correction)
        return draw.refit(Descent(self.regression.point, TOLERANCE))

    @property
    def warnings(self) -> list[str]:
        return super().warnings + self.own_warnings

    def has_factor_beyond_period_effects(self, source: Source) -> bool:
        point, units = self.regression.point, self.pilot.units.less(self.period_effects)
        empty = Point.empty(len(point.params), self.row_counts.active, "twoway")
        return finds_a_factor(units, empty)

    def describe_factors(self, source: Source, params: Floats) -> Described:
        regression, count = self.regression, self.count.chosen
        turn, mean = self._principal_axes()
        design = replace(regression.design, basis=turn @ regression.point.factors)
        function = partial(_loadings, regression, params, turn, mean)
        columns = {"factor": range(1, count + 1)}
        loadings = partial(source.by_column, function, "loadings", columns, regression.width)
        words = self.method.correction_in_words(len(design.active))
        projected = {"Loadings": f"projected on {self.instruments}"} if self.instruments else {}
        details = projected | self.minimum.details | {"Correction": words}
        return details, factor_table(source.panel, design, count), {"loadings": loadings}

    def _principal_axes(self) -> tuple[Floats, Floats]:
        """The rotation that makes loadings uncorrelated, and what period effects take of them."""
        point, count, moments = self.minimum.point, self.count.chosen, self.minimum.loading_moments
        mean = moments[:count, count:] / moments.diagonal()[count:]
        turn = np.linalg.eigh(moments[:count, :count] - mean @ moments[count:, :count])[1][:, ::-1]
        return (turn * signs(point.factors.T @ turn)).T, mean.sum(axis=1, keepdims=True)


def _contributions(
    regression: Linearised, starts: Ints | None, lags: int | None, tile: Tile
) -> Contributions:
    parts, noise = regression.parts(tile), None
    net, used = [regression.net(parts)], regression.used([parts.projection])
    if starts is not None:
        noise = NoiseSums.of(unit_terms(parts.projection, parts.errors, starts), parts.errors)
    bias = None if lags is None or not len(parts.inverse) else BiasSums.of(parts, lags)
    pivots = np.einsum("ffn->fn", parts.inverse)
    is_singular = ((pivots == 0) | (pivots > _SINGULAR)).any(axis=0)
    n_singular = int(np.count_nonzero(is_singular & used))
    counts = regression.count(net)._replace(own=(noise, bias, n_singular))
    rows = partial(FittedRows, regression.design.rows, parts.projection.observed & used)
    return Contributions(regression.own_features(net), counts, rows)


def _loadings(
    regression: Linearised, params: Floats, turn: Floats, mean: Floats, tile: Tile
) -> Floats:
    projection, _, inverse, _, _ = regression.parts(tile)
    own = projection.loadings[:, len(regression.point.known) :]
    loadings = np.einsum("fcn,cn->fn", inverse, np.tensordot(residual_weights(params), own, axes=1))
    scaled = turn @ (loadings - mean) / np.sqrt(regression.design.active.sum())
    return np.where(regression.used([projection]), scaled, np.nan)
