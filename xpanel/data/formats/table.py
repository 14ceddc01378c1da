"""What every source of rows offers: column names, and batches of Arrow arrays."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeAlias

import pyarrow as pa

from xpanel.errors import listed, warn

BATCH_CELLS = 2_000_000
HEADER_SEARCH_ROWS = 200
_PACKED_NAMES = re.compile(r"([\w,]+)\\time(_period)?", re.IGNORECASE)
_HAS_YEAR = re.compile(r"(1[89]|2[01])\d\d")

Labels: TypeAlias = Mapping[float, str]


@dataclass(frozen=True)
class Batch:
    rows: Any  # what each row is called in a message, by position
    columns: list[pa.Array]  # None for one that these rows say nothing about
    done: float  # the share of the table that has been read


@dataclass(frozen=True)
class Facts:
    """What a table says of a column, beside its cells."""

    labels: Labels = field(default_factory=dict)  # of its codes
    n_bytes: int = 8  # in which each number was stored, if its cells have more
    is_measure: bool = False  # its digits are amounts, never codes
    is_stacked: bool = False  # it has rows of its own, as an indicator does
    is_made: bool = False  # from a heading or a file's name, so that even a blank row has it
    attrs: Mapping[str, str] = field(default_factory=dict)


class Table(ABC):
    name = ""  # empty for a DataFrame
    path = ""  # of its file, as the user wrote it
    header: list[str]  # with "" for a column that has no name
    row_word = "row"
    is_typed = True  # else the cells are as a person wrote them, and need trimming
    is_settled = False  # whether it is a store, whose values no option on reading may change
    is_slow = False  # so slow to read that its cells are better kept than read again
    is_a_part = False  # whether a program cut it from a larger table, so that it may well be empty
    periods: Sequence[Hashable] = ()  # that belong on the calendar, whether they have rows or not
    usual_decimal: str | None = "."  # the mark that a table of its kind is expected to have
    obeys_encoding = False  # whether encoding= bears on what has been read of it
    relabelled: frozenset[str] = frozenset()  # the names in by_label= and by_code= that it has
    _warned: frozenset[str] = frozenset()

    @abstractmethod
    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        """The columns at these positions. It can be called again, and gives the same rows."""

    def facts(self, index: int) -> Facts:
        return Facts()

    def has_changed(self) -> bool:
        """Whether its file is known to have changed since it was opened."""
        return False

    @property
    def origin(self) -> "Table":
        """The table as it is stored, if this one is another view of it."""
        return self

    def place(self, *rows: Hashable) -> str:
        return f"{self.row_word} {listed(rows)}" + (f" of {self.name}" if self.name else "")

    @property
    def within(self) -> str:
        return f" in {self.name}" if self.name else ""

    def warn_once(self, message: str, topic: str = "") -> None:
        """However often the table is read."""
        if (topic or message) not in self._warned:
            self._warned |= {topic or message}
            warn(message)


@dataclass(frozen=True)
class Keys:
    """The columns by which a header is known."""

    ids: Sequence[str]  # with the indicators
    time: Sequence[str]  # none if the periods are columns

    def score(self, cells: Iterable[object]) -> tuple[int, int]:
        """Among the first rows, the header has the most keys, and then the most names."""
        names = [folded_name(part) for cell in cells for part in unpacked(tidy_name(cell))]
        n_keys = sum(folded_name(key) in names for key in (*self.ids, *self.time))
        has_periods = n_keys and not self.time and any(map(_HAS_YEAR.search, names))
        return n_keys + bool(has_periods), sum(map(bool, names))

    @staticmethod
    def positions(keys: Sequence[str], header: Sequence[str]) -> list[int]:
        wanted = set(map(folded_name, keys))
        return [i for i, name in enumerate(header) if wanted & {*map(folded_name, unpacked(name))}]


def batch_rows(n_columns: int) -> int:
    return max(1, BATCH_CELLS // max(n_columns, 4))


def tidy_name(cell: object) -> str:
    return "" if cell is None else " ".join(unicodedata.normalize("NFC", str(cell)).split())


@lru_cache(2**14)
def folded_name(name: str) -> str:
    return tidy_name(name).casefold()


def is_packed(name: str) -> bool:
    r"""Whether it heads several columns in one, as Eurostat's unit,geo\TIME_PERIOD does."""
    return _PACKED_NAMES.fullmatch(name) is not None


def unpacked(name: str) -> list[str]:
    return name.partition("\\")[0].split(",") if is_packed(name) else [name]
