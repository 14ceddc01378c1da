"""Which rows of a tile belong to which group, with the unit weights that averages may take."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xpanel.arrays import AnyArray, Floats, Ints, Keys
from xpanel.data.labels import MISSING, Labels
from xpanel.data.tile import Tile
from xpanel.fitting.groupings import Grouping, memberships
from xpanel.fitting.linear.design import by_unit
from xpanel.kernels.groups import at_first_row
from xpanel.model.expressions import Expression, Variable, variable_names
from xpanel.model.sample import Evaluator

ONE_GROUP = np.zeros(1, np.uint64)


class Members(NamedTuple):
    """A tile's units in their first groups, and then each mover again in each further one."""

    tile: Tile  # with a column for each of those, which keeps only its rows in that group
    labels: Labels | None  # each column's group, unless all are one
    movers: Ints  # the units of the further columns

    @classmethod
    def of(cls, tile: Tile, grouping: Grouping) -> "Members":
        if not grouping:
            return cls(tile, None, np.empty(0, np.int64))
        kept = np.ones((1, 1), bool) if tile.kept is None else tile.kept
        (units, groups, rows), labels = memberships(tile, grouping, kept)
        columns = tile.select(units) if len(units) > tile.n_units else tile
        occurs = np.bincount(groups + 1, minlength=len(labels.distinct) + 1)[1:] > 0
        codes = np.append(np.cumsum(occurs) - 1, MISSING)[groups]
        own = Labels(codes[np.newaxis], labels.distinct[occurs])
        return cls(columns.keeping(rows), own, units[tile.n_units :])

    @property
    def keys(self) -> Keys:
        return ONE_GROUP if self.labels is None else self.labels.keys

    @property
    def groups(self) -> Ints | None:
        """Each column's place in `keys`."""
        return None if self.labels is None else self.labels.codes[0]

    def places_in(self, keys: Keys) -> Ints | None:
        return None if self.labels is None else self.labels.places_in(keys)[0]

    def by_unit(self, values: AnyArray) -> AnyArray:
        return by_unit(values, self.movers)


def stand_in(weight: Expression) -> Variable:
    """The name under which `with_unit_weights` puts a weight among a tile's variables."""
    return Variable(f"\0{weight}")


def with_unit_weights(tile: Tile, weights: Sequence[Expression]) -> Tile:
    if not weights:
        return tile
    values = first_values(tile, weights)
    own = {stand_in(w).name: row[:, np.newaxis] for w, row in zip(weights, values, strict=True)}
    return replace(tile, raw={**tile.raw, **own})


def first_values(tile: Tile, weights: Sequence[Expression]) -> list[Floats]:
    """Each expression of the first value that a unit has of each variable."""
    firsts = {}
    for name in variable_names(*weights):
        values = tile.numbers(name)
        firsts[name] = at_first_row(values, ~np.isnan(values))[:, np.newaxis]
    kept = None if tile.kept is None else np.atleast_2d(tile.kept.any(axis=0))
    one_period = Tile(tile.start, tile.n_units, firsts, 1, None, kept, None, tile.in_panel)
    return [Evaluator(one_period).values(weight)[0] for weight in weights]
