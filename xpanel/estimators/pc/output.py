"""A fit's factors, and its loadings beside the other per-unit output."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.estimators.cce.design import Design
from xpanel.estimators.cce.method import Method
from xpanel.estimators.cce.unit_output import unit_outputs


def factor_table(panel: Panel, design: Design, count: int) -> pd.DataFrame:
    """The last `count` columns of the basis at mean square one, by the Dataset's own periods."""
    periods = design.rows.start + np.flatnonzero(design.active)
    stored = pd.Index(panel.calendar.positions).get_indexer(periods)
    index = pd.Index(panel.dataset[panel.time_dim].to_numpy()[stored], name=str(panel.time_dim))
    if index.dtype.kind not in "iufM":
        index = index.astype(str)
    values = design.basis[len(design.basis) - count :, design.active].T * np.sqrt(len(periods))
    return pd.DataFrame(values, index, [f"factor {number + 1}" for number in range(count)])


def factor_outputs(
    source: Source, method: Method, params: Floats, count: int
) -> dict[str, Callable[[], xr.DataArray]]:
    columns = {"factor": range(1, count + 1)}
    function = partial(_loadings, method, params, count)
    loadings = partial(source.by_column, function, "loadings", columns, method.width)
    return unit_outputs(source, method, params) | {"loadings": loadings}


def _loadings(method: Method, params: Floats, count: int, tile: Tile) -> Floats:
    design = method.design
    projections = design.projections(design.sample(tile))
    own = projections[0].loadings[:, len(design.basis) - count :]
    loadings = own[0] - (own[1:] * method.coefficients(projections, params)[:, np.newaxis]).sum(0)
    return np.where(method.used(projections), loadings / np.sqrt(design.active.sum()), np.nan)
