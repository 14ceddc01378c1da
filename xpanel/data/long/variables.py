"""Settling, from all its cells, whether a column holds numbers, dates or text."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xpanel.arrays import AnyArray
from xpanel.data.formats.table import Facts, Table
from xpanel.data.long.cells import (
    MISSING_SIGNS,
    MISSING_WORDS,
    Spelling,
    as_text,
    count_logical,
    logical_as_digits,
    plain_numbers,
    plain_spellings,
    spellings,
    to_numbers,
    trimmed,
    without,
)
from xpanel.data.long.missing import MissingCodes
from xpanel.data.long.options import Options
from xpanel.data.long.value_labels import Coding, choice
from xpanel.errors import DataError, counted, listed, warn

NUMBERS, DATES, TEXT = pa.float64(), pa.timestamp("us"), pa.string()
_ONLY_WITH = {".": Spelling.POINT, ",": Spelling.COMMA}
_MOST_DIGITS = 15  # that survive as a number
_BINARY = pa.array(["0", "1", "0.0", "1.0"])


@dataclass
class _Tally:
    """How one table spells a column's cells, with the first example of each spelling."""

    counts: Counter[Spelling] = field(default_factory=Counter)
    examples: dict[Spelling, str] = field(default_factory=dict)
    decimal: str = "."
    is_kept_as_numbers: bool = False

    def add(self, spelling: Spelling, count: int, cell: str, place: str) -> None:
        self.counts[spelling] += count
        self.examples.setdefault(spelling, f"{cell[:60]!r} in {place}")

    @property
    def proven_mark(self) -> str | None:
        mark = max(_ONLY_WITH, key=lambda mark: self.counts[_ONLY_WITH[mark]])
        return mark if self.counts[_ONLY_WITH[mark]] else None


