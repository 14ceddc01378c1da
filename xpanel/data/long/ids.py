"""A column of ids."""

import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from xpanel.arrays import AnyArray
from xpanel.data.formats.table import Facts, Table
from xpanel.data.long.cells import are_whole, as_text, has_byte
from xpanel.data.long.keys import Key
from xpanel.data.long.value_labels import choice
from xpanel.errors import DataError, warn

_INTEGER = r"^(0|-?[1-9]\d{0,17})(\.0)?$"  # as a program writes one, so nothing is lost
_SCIENTIFIC = r"^-?[1-9](\.\d+)?[eE]\+0?\d\d?$"  # 1e3 and 12345E10 have no plus, and may be codes
_TOTALS = pa.array(["Total", "TOTAL", "total", "Grand Total", "Grand total", "Sum"])
_FROM_A_SPREADSHEET = r"\.\d+[1-9]E\+"


class IdColumn(Key):
    """Integers if every id is one, so that 91 is the same unit in every format. Else as written."""

    def __init__(
        self, name: str, facts: Mapping[Table, Facts], is_text: bool, is_wide: bool
    ) -> None:
        super().__init__(name, facts)
        self._is_text = is_text
        self._may_have_total = is_wide  # in a long table, a total lacks a period and is refused
        self._types: set[pa.DataType] = {pa.string()} if is_text else set()
        self._all_integers = not is_text
        self._by_label = self._has_a_label = self._has_words = self._has_digits = False
        labels = {label for known in self._coding.labels.values() for label in known.values()}
        self._labels = pa.array([label for label in labels if not label.isdecimal()], pa.string())

    def look_at(self, cells: pa.Array, rows: AnyArray, table: Table) -> pa.Array:
        super().look_at(cells, rows, table)
        if cells.type == pa.string():
            cells = self._spelt_out(cells, table)
            if self._may_have_total:
                self._warn_of_a_total(cells, rows, table)
            if self._coding.labels:
                digits = pc.ascii_is_decimal(cells)
                self._has_digits |= digits.true_count > 0
                self._has_words |= digits.false_count > 0
                self._has_a_label |= pc.is_in(cells, self._labels).true_count > 0
        self._types.add(cells.type)
        self._all_integers = self._all_integers and _are_integers(cells, table)
        return cells

    def _warn_of_a_total(self, cells: pa.Array, rows: AnyArray, table: Table) -> None:
        if (row := pc.index(pc.is_in(cells, _TOTALS), True).as_py()) >= 0:
            self._may_have_total = False
            warn(
                f"{cells[row].as_py()!r} in {table.place(rows[row])} is taken as a unit. If it "
                "adds up the others, drop it."
            )

    def settle(self) -> None:
        """Codes give way to their labels where the two contradict each other."""
        coding = self._coding
        if not any(coding.used.values()):
            return
        used = [pair for labels in coding.used.values() for pair in labels.items()]
        are_numbers = all(label.isdecimal() for _, label in used)
        self._by_label = (
            are_numbers
            and any(int(label) != code for code, label in used)
            and not (coding.shared_label or coding.bare_code_among_labels)
        )
        if not self._by_label:
            self._settle_names()
        if self._by_label:
            self._types = {pa.string()}
            self._all_integers &= all(re.fullmatch(_INTEGER, label) for _, label in used)

    def _settle_names(self) -> None:
        coding = self._coding
        is_spelt_elsewhere = self._has_a_label or (self._has_words and not self._has_digits)
        problem = "some have codes with labels, others text" if is_spelt_elsewhere else coding.clash
        if not problem:
            return
        obstacle = coding.bare_code or coding.shared_label
        if self._has_digits and not is_spelt_elsewhere:
            obstacle = obstacle or "others have no labels"
        if obstacle or not (is_spelt_elsewhere or coding.is_coded_apart):
            raise DataError(
                f"The files differ in how they code {self.name!r}: {problem}"
                f"{f', and {obstacle}' if obstacle else ''}. {choice(self.name)}"
            )
        warn(f"The files differ in how they code {self.name!r}: {problem}. The labels are the ids.")
        self._by_label = True

    @property
    def type(self) -> pa.DataType:
        if self._all_integers:
            return pa.int64()
        return next(iter(self._types)) if len(self._types) == 1 else pa.string()

    @property
    def attrs(self) -> dict[str, Any]:
        """A store keeps the labels, so that a file that is appended can be held against them."""
        return {} if self._by_label else self._coding.attrs

    def convert(self, cells: pa.Array, table: Table) -> pa.Array:
        if self._by_label and table in self._coding.labels:
            cells = self._coding.as_labels(cells, table)
        elif cells.type == pa.string():
            cells = self._spelt_out(cells, table)
        if self.type == pa.string():
            return as_text(cells)
        if cells.type == pa.string() and has_byte(cells, "."):
            cells = pc.replace_substring(cells, ".0", "")
        return cells.cast(self.type)

    def _spelt_out(self, cells: pa.Array, table: Table) -> pa.Array:
        if self._is_text or not has_byte(cells, "+"):
            return cells
        rounded = cells.filter(pc.match_substring_regex(cells, _FROM_A_SPREADSHEET))
        if len(rounded):
            table.warn_once(
                f"{self.name!r}{table.within} has ids such as {rounded[0].as_py()}, which a "
                "spreadsheet has probably rounded, so that different units may have become one. "
                "Export the column with all its digits.",
                topic=f"rounded {self.name}",
            )
        return in_digits(cells)


def in_digits(ids: pa.Array) -> pa.Array:
    """With 100000 for 1e+05, as R and Stata write a round number."""
    is_scientific = pc.match_substring_regex(ids, _SCIENTIFIC).fill_null(False)
    if not is_scientific.true_count:
        return ids
    coded = ids.filter(is_scientific).dictionary_encode()
    digits = [
        f"{int(number)}" if (number := Decimal(text)) == int(number) else text
        for text in coded.dictionary.to_pylist()
    ]
    return pc.replace_with_mask(ids, is_scientific, pa.array(digits).take(coded.indices))


def _are_integers(cells: pa.Array, table: Table) -> bool:
    if pa.types.is_integer(cells.type):
        return (pc.max(cells).as_py() or 0) < 2**63
    if pa.types.is_floating(cells.type):
        return not are_whole(cells).false_count
    if cells.type != pa.string() or table.is_typed:
        return False
    is_plain = (  # the usual case, at a fraction of the cost
        not pc.ascii_is_decimal(cells).false_count
        and not pc.starts_with(cells, "0").true_count
        and (pc.max(pc.binary_length(cells)).as_py() or 0) <= 18
    )
    return is_plain or not pc.match_substring_regex(cells, _INTEGER).false_count
