"""The sum of some moments over the units, with its variance by unit or by cluster."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.fitting.estimator import FittedRows
from xpanel.fitting.inference.clusters import Clusters
from xpanel.fitting.sampling import Sampling


class UnitMoments(NamedTuple):
    values: Floats  # (moment, unit), of mean zero under the null
    rows: FittedRows
    sums: Any  # further ones, which are only added up


def summed(
    source: Source, moments: Callable[[Tile], UnitMoments], label: str, width: int
) -> tuple[Floats, Floats, Any]:
    """The total, its variance and the further sums."""
    clusters = Sampling.of(source.panel).clusters
    total, spread, sums = source.reduce(partial(_sums, moments, clusters), label, width)
    return total, spread.products() if clusters else spread, sums


def _sums(
    moments: Callable[[Tile], UnitMoments], clusters: Clusters | None, tile: Tile
) -> tuple[Floats, Any, Any]:
    values, rows, sums = moments(tile)
    spread = clusters.sums(tile, rows, values) if clusters else values @ values.T
    return values.sum(axis=1), spread, sums