class Variable:
    def __init__(
        self, name: str, facts: Mapping[Table, Facts], options: Options, is_text: bool
    ) -> None:
        self.name, self._facts, self._options, self._is_text = name, facts, options, is_text
        self.is_stacked = any(known.is_stacked for known in facts.values())
        self.type, self.attrs = NUMBERS, dict[str, Any]()
        self.tallies: dict[Table, _Tally] = {}
        self.has_text = False
        self._n_numbers = self._n_dates = self._n_logical = 0  # of cells that have those types
        self._has_codes, self._is_binary = False, True
        self._all_digits = not any(known.is_measure for known in facts.values())
        self._coding, self._by_label = Coding(facts), False
        self._missing = MissingCodes(options)
        self._markers = [*MISSING_SIGNS, *MISSING_WORDS, *options.missing, ""]

    def look_at(self, cells: pa.Array, rows: AnyArray, table: Table) -> pa.Array:
        """Returns the cells as they are best kept for `convert`: as numbers, if plainly those."""
        cells = self._without_codes(cells, table)
        self._coding.look_at(cells, table)
        self.has_text |= cells.type == TEXT
        if pa.types.is_struct(cells.type):
            for part in cells.flatten():
                self.look_at(part, rows, table)
        elif pa.types.is_dictionary(cells.type) or self._is_text:
            self._is_text = True
        elif cells.type == TEXT:
            numbers = self._look_at_text(self._unmarked(cells, table), rows, table)
            return cells if numbers is None else numbers
        elif cells.type != DATES:
            self._n_numbers += cells.is_null(nan_is_null=True).false_count
            self._note_values(cells)
        elif count := len(cells) - cells.null_count:
            self._n_dates += count
            first = pc.index(cells.is_valid(), True).as_py()
            date = as_text(cells[first : first + 1])[0].as_py()
            tally = self.tallies.setdefault(table, _Tally())
            tally.add(Spelling.WORD, count, date, table.place(rows[first]))
        return cells

    def _look_at_text(self, cells: pa.Array, rows: AnyArray, table: Table) -> pa.Array | None:
        tally, text = self.tallies.setdefault(table, _Tally()), cells.drop_null()
        numbers = plain_numbers(cells)
        found = spellings(text) if numbers is None else plain_spellings(text)
        for spelling in Spelling:
            count = int(np.count_nonzero(found == spelling.value))
            if count and spelling not in tally.examples:
                first = int(np.argmax(found == spelling))
                row = pc.indices_nonzero(cells.is_valid())[first].as_py()
                tally.add(spelling, count, text[first].as_py(), table.place(rows[row]))
            elif count:
                tally.counts[spelling] += count
        self._all_digits = self._all_digits and not pc.ascii_is_decimal(text).false_count
        if self._all_digits and not self._has_codes:
            is_long = pc.greater(lengths := pc.binary_length(text), _MOST_DIGITS)
            is_padded = pc.and_(pc.starts_with(text, "0"), pc.greater(lengths, 1))
            self._has_codes = pc.or_(is_long, is_padded).true_count > 0
        if numbers is None:
            if self._is_binary:
                self._n_logical += (n_logical := count_logical(text))
                self._is_binary = pc.is_in(text, _BINARY).false_count == n_logical
            return None
        self._note_values(numbers)
        may_be_thousands = (
            tally.counts[Spelling.POINT_OR_THOUSANDS]
            and (self._options.decimal or tally.proven_mark or table.usual_decimal) != "."
        )
        if (
            may_be_thousands
            or tally.counts[Spelling.WORD]
            or (self._all_digits and self._has_codes)
        ):
            return None
        tally.is_kept_as_numbers = True
        return numbers

    def _note_values(self, numbers: pa.Array) -> None:
        if self._is_binary:
            values = numbers.cast(NUMBERS, safe=False).to_numpy(zero_copy_only=False)
            self._is_binary = bool(((values == 0) | (values == 1) | np.isnan(values)).all())

    def _unmarked(self, cells: pa.Array, table: Table) -> pa.Array:
        return without(trimmed(cells) if table.is_typed else cells, self._markers)

    def _without_codes(self, cells: pa.Array, table: Table) -> pa.Array:
        return cells if table.is_settled else self._missing.removed(cells, self._facts[table])

    def settle_type(self) -> None:
        counts = sum((tally.counts for tally in self.tallies.values()), Counter())
        n_words = counts.pop(Spelling.WORD, 0)
        n_numbers = counts.total() + self._n_numbers
        self._by_label = self._goes_by_label(has_words=n_words > 0)
        is_text = self._is_text or self._by_label
        if self._is_binary and self._n_logical == n_words > 0 and not is_text:
            for tally in self.tallies.values():
                del tally.counts[Spelling.WORD]
        elif self._n_dates == n_words + n_numbers > 0 and not is_text:
            self.type = DATES
        elif is_text or n_words >= max(n_numbers, 1):
            self.type = TEXT
            self._markers = [*MISSING_SIGNS, *self._missing.texts, ""]
        elif self._has_codes and self._all_digits and not self._n_numbers:
            self.type = TEXT
        self.attrs = self._description() | ({} if self._by_label else self._coding.attrs)

    def _goes_by_label(self, has_words: bool) -> bool:
        coding = self._coding
        if not any(coding.used.values()):
            return False
        # A store's text comes as categories, so a file that is appended must follow it.
        is_spelt_elsewhere = has_words or any(
            table.is_settled and table not in coding.labels and self._is_text
            for table in self._facts
        )
        problem = "some have codes with labels, others text" if is_spelt_elsewhere else coding.clash
        if not problem:
            return False
        has_bare_codes = coding.bare_code or (self.has_text and not has_words)
        by_label = (is_spelt_elsewhere or coding.is_coded_apart) and not has_bare_codes
        outcome = "It is read as text, by its labels."
        if not by_label:
            outcome = f"The codes are kept. {choice(self.name)}"
        warn(f"The files differ in how they code {self.name!r}: {problem}. {outcome}")
        return bool(by_label)

    def _description(self) -> dict[str, Any]:
        texts: dict[str, dict[str, None]] = {}
        for known in self._facts.values():
            for key, text in known.attrs.items():
                texts.setdefault(key, {})[text] = None
        for key in [key for key, each in texts.items() if len(each) > 1]:
            each = listed(map(repr, texts.pop(key)), 3)
            warn(f"The files differ in the {key!r} of {self.name!r}: {each}. Check that it is one.")
        return {key: next(iter(each)) for key, each in texts.items()}

    def read_too_soon(self) -> list[Table]:
        """The tables of which `look_at` kept numbers, though it is their text that counts."""
        return [
            table
            for table, tally in self.tallies.items()
            if tally.is_kept_as_numbers
            and (
                self.type != NUMBERS
                or (tally.decimal == "," and tally.counts[Spelling.POINT_OR_THOUSANDS])
            )
        ]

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
        cells = self._without_codes(cells, table)
        if self.type == TEXT:
            if pa.types.is_dictionary(cells.type):  # categories are meant as they are
                return without(
                    as_text(cells), ["", *(() if table.is_settled else self._missing.texts)]
                )
            text = self._coding.as_labels(cells, table) if self._by_label else as_text(cells)
            return without(text, self._markers)
        if self.type == DATES:
            return cells if cells.type == DATES else pa.nulls(len(cells), DATES)
        if pa.types.is_struct(cells.type):
            return pc.coalesce(*(self.convert(part, table) for part in cells.flatten()))
        if cells.type == TEXT:
            text = self._unmarked(cells, table)
            text = logical_as_digits(text) if self._n_logical else text
            # -99 also stands for -99.0.
            return self._without_codes(to_numbers(text, self.tallies[table].decimal), table)
        if cells.type == DATES:
            return pa.nulls(len(cells), NUMBERS)
        return cells.cast(NUMBERS, safe=False)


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
