"""Settling, from all its cells, whether a column holds numbers, dates or text."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xpanel.arrays import AnyArray
from xpanel.data.formats.table import Table
from xpanel.data.long.cells import (
    MISSING_SIGNS,
    MISSING_WORDS,
    Spelling,
    spellings,
    to_numbers,
    trimmed,
    without,
)
from xpanel.data.long.keys import as_text
from xpanel.data.long.options import Options
from xpanel.errors import DataError, counted

NUMBERS, DATES, TEXT = pa.float64(), pa.timestamp("us"), pa.string()
_ONLY_WITH = {".": Spelling.POINT, ",": Spelling.COMMA}
_CODE = r"^(0\d+|\d{16,})$"  # digits that would not survive as a number


@dataclass
class _Tally:
    """How one table spells a column's cells, with the first example of each spelling."""

    counts: Counter[Spelling] = field(default_factory=Counter)
    examples: dict[Spelling, str] = field(default_factory=dict)
    decimal: str = "."

    def add(self, spelling: Spelling, count: int, cell: str, place: str) -> None:
        self.counts[spelling] += count
        self.examples.setdefault(spelling, f"{cell[:60]!r} in {place}")

    @property
    def proven_mark(self) -> str | None:
        mark = max(_ONLY_WITH, key=lambda mark: self.counts[_ONLY_WITH[mark]])
        return mark if self.counts[_ONLY_WITH[mark]] else None


