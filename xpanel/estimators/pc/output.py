"""A fit's factors, and the units' loadings."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.arrays import Floats, Mask
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.fitting.linear.design import Design
from xpanel.fitting.linear.regression import Regression


def period_index(panel: Panel, rows: slice, active: Mask) -> pd.Index:
    """The active rows by the Dataset's own periods, as a saved table can hold them."""
    stored = pd.Index(panel.calendar.positions).get_indexer(rows.start + np.flatnonzero(active))
    index = pd.Index(panel.dataset[panel.time_dim].to_numpy()[stored], name=str(panel.time_dim))
    return index if index.dtype.kind in "iufM" else index.astype(str)


def factor_table(panel: Panel, design: Design, count: int) -> pd.DataFrame:
    """The last `count` columns of the basis at mean square one."""
    index = period_index(panel, design.rows, design.active)
    values = design.basis[len(design.basis) - count :, design.active].T * np.sqrt(len(index))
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
