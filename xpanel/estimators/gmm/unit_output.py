"""Residuals and fitted values, made only when they are asked for."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.estimators.gmm.design import Design
from xpanel.kernels.projection import project_out, unit_bases


class Unobserved(NamedTuple):
    """What is taken out of y - x'b, on the calendar."""

    factors: Floats  # (factor, period), on which each unit has its own least-squares loadings
    period_effects: Floats


def unit_outputs(
    source: Source, design: Design, params: Floats, unobserved: Unobserved
) -> dict[str, Callable[[], xr.DataArray]]:
    return {
        name: partial(source.by_period, partial(_series, name, design, params, unobserved), name)
        for name in ("resid", "fitted")
    }


def _series(
    name: str, design: Design, params: Floats, unobserved: Unobserved, tile: Tile
) -> Floats:
    values = design.values(tile)
    used = np.zeros_like(values.observed)
    for equation in design.model.layout.equations:
        used[equation.period - equation.differenced : equation.period + 1] |= values.used(equation)
    errors = np.tensordot(np.append(1.0, -params), values.terms, axes=1)
    errors -= unobserved.period_effects[:, np.newaxis]
    bases = unit_bases(np.linalg.qr(unobserved.factors.T).Q.T[..., np.newaxis], used)
    (resid,), _ = project_out([errors * used], bases.columns)
    if name == "fitted":
        resid = values.evaluator.values(design.model.formula.dependent.expression) - resid
    return np.where(used & (used.sum(axis=0) > bases.rank), resid, np.nan)
