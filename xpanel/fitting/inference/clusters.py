"""The variance from influences summed by cluster (Cameron, Gelbach and Miller 2011)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from xpanel.arrays import Floats, Ints, Keys, Mask
from xpanel.data.labels import MISSING, Labels, crossed
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.resample import Partition
from xpanel.errors import ModelError, counted
from xpanel.fitting.estimator import FittedRows
from xpanel.fitting.groupings import Grouping, in_words, labels_of, read_groupings
from xpanel.kernels.groups import KeyedSums, at_first_row, sums_by

MOST_CLUSTERS = 65_536  # beyond, they are merged at random: independent ones stay independent
FEW_CLUSTERS = 50
_NOT_DEFINITE = (
    "The two-way clustered variance had negative eigenvalues, which were set to zero. There are "
    "too few clusters for it: prefer the one-way errors of the variable that has fewer."
)


class ClusterSums(NamedTuple):
    ways: list[KeyedSums]  # each way's, then their intersection's; the first sum counts rows
    n_movers: int  # the units with rows in several clusters
    n_unsplit: int  # those of them that count wholly in their first

    @property
    def smallest(self) -> KeyedSums:
        return min(self.ways[:2], key=len)

    @property
    def n_clusters(self) -> int:
        return len(self.smallest)

    def products(self, linear_map: Floats | None = None) -> Floats:
        """Of the sums, or of a map of them, over all pairs of rows that share a cluster."""
        parts = [way.sums[:, 1:] for way in self.ways]
        parts = parts if linear_map is None else [part @ linear_map.T for part in parts]
        return np.sum([s * p.T @ p for s, p in zip((1, 1, -1), parts, strict=False)], axis=0)

    def centred(self) -> "ClusterSums":
        """Less each cluster's share of the total, going by its rows."""
        ways = []
        for way in self.ways:
            rows, sums = np.split(way.sums, [1], axis=1)
            sums = sums - rows / max(rows.sum(), 1) * sums.sum(axis=0)
            ways.append(replace(way, sums=np.hstack([rows, sums])))
        return self._replace(ways=ways)

    def cov(self, influence: Floats, n_clusters: int) -> tuple[Floats, list[str]]:
        """The variance, and any warning. `influence` maps the sums to the parameters."""
        cov = self.products(influence) * n_clusters / (n_clusters - 1)
        if len(self.ways) == 1 or not np.isfinite(cov).all():
            return cov, []
        scale = np.sqrt(np.abs(cov.diagonal())) + np.finfo(float).tiny ** 0.25
        values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
        if values[0] >= -1e-10 * values[-1]:
            return cov, []
        values, vectors = np.linalg.eigh(cov)
        return (vectors * np.maximum(values, 0)) @ vectors.T, [_NOT_DEFINITE]


