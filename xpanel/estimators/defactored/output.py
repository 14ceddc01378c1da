"""Residuals, fitted values and unit coefficients, made only when they are asked for."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.estimators.defactored.stages import MeanGroupStage, Stage, less_factors
from xpanel.model.sample import Evaluator
from xpanel.results.result import WITH_FACTORS


def unit_outputs(
    source: Source, stage: Stage, params: Floats, labels: list[str]
) -> dict[str, Callable[[], xr.DataArray]]:
    width = stage.reader.side
    outputs: dict[str, Callable[[], xr.DataArray]] = {
        name: partial(source.by_period, partial(_series, name, stage, params), name, width)
        for name in ("resid", "fitted", WITH_FACTORS)
    }
    if isinstance(stage, MeanGroupStage):
        own = partial(_unit_params, stage)
        outputs["unit_params"] = partial(
            source.by_column, own, "unit_params", {"term": labels}, width
        )
    return outputs


def _series(name: str, stage: Stage, params: Floats, tile: Tile) -> Floats:
    reader, read = stage.reader, stage.reader.read(tile)
    slopes, used = params[:, np.newaxis], read.units.roots > 0
    if isinstance(stage, MeanGroupStage):
        slopes, used = stage.own_slopes(read)
    model = read.units.values[: 1 + len(params)] / np.where(used, read.units.roots, 1)
    if name == WITH_FACTORS:
        expressions = [term.expression for term in reader.roles.terms[: len(model)]]
        model = np.array(Evaluator(tile).sample(expressions, reader.rows).series)
    values = model[0] - (model[1:] * slopes[:, np.newaxis]).sum(axis=0)
    if name != WITH_FACTORS:
        values = less_factors(values, stage.removed)
    if name == "fitted":
        values = Evaluator(tile).values(reader.roles.terms[0].expression, reader.rows) - values
    on_calendar = np.full((tile.n_periods, tile.n_units), np.nan)
    on_calendar[reader.rows] = np.where(read.observed & used, values, np.nan)
    return on_calendar


def _unit_params(stage: MeanGroupStage, tile: Tile) -> Floats:
    slopes, used = stage.own_slopes(stage.reader.read(tile))
    return np.where(used, slopes, np.nan)