class Variable:
    def __init__(self, name: str, options: Options, is_text: bool) -> None:
        self.name, self._options, self._is_text = name, options, is_text
        self.type = NUMBERS
        self.tallies: dict[Table, _Tally] = {}
        self._n_numbers = self._n_dates = 0  # of cells that have those types
        self._has_codes, self._all_digits = False, True
        self._markers = [*MISSING_SIGNS, *MISSING_WORDS, *options.missing, ""]

    def look_at(self, cells: pa.Array, rows: AnyArray, table: Table) -> None:
        if pa.types.is_struct(cells.type):
            for part in cells.flatten():
                self.look_at(part, rows, table)
        elif pa.types.is_dictionary(cells.type) or self._is_text:
            self._is_text = True
        elif cells.type == TEXT:
            self._look_at_text(self._unmarked(cells, table), rows, table)
        elif cells.type != DATES:
            self._n_numbers += cells.is_null(nan_is_null=True).false_count
        elif count := len(cells) - cells.null_count:
            self._n_dates += count
            first = pc.index(cells.is_valid(), True).as_py()
            tally = self.tallies.setdefault(table, _Tally())
            tally.add(Spelling.WORD, count, str(cells[first]), table.place(rows[first]))

    def _look_at_text(self, cells: pa.Array, rows: AnyArray, table: Table) -> None:
        tally, text = self.tallies.setdefault(table, _Tally()), cells.drop_null()
        found, at = spellings(text), pc.indices_nonzero(cells.is_valid())
        for spelling, count in zip(Spelling, np.bincount(found).tolist(), strict=False):
            if count:
                first = int(np.argmax(found == spelling))
                place = table.place(rows[at[first].as_py()])
                tally.add(spelling, count, text[first].as_py(), place)
        self._all_digits = self._all_digits and not pc.ascii_is_decimal(text).false_count
        if self._all_digits and not self._has_codes:
            self._has_codes = pc.match_substring_regex(text, _CODE).true_count > 0

    def _unmarked(self, cells: pa.Array, table: Table) -> pa.Array:
        return without(trimmed(cells) if table.is_typed else cells, self._markers)

    def settle_type(self) -> None:
        counts = sum((tally.counts for tally in self.tallies.values()), Counter())
        n_words = counts.pop(Spelling.WORD, 0)
        n_numbers = counts.total() + self._n_numbers
        if self._n_dates == n_words + n_numbers > 0 and not self._is_text:
            self.type = DATES
        elif self._is_text or n_words >= max(n_numbers, 1):
            self.type = TEXT
            self._markers = [*MISSING_SIGNS, *self._options.missing, ""]
        elif self._has_codes and self._all_digits and not self._n_numbers:
            self.type = TEXT

    def settle_decimal(self, table: Table, marks_in_table: set[str]) -> None:
        tally = self.tallies[table]
        # Other columns may hold codes such as 10.11, so they cannot overrule what is usual.
        agreed = marks_in_table | ({table.usual_decimal} - {None})
        elsewhere = agreed.pop() if marks_in_table and len(agreed) == 1 else None
        mark = self._options.decimal or tally.proven_mark or elsewhere
        in_doubt = [Spelling.COMMA_OR_THOUSANDS]
        if marks_in_table or table.usual_decimal != ".":
            in_doubt.append(Spelling.POINT_OR_THOUSANDS)
        for spelling in in_doubt:
            if mark is None and tally.counts[spelling]:
                advice = "Say which is the decimal mark with decimal='.' or ',' (--decimal)."
                raise DataError(
                    f"{self.name!r} holds {tally.examples[spelling]}, where the mark may set off "
                    "decimals or thousands, and the other cells do not settle it. "
                    + (advice if table.name else "Convert the column to numbers first.")
                )
        tally.decimal = mark or "."

    def refuse_text(self) -> None:
        faults = [
            (tally, spelling)
            for tally in self.tallies.values()
            for spelling in (Spelling.WORD, _ONLY_WITH["," if tally.decimal == "." else "."])
            if tally.counts[spelling]
        ]
        if not faults:
            return
        count = sum(tally.counts[spelling] for tally, spelling in faults)
        tally, spelling = faults[0]
        if spelling != Spelling.WORD:
            advice = f"The decimal mark is {tally.decimal!r}. Write all numbers with the same one."
        elif any(table.name for table in self.tallies):
            advice = (
                "Correct those cells. If the text means missing, list it in missing= (--missing); "
                "if the column holds codes, name it in text= (--text)."
            )
        else:
            advice = "Correct those cells, or make the column categorical if it holds codes."
        raise DataError(
            f"{self.name!r} is numeric, but holds text in {counted(count, 'row')}, for example "
            f"{tally.examples[spelling]}. {advice}"
        )

    def convert(self, cells: pa.Array, table: Table) -> pa.Array:
        listed = [] if table.is_settled else self._options.missing
        if self.type == TEXT:
            is_category = pa.types.is_dictionary(cells.type)  # which is meant as it is
            return without(as_text(cells), ["", *listed] if is_category else self._markers)
        if self.type == DATES:
            return cells if cells.type == DATES else pa.nulls(len(cells), DATES)
        if pa.types.is_struct(cells.type):
            return pc.coalesce(*(self.convert(part, table) for part in cells.flatten()))
        if cells.type == TEXT:
            numbers = to_numbers(self._unmarked(cells, table), self.tallies[table].decimal)
        else:
            numbers = pa.nulls(len(cells), NUMBERS) if cells.type == DATES else cells
        numbers = numbers.cast(NUMBERS, safe=False)
        if codes := list(_numbers_among(listed)):  # -99 also stands for -99.0
            numbers = pc.if_else(pc.is_in(numbers, pa.array(codes)), None, numbers)
        return numbers


def settle(variables: Sequence[Variable]) -> None:
    """Fix every variable's type, and its decimal mark in each table."""
    for variable in variables:
        variable.settle_type()
    numeric = [variable for variable in variables if variable.type == NUMBERS]
    for table in dict.fromkeys(table for variable in numeric for table in variable.tallies):
        present = [variable for variable in numeric if table in variable.tallies]
        marks = {mark for variable in present if (mark := variable.tallies[table].proven_mark)}
        for variable in present:
            variable.settle_decimal(table, marks)
    for variable in numeric:
        variable.refuse_text()


def _numbers_among(markers: Iterable[str]) -> Iterable[float]:
    for marker in markers:
        with suppress(ValueError):
            yield float(marker)