@dataclass(frozen=True)
class Clusters:
    ways: tuple[Grouping, ...]
    unit: str  # the name that stands for the units themselves
    across_periods: bool  # some variable is the same for all units, as the period is

    @classmethod
    def read(cls, panel: Panel, cluster: Any) -> "Clusters | None":
        """None for clusters that are the units themselves, as they are by default."""
        ways, unit = read_groupings(panel, cluster, "cluster"), str(panel.unit_dim)
        if len(ways) > 2:
            raise ModelError(f"cluster takes one variable or two, not {len(ways)}. Keep two.")
        if ways in ((), ((unit,),)):
            return None
        names = [name for way in ways for name in way if name != unit]
        return cls(ways, unit, not all(map(panel.varies_by_unit, names)))

    @property
    def names(self) -> list[str]:
        return [name for way in self.ways for name in way if name != self.unit]

    @property
    def label(self) -> str:
        return " and ".join(map(in_words, self.ways))

    def has_labels(self, tile: Tile) -> Mask:
        return reduce(np.logical_and, (own.codes != MISSING for own in self._labels(tile)))

    def sums(
        self,
        tile: Tile,
        rows: FittedRows,
        by_unit: Floats,
        by_row: Callable[[Ints], Floats] | None = None,
        unsplit: Floats | None = None,
    ) -> ClusterSums:
        """Of (sum, unit) values. Movers' are split `by_row`, except for their `unsplit` part."""
        labels = self._labels(tile)
        labels += [crossed(labels)] if len(labels) == 2 else []
        lengths = rows.observed.sum(axis=0, dtype=np.int32)
        ways, moved = [], np.zeros(tile.n_units, bool)
        for own in labels:
            first, movers = _first_clusters(own.codes, rows, lengths > 0, tile.kept)
            moved[movers] = True
            values, size = np.vstack([lengths, by_unit]), len(own.distinct)
            sums = np.zeros((size, len(values)))
            if by_row and len(movers):
                observed, codes = rows.observed[:, movers], own.codes[rows.periods][:, movers]
                of_rows = np.concatenate([observed[np.newaxis], by_row(movers)])
                sums = sums_by(codes[observed], of_rows[:, observed], size)
                values[:, movers] = 0
            if unsplit is not None:
                values[1:] += unsplit
            sums += sums_by(first, values, size)
            occurs = sums.any(axis=1)
            ways.append(KeyedSums.of(own.keys[occurs], sums[occurs], MOST_CLUSTERS))
        n_movers = int(np.count_nonzero(moved))
        return ClusterSums(ways, n_movers, 0 if rows.features else n_movers)

    def first_keys(self, tile: Tile) -> Keys:
        """The key of each unit's first cluster."""
        (labels,) = self._labels(tile)
        return np.append(labels.keys, np.uint64(0))[_first_labelled(labels.codes, tile.kept)]

    def _labels(self, tile: Tile) -> list[Labels]:
        return [labels_of(tile, way) for way in self.ways]

    def check(self, found: ClusterSums) -> None:
        if self.across_periods and found.n_unsplit:
            raise ModelError(
                f"Clusters by {self.label} cut across the periods of a unit, and this estimator "
                "has one influence per unit. Cluster by groups of units, or use ccep or fe."
            )
        for way, sums in zip(self.ways, found.ways, strict=False):
            if len(sums) < 2:
                raise ModelError(
                    f"All rows of the sample have the same {in_words(way)}, and one cluster gives "
                    "no standard errors. Leave cluster= out, or name a finer variable."
                )

    def require_whole_units(self, vcov: str) -> None:
        if len(self.ways) > 1 or self.across_periods:
            raise ModelError(
                f"{vcov} takes whole units by cluster, which clusters by {self.label} do not "
                "allow. Cluster by one variable that puts units in groups, or use vcov='cluster'."
            )

    def details(self, found: ClusterSums, is_by_unit: bool) -> str:
        sizes = [
            f"{in_words(way)} (merged at random into {len(sums):,})"
            if sums.is_merged
            else f"{in_words(way)} ({len(sums):,})"
            for way, sums in zip(self.ways, found.ways, strict=False)
        ]
        text = " and ".join(sizes)
        if not found.n_movers or self.across_periods:
            return text
        rule = "its first cluster" if is_by_unit or found.n_unsplit else "each row's cluster"
        return f"{text}; {found.n_movers:,} of the units move, and each counts in {rule}"

    def warnings(self, found: ClusterSums, vcov: str) -> list[str]:
        rows = found.smallest.sums[:, 0]
        n_equal = rows.sum() ** 2 / (rows @ rows)
        if vcov == "jackknife" or (len(rows) >= FEW_CLUSTERS and n_equal >= FEW_CLUSTERS / 2):
            return []
        few = f"There are only {counted(len(rows), 'cluster')}"
        if len(rows) >= FEW_CLUSTERS:
            few = f"The {len(rows):,} clusters are so unequal that they count as {n_equal:.0f}"
        advice = "Prefer vcov='jackknife', or see the fit's wild_test()."
        if len(self.ways) > 1 or self.across_periods:
            advice = "Trust only small p-values."
        return [f"{few}, so these tests reject too often. {advice}"]


def _first_clusters(
    codes: Ints, rows: FittedRows, used: Mask, kept: Mask | None
) -> tuple[Ints, Ints]:
    """Each unit's cluster in its first fitted row, and the units that go on to another."""
    if len(codes) == 1:
        return codes[0], np.empty(0, np.int64)
    own = codes[rows.periods]
    first = at_first_row(own, rows.observed)
    if not used.all():  # such a unit may still be in the averages
        first[~used] = _first_labelled(codes[:, ~used], None if kept is None else kept[:, ~used])
    return first, np.flatnonzero((rows.observed & (own != first)).any(axis=0))


def _first_labelled(codes: Ints, kept: Mask | None) -> Ints:
    return at_first_row(codes, codes != MISSING if kept is None else kept)


@dataclass(frozen=True)
class ByCluster(Partition):
    """Units by their first cluster, or by `size` random groups of clusters if there are more."""

    clusters: Clusters
    keys: Keys  # of the clusters that are fitted
    is_merged: bool
    size: int

    @classmethod
    def of_fit(cls, clusters: Clusters, found: ClusterSums, most: int) -> "ByCluster":
        (sums,) = found.ways
        return cls(clusters, sums.keys, sums.is_merged, min(len(sums), most))

    def of_tile(self, tile: Tile) -> Ints:
        keys = self.clusters.first_keys(tile)
        if self.is_merged:
            keys = keys % MOST_CLUSTERS
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[places] == keys, places % self.size, MISSING)
