"""`where=` and `by=`: the parts of a panel that they pick."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from xpanel.arrays import Floats, Ints, Keys
from xpanel.data.labels import Labels, Levels, plain
from xpanel.data.panel import Panel
from xpanel.data.parts import Part
from xpanel.data.tile import Tile
from xpanel.engine.passes import fixed_blocks
from xpanel.engine.source import Source
from xpanel.errors import ModelError
from xpanel.fitting.groupings import (
    Grouping,
    in_words,
    labels_of,
    memberships,
    read_grouping,
    unlabelled,
)
from xpanel.kernels.groups import KeyedSums, Memberships, sums_by
from xpanel.model.conditions import parse_condition
from xpanel.model.expressions import Expression, variable_names
from xpanel.model.sample import Evaluator

MAX_GROUPS = 10_000
UNKNOWN = "lack a variable of the condition"


class _Found(NamedTuple):
    levels: Levels
    rows: KeyedSums  # by group, in each period
    units: dict[int, KeyedSums]  # by the block's first unit, and then by group
    n_unplaced: int  # cells that lack a label, or for which the condition is unknown


@dataclass(frozen=True, eq=False)
class Selection:
    """Splits blocks into parts, once `parts` has counted the units of each."""

    condition: Expression | None
    by: Grouping
    blocks: tuple[int, ...]
    keys: Keys = field(default_factory=lambda: np.empty(0, np.uint64))  # of the groups, sorted
    firsts: Mapping[int, Ints] | None = None  # by block and group; None if each has every unit
    has_unplaced: bool = False

    @classmethod
    def read(cls, panel: Panel, where: str | None, by: Any) -> "Selection":
        condition = None if where is None else parse_condition(where, panel)
        grouping = () if by is None else read_grouping(panel, by, "by")
        if panel.unit_dim in grouping:
            raise ModelError(
                "by= needs groups of several units. For each unit's own slopes, see the "
                "unit_params of ccemg."
            )
        return cls(condition, grouping, fixed_blocks(panel))

    @property
    def names(self) -> list[str]:
        return [*(variable_names(self.condition) if self.condition else ()), *self.by]

    def parts(self, panel: Panel) -> tuple["Selection", dict[Any, Part]]:
        """Each group's part by its label, in order. Reads only the variables that decide."""
        is_by_unit = any(map(panel.varies_by_unit, self.names))
        if is_by_unit:
            source = Source(panel, self.names, self.blocks)
        else:
            source = Source(Panel.of(panel.dataset.isel({panel.unit_dim: slice(1)})), self.names)
        found = source.reduce_blocks(self._count, "Finding the subsample")
        self._check(found)
        keys, sizes, firsts = found.levels.keys, np.zeros(len(found.levels), np.int64), {}
        for start, own in sorted(found.units.items()):
            firsts[start] = sizes.copy()
            sizes[np.searchsorted(keys, own.keys)] += own.sums[:, 0].astype(np.int64)
        counted = replace(
            self,
            keys=keys,
            firsts=firsts if is_by_unit else None,
            has_unplaced=found.n_unplaced > 0,
        )
        parts = {}
        for place, label in _labelled(panel, self.by, found.levels):
            n_units = int(sizes[place]) if is_by_unit else panel.n_units
            identity = f"{self.condition} {self.by} {label!r}"
            parts[label] = Part(counted, place, n_units, found.rows.sums[place] > 0, identity)
        return counted, parts

    def split(self, block: Tile, wanted: Collection[int]) -> Iterator[tuple[int, Tile]]:
        members, labels = self._members(block)
        groups = labels.places_in(self.keys)[0]
        order = np.argsort(members.units, kind="stable")
        order = order[np.argsort(groups[order].astype(np.int16), kind="stable")]  # by radix
        bounds = np.searchsorted(groups[order], np.arange(len(self.keys) + 1))
        rows = members.rows.take(order, axis=1)
        for index in wanted:
            if not len(own := order[places := slice(bounds[index], bounds[index + 1])]):
                continue
            tile = block if len(own) == block.n_units else block.select(members.units[own])
            start = block.start if self.firsts is None else int(self.firsts[block.start][index])
            tile = replace(tile, start=start, in_panel=tile.units)
            yield index, tile.keeping(np.ascontiguousarray(rows[:, places]))

    def unplaced(self, tile: Tile) -> dict[str, np.ndarray]:
        """The rows that are in no part though nobody asked for that, by reason."""
        reasons, holds = {}, np.True_
        if self.condition:
            values = Evaluator(tile).values(self.condition)
            reasons[UNKNOWN], holds = np.isnan(values), values == 1
        if self.by:
            reasons[f"lack {in_words(self.by)}"] = holds & unlabelled(tile, self.by)
        return reasons

    def _members(self, block: Tile) -> tuple[Memberships, Labels]:
        rows = Evaluator(block).holds(self.condition) if self.condition else np.ones((1, 1), bool)
        if self.by:
            return memberships(block, self.by, rows)
        members = Memberships.of(np.zeros((1, block.n_units), np.int64), rows)
        return members, Labels(members.groups[np.newaxis], np.zeros(1, np.int64))

    def _count(self, block: Tile) -> _Found:
        members, labels = self._members(block)
        size = len(labels.distinct)
        units = np.bincount(members.groups + 1, minlength=size + 1)[1:]
        occur = np.flatnonzero(units)[: MAX_GROUPS + 1]
        rows = sums_by(members.groups, members.rows, size)[occur]

        def by_key(sums: Floats) -> KeyedSums:
            return KeyedSums.of(labels.keys[occur], sums, MAX_GROUPS)

        shown = labels.distinct[occur] if len(self.by) < 2 else self._tuples(block, occur)
        order = np.argsort(labels.keys[occur])
        return _Found(
            Levels(labels.keys[occur][order], shown[order], MAX_GROUPS),
            by_key(np.broadcast_to(rows, (len(occur), block.n_periods))),
            {block.start: by_key(units[occur, np.newaxis].astype(float))},
            sum(int(np.count_nonzero(rows)) for rows in self.unplaced(block).values()),
        )

    def _tuples(self, block: Tile, codes: Ints) -> np.ndarray:
        """The labels that each of some codes of the crossed variables stands for."""
        crossed = labels_of(block, self.by)
        cells = np.zeros(len(crossed.distinct) + 1, np.int64)
        cells[crossed.codes.ravel()] = np.arange(crossed.codes.size)
        parts = [
            own.distinct[np.broadcast_to(own.codes, crossed.codes.shape).flat[cells[codes]]]
            for own in map(block.labels, self.by)
        ]
        return np.fromiter(zip(*parts, strict=True), object, len(codes))

    def _check(self, found: _Found) -> None:
        if len(found.levels) > MAX_GROUPS:
            raise ModelError(
                f"by={in_words(self.by)!r} makes over {MAX_GROUPS:,} groups. Name a variable that "
                "holds categories, such as an industry."
            )
        if not len(found.levels):
            causes = ["meets the condition of where="] * bool(self.condition)
            causes += [f"has a value of {in_words(self.by)!r}"] * bool(self.by)
            raise ModelError(
                f"No row {' and '.join(causes)}, so there is nothing to fit. Check the values with "
                "ds.panel.describe()."
            )


def _labelled(panel: Panel, by: Grouping, levels: Levels) -> list[tuple[int, Any]]:
    """The groups' places and labels: numbers by size and then text, with a code's own label."""
    if not by:
        return [(0, None)]
    codes = [tuple(map(plain, label if len(by) > 1 else [label])) for label in levels.labels]
    order = sorted(range(len(codes)), key=lambda p: [(isinstance(c, str), c) for c in codes[p]])
    texts = [panel.value_labels(name) for name in by]
    named = [tuple(of.get(c, c) for of, c in zip(texts, code, strict=True)) for code in codes]
    labels = named if len(set(named)) == len(named) else codes
    return [(place, labels[place] if len(by) > 1 else labels[place][0]) for place in order]
