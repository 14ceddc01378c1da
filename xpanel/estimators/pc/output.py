"""A fit's factors, and the units' loadings."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.fitting.linear.design import Design
from xpanel.fitting.linear.regression import Regression


def factor_table(panel: Panel, design: Design, count: int) -> pd.DataFrame:
    """The last `count` columns of the basis at mean square one, by the Dataset's own periods."""
    periods = design.rows.start + np.flatnonzero(design.active)
    stored = pd.Index(panel.calendar.positions).get_indexer(periods)
    index = pd.Index(panel.dataset[panel.time_dim].to_numpy()[stored], name=str(panel.time_dim))
    if index.dtype.kind not in "iufM":
        index = index.astype(str)
    values = design.basis[len(design.basis) - count :, design.active].T * np.sqrt(len(periods))
    return pd.DataFrame(values, index, [f"factor {number + 1}" for number in range(count)])


def loadings_output(
    source: Source, regression: Regression, params: Floats, count: int
) -> dict[str, Callable[[], xr.DataArray]]:
    columns = {"factor": range(1, count + 1)}
    function = partial(_loadings, regression, params, count)
    loadings = partial(source.by_column, function, "loadings", columns, regression.width)
    return {"loadings": loadings}


def _loadings(regression: Regression, params: Floats, count: int, tile: Tile) -> Floats:
    design = regression.design
    projections = design.projections(design.sample(tile))
    own = projections[0].loadings[:, len(design.basis) - count :]
    loadings = own[0] - (own[1:] * regression.coefficients(projections, params)[:, np.newaxis]).sum(
        0
    )
    return np.where(regression.used(projections), loadings / np.sqrt(design.active.sum()), np.nan)
