"""Resampling units as weights: a draw is a count per unit, never a copy of the data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from xpanel.arrays import AnyArray, Floats, Ints
from xpanel.data.tile import Tile
from xpanel.engine.streams import RUN_UNITS, Purpose, by_unit, runs, stream
from xpanel.kernels.draws import tallies
from xpanel.kernels.groups import sums_by

BATCH_DRAWS = 8  # share a random stream, so this is part of what a seed means
_PRODUCTS_AT_ONCE = 2**19
_GROUPED_UNITS = 8_000  # at once


@dataclass(frozen=True)
class Statistic:
    """Sums over units that a draw reweights.

    `function` gives (feature, unit). With `n_paired`, that many of its last rows are not summed
    themselves: their products in pairs are, packed as an upper triangle after the other features.
    It must not depend on where a unit stands in the panel.

    Sums that are too many to hold for each unit give their number as `size`. The function then
    gets a tile with the draw's counts among its weights, and adds up the units itself.

    `jointly` is a quicker way to the sums of many draws. It takes what each is `given`, their
    (draw, unit) counts and the tile, and gives the sums of those that it can do, by their place.
    """

    function: Callable[[Tile], Any]
    n_paired: int = 0
    size: int | None = None
    jointly: Callable[[Sequence[Any], Floats, Tile], Mapping[int, Any]] | None = None
    given: Any = None


class Weighting(Protocol):
    def of_tile(self, draws: Sequence[int], tile: Tile) -> Floats:
        """(draw, unit): how often each unit counts."""


@dataclass(frozen=True)
class Counts:
    """How often each of `n_units` units is picked in each draw: multinomial, from the seed."""

    seed: int
    n_units: int

    def of(self, draws: Sequence[int], start: int, stop: int) -> Floats:
        """(draw, unit) for the units from `start` to `stop`."""
        counts = np.empty((len(draws), stop - start))
        batches, rows = np.divmod(np.asarray(draws, np.int64), BATCH_DRAWS)
        for batch in np.unique(batches):
            places: Any = np.flatnonzero(batches == batch)
            wanted, first = rows[places], 0
            if np.array_equal(wanted, np.arange(BATCH_DRAWS)) and np.ptp(places) < BATCH_DRAWS:
                places, wanted = slice(places[0], places[-1] + 1), slice(None)  # spares a copy
            for run, part in runs(start, stop, RUN_UNITS):
                own = self._run(int(batch), run)[wanted, part]
                counts[places, first : (first := first + own.shape[1])] = own
        return counts

    def of_tile(self, draws: Sequence[int], tile: Tile) -> Floats:
        return self.of(draws, tile.start, tile.start + tile.n_units)

    def _run(self, batch: int, run: int) -> AnyArray:
        size = min(RUN_UNITS, self.n_units - run * RUN_UNITS)
        totals = _picks_per_run(self.seed, self.n_units, batch)[:, run]
        rng = stream(self.seed, Purpose.PICKS_IN_RUN, batch, run)
        if size == RUN_UNITS and np.little_endian:  # what `integers` gives, several times as fast
            bits = rng.bit_generator.random_raw(-(-totals.sum() // 4)).view(np.uint16)
            cells = bits[: totals.sum()] // (2**16 // RUN_UNITS)
        else:
            cells = rng.integers(size, size=totals.sum(), dtype=np.uint16)
        return tallies(cells, totals, size)


@lru_cache(maxsize=32)
def _picks_per_run(seed: int, n_units: int, batch: int) -> Ints:
    sizes = np.diff(np.append(np.arange(0, n_units, RUN_UNITS), n_units))
    rng = stream(seed, Purpose.PICKS_PER_RUN, batch)
    return rng.multinomial(n_units, sizes / n_units, size=BATCH_DRAWS)


def shared_sums(statistic: Statistic, counts: Weighting, draws: Sequence[int], tile: Tile) -> Any:
    """(draw, sum) for draws that have one statistic: a matrix product with their counts."""
    if statistic.size:
        return own_sums([statistic] * len(draws), counts, draws, tile)
    return _weighted_sums(statistic, statistic.function(tile), counts.of_tile(draws, tile))


def own_sums(
    statistics: Sequence[Statistic], counts: Weighting, draws: Sequence[int], tile: Tile
) -> list[Any]:
    """The sums of draws that each have their own statistic, on the units that each has picked."""
    weights, jointly = counts.of_tile(draws, tile), statistics[0].jointly
    found = jointly([s.given for s in statistics], weights, tile) if jointly else {}
    return [
        None if not own.any() else found[place] if place in found else _one(statistic, own, tile)
        for place, (statistic, own) in enumerate(zip(statistics, weights, strict=True))
    ]


def _one(statistic: Statistic, weights: Floats, tile: Tile) -> Any:
    picked = np.flatnonzero(weights)
    own = weights[np.newaxis, picked]
    if statistic.size:
        return statistic.function(tile.select(picked).weighted(own))
    return _weighted_sums(statistic, statistic.function(tile.select(picked)), own)[0]


def _weighted_sums(statistic: Statistic, features: Floats, weights: Floats) -> Floats:
    plain, paired = np.split(features, [len(features) - statistic.n_paired])
    n_products = len(paired) * (len(paired) + 1) // 2
    totals = np.zeros((len(weights), n_products))
    step = max(_PRODUCTS_AT_ONCE // max(n_products, 1), 64)
    for first in range(0, features.shape[1] if n_products else 0, step):
        part = paired[:, first : first + step]
        products, offset = np.empty((n_products, part.shape[1])), 0
        for index, row in enumerate(part):
            np.multiply(row, part[index:], out=products[offset:][: len(part) - index])
            offset += len(part) - index
        totals += weights[:, first : first + step] @ products.T
    return np.hstack([weights @ plain.T, totals])


class Partition(ABC):
    """Units in `size` groups, which a draw takes whole."""

    size: int

    @abstractmethod
    def of_tile(self, tile: Tile) -> Ints:
        """Each unit's group, or NO_GROUP for one that is in every draw once."""

    def sums(self, tile: Tile, features: Floats) -> Floats:
        """(group, sum) of (feature, unit), with a last row for the units in no group."""
        return sums_by(self.of_tile(tile) % (self.size + 1), features, self.size + 1)

    def statistic_sums(self, statistic: Statistic, block: Tile) -> Floats:
        """`sums` of a statistic. The sums may be large, so give it whole blocks.

        Groups of one size are taken together, which makes their Gram matrices one batched product.
        """
        groups = self.of_tile(block) % (self.size + 1)
        sizes = np.bincount(groups, minlength=self.size + 1)
        members = np.argsort(groups.astype(np.min_scalar_type(self.size)), kind="stable")
        starts = np.cumsum(sizes) - sizes
        upper = np.flatnonzero(np.triu(np.ones((statistic.n_paired,) * 2)))
        totals = np.empty(0)
        for size in np.unique(sizes[sizes > 0]):
            alike = np.flatnonzero(sizes == size)
            for batch in np.array_split(
                alike, min(len(alike), 1 + len(alike) * size // _GROUPED_UNITS)
            ):
                units = members[starts[batch, np.newaxis] + np.arange(size)].ravel()
                features = statistic.function(block.select(units)).reshape(-1, len(batch), size)
                plain, paired = np.split(
                    features.swapaxes(0, 1), [len(features) - statistic.n_paired], axis=1
                )
                if not totals.size:
                    totals = np.zeros((len(sizes), plain.shape[1] + len(upper)))
                grams = (paired @ paired.mT).reshape(len(batch), -1)
                totals[batch] = np.hstack([plain.sum(axis=2), grams.take(upper, axis=1)])
        return totals


@dataclass(frozen=True)
class Groups(Partition):
    """Every unit in one of `size` groups, independently and at random, since files come sorted."""

    seed: int
    size: int

    def of(self, start: int, stop: int) -> Ints:
        return by_unit(self.seed, Purpose.GROUPS, start, stop, self.size)

    def of_tile(self, tile: Tile) -> Ints:
        return self.of(tile.start, tile.start + tile.n_units)


@dataclass(frozen=True)
class GroupCounts:
    """How often each group of a partition is picked."""

    seed: int
    partition: Partition

    def of_groups(self, draws: Sequence[int]) -> Floats:
        """(draw, group), laid out as `Partition.sums` are."""
        size = self.partition.size
        return np.hstack([Counts(self.seed, size).of(draws, 0, size), np.ones((len(draws), 1))])

    def of_tile(self, draws: Sequence[int], tile: Tile) -> Floats:
        return self.of_groups(draws)[:, self.partition.of_tile(tile)]
