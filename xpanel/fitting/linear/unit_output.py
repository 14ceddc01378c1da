"""Residuals, fitted values and unit coefficients, made only when they are asked for."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.fitting.linear.regression import Regression
from xpanel.model.sample import Evaluator
from xpanel.results.result import WITH_FACTORS


def unit_outputs(
    source: Source, regression: Regression, params: Floats
) -> dict[str, Callable[[], xr.DataArray]]:
    outputs: dict[str, Callable[[], xr.DataArray]] = {
        name: partial(
            source.by_period, partial(_series, name, regression, params), name, regression.width
        )
        for name in ("resid", "fitted", WITH_FACTORS)
    }
    if regression.unit_terms:
        terms = {"term": regression.unit_terms}
        function = partial(_unit_params, regression, params)
        outputs["unit_params"] = partial(
            source.by_column, function, "unit_params", terms, regression.width
        )
    return outputs


def _series(name: str, regression: Regression, params: Floats, tile: Tile) -> Floats:
    design = regression.design
    pieces = design.pieces(tile)
    projections = design.projections(pieces.sample, pieces.columns)
    plain = projections[0]
    if design.correction == "recursive":
        # A correction changes the slopes; the residuals are still those of the data as they are.
        plain = design.project(pieces.sample, pieces.columns)
    slopes = regression.coefficients(projections, params)[:, np.newaxis]
    values = plain.residuals[0] - (plain.residuals[1:] * slopes).sum(axis=0)
    if pieces.roots is not None:
        values /= pieces.roots
    if name != "resid":
        # Not the design's sample, which may be net of period effects.
        series = np.array(Evaluator(tile).sample(design.formula.expressions, design.rows).series)
        y, *x = np.concatenate([series, series[..., pieces.movers]], axis=-1)
        values = y - (values if name == "fitted" else (x * slopes).sum(axis=0))
    fitted = pieces.sample.observed & regression.used(projections)
    on_calendar = np.full((tile.n_periods, tile.n_units), np.nan)
    by_unit = pieces.by_unit(np.where(fitted, values, 0))
    on_calendar[design.rows] = np.where(pieces.by_unit(fitted), by_unit, np.nan)
    return on_calendar


def _unit_params(regression: Regression, params: Floats, tile: Tile) -> Floats:
    """A mover's are the mean of those that it has in its groups."""
    pieces = regression.design.pieces(tile)
    projections = regression.design.projections(pieces.sample, pieces.columns)
    used = regression.used(projections)
    own = np.where(used, regression.unit_params(projections, params), 0)
    counts, *sums = pieces.by_unit(np.vstack([used, own]))
    return np.divide(sums, np.where(counts > 0, counts, np.nan))
