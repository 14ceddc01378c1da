"""Standard errors from leaving out one cluster at a time (MacKinnon, Nielsen and Webb 2023)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xpanel.arrays import Floats, Ints
from xpanel.data.tile import Tile
from xpanel.engine.resample import Groups, Partition
from xpanel.engine.source import Source
from xpanel.errors import ModelError
from xpanel.fitting.estimator import Estimate, Renewal
from xpanel.fitting.inference.bootstrap.refit import exact_draws
from xpanel.fitting.inference.clusters import ByCluster, Clusters, ClusterSums
from xpanel.fitting.report import Errors

MOST_FITS = 500
RANDOM_GROUPS = 20  # take the place of more clusters than that


@dataclass(frozen=True)
class _EachUnit(Partition):
    size: int

    def of_tile(self, tile: Tile) -> Ints:
        return tile.start + np.arange(tile.n_units)


@dataclass(frozen=True)
class _AllButOne:
    partition: Partition

    def of_tile(self, draws: Sequence[int], tile: Tile) -> Floats:
        return np.not_equal.outer(draws, self.partition.of_tile(tile)).astype(np.float64)


def jackknife(
    source: Source,
    estimate: Estimate,
    renewal: Renewal | None,
    clusters: Clusters | None,
    found: ClusterSums | None,
) -> Errors:
    noun, count = ("cluster", found.n_clusters) if found else ("unit", source.panel.n_units)
    size = count if count <= MOST_FITS else RANDOM_GROUPS
    partition: Partition = _EachUnit(size) if size == count else Groups(0, size)
    if clusters and found:
        partition = ByCluster.of_fit(clusters, found, size)
    left_out = f"each {noun}" if size == count else f"each of {size} random groups of {noun}s"

    is_renewed = bool(renewal and renewal.is_possible and estimate.renewed)
    refit = estimate.renewed if is_renewed and estimate.renewed else estimate.fixed
    outcomes = exact_draws(source, refit, _AllButOne(partition), range(size), "Jackknife")
    fits = [outcome for outcome in outcomes if outcome]
    if len(fits) < size:
        raise ModelError(
            f"The jackknife leaves out {left_out} in turn, and in {size - len(fits):,} of those "
            f"{size:,} fits the rest does not identify the model. A regressor that varies in one "
            f"{noun} alone has no valid standard error: drop it."
        )
    changes = np.array([fit.params for fit in fits]) - estimate.solution.params
    size = min(size, estimate.findings.n_units)  # leaving out a unit with no rows changes nothing
    words = f"jackknife, without {left_out} in turn"
    if renewal:
        words += f"; {renewal.if_renewed if is_renewed else renewal.if_fixed}"
    warnings = []
    if n_unconverged := sum(not fit.converged for fit in fits):
        warnings.append(
            f"{n_unconverged:,} of the jackknife's {len(fits):,} fits "
            f"{estimate.findings.unconverged}, and are kept as they end."
        )
    cov = (size - 1) / size * changes.T @ changes
    return Errors("jackknife", cov, words.replace("each draw", "each fit"), warnings, df=size - 1)
