"""What every source of rows offers: column names, and batches of Arrow arrays."""

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from xpanel.errors import listed

BATCH_CELLS = 2_000_000
HEADER_SEARCH_ROWS = 200


@dataclass(frozen=True)
class Batch:
    rows: Any  # what each row is called in a message, by position
    columns: list[pa.Array]
    done: float  # the share of the table that has been read


class Table(ABC):
    name = ""  # empty for a DataFrame
    header: list[str]  # with "" for a column that has no name
    row_word = "row"
    is_typed = True  # else the cells are as a person wrote them, and need trimming
    is_settled = False  # whether it is a store, whose values no option on reading may change
    periods: Sequence[Hashable] = ()  # that belong on the calendar, whether they have rows or not
    usual_decimal: str | None = "."  # the mark that a table of its kind is expected to have

    @abstractmethod
    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        """The columns at these positions. It can be called again, and gives the same rows."""

    def place(self, *rows: Hashable) -> str:
        return f"{self.row_word} {listed(rows)}" + (f" of {self.name}" if self.name else "")


def batch_rows(n_columns: int) -> int:
    return max(1, BATCH_CELLS // max(n_columns, 4))


def tidy_name(cell: object) -> str:
    return "" if cell is None else " ".join(unicodedata.normalize("NFC", str(cell)).split())


def folded_name(name: str) -> str:
    return tidy_name(name).casefold()


def header_score(cells: Iterable[object], keys: Sequence[str]) -> tuple[int, int]:
    """Among the first rows, the header is the one with the most keys, and then the most names."""
    names = [folded_name(tidy_name(cell)) for cell in cells]
    return sum(folded_name(key) in names for key in keys), sum(map(bool, names))
