"""A table that is made from another as that is read."""

from collections.abc import Hashable, Sequence
from typing import Any

from xpanel.arrays import Ints
from xpanel.data.formats.table import Facts, Table


class View(Table):
    def __init__(self, source: Table, header: list[str], sources: Sequence[int | None]) -> None:
        """`sources` gives, for each column that is passed on, its position in the source."""
        self._source, self.header, self._sources = source, header, sources
        self.name, self.is_typed, self.is_slow = source.name, source.is_typed, source.is_slow
        self.usual_decimal, self.relabelled = source.usual_decimal, source.relabelled

    @property
    def origin(self) -> Table:
        return self._source.origin

    def facts(self, index: int) -> Facts:
        source = self._sources[index]
        return Facts() if source is None else self._source.facts(source)

    def place(self, *rows: Hashable) -> str:
        return self._source.place(*rows)

    def _passed_on(self, wanted: Sequence[int]) -> list[int]:
        return [source for index in wanted if (source := self._sources[index]) is not None]


class TakenRows:
    """What some of a batch's rows are called. It is worked out only for a message."""

    def __init__(self, rows: Any, taken: Ints) -> None:
        self._rows, self._taken = rows, taken

    def __len__(self) -> int:
        return len(self._taken)

    def __getitem__(self, index: int) -> Hashable:
        return self._rows[int(self._taken[index])]
