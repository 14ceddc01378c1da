"""The columns that say which unit and period a row is for."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xpanel.arrays import AnyArray
from xpanel.data.calendar import MAX_PERIODS, Calendar, build_calendar
from xpanel.data.formats.table import Table
from xpanel.data.long.cells import NO_TEXT, without
from xpanel.data.long.options import Options
from xpanel.data.periods import BadPeriod
from xpanel.errors import DataError, counted

_INTEGER = r"^(0|-?[1-9]\d{0,17})(\.0)?$"  # as a program writes one, so nothing is lost
_NO_KEY = (".", "..", "#N/A")
_MAX_DATES = 2_000_000  # distinct ones, that freq gathers into periods


def as_text(cells: pa.Array) -> pa.Array:
    if pa.types.is_struct(cells.type):
        return pc.coalesce(*map(as_text, cells.flatten()))
    if pa.types.is_dictionary(cells.type):
        return as_text(cells.dictionary).take(cells.indices)
    if pa.types.is_timestamp(cells.type):
        return pc.replace_substring_regex(cells.cast(pa.string()), r"( 00:00:00)?\.0+$", "")
    if pa.types.is_floating(cells.type):  # Arrow would write a long whole number with an exponent
        whole = pc.if_else(_is_whole(cells), cells, None).cast(pa.int64())
        text = pc.coalesce(whole.cast(pa.string()), cells.cast(pa.string()))
        return pc.if_else(pc.is_nan(cells), NO_TEXT, text)
    return cells.cast(pa.string())


def _is_whole(numbers: pa.Array) -> pa.Array:
    return pc.and_(pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(numbers), 2.0**53))


def key_cells(cells: pa.Array, table: Table) -> pa.Array:
    """Cells of one plain type, with null for every one that names nothing."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_floating(cells.type):
        return pc.if_else(pc.is_nan(cells), None, cells)
    if not (pa.types.is_struct(cells.type) or cells.type in (pa.string(), pa.large_string())):
        return cells
    text = as_text(cells)
    if not table.is_typed:
        return without(text, _NO_KEY)
    is_blank = pc.or_(pc.equal(pc.binary_length(text), 0), pc.utf8_is_space(text))
    return pc.if_else(is_blank, NO_TEXT, text) if is_blank.true_count else text


class Key:
    def __init__(self, name: str) -> None:
        self.name = name
        self._n_absent = 0
        self._absent_in = ""

    def note_absent(self, cells: pa.Array, rows: AnyArray, table: Table) -> None:
        if cells.null_count and not self._n_absent:
            first = pc.indices_nonzero(cells.is_null())[:3].to_pylist()
            self._absent_in = table.place(*(rows[index] for index in first))
        self._n_absent += cells.null_count

    def refuse_absent(self) -> None:
        if self._n_absent:
            raise DataError(
                f"{self.name!r} is missing in {counted(self._n_absent, 'row')}, for example in "
                f"{self._absent_in}. Fill it in, or drop those rows if they are totals, notes or "
                "units of measure."
            )


class IdColumn(Key):
    """Integers if every id is one, so that 91 is the same unit in every format. Else as written."""

    def __init__(self, name: str, is_text: bool) -> None:
        super().__init__(name)
        self._types: set[pa.DataType] = {pa.string()} if is_text else set()
        self._all_integers = not is_text

    def look_at(self, cells: pa.Array, rows: AnyArray, table: Table) -> None:
        self.note_absent(cells, rows, table)
        self._types.add(cells.type)
        self._all_integers = self._all_integers and _are_integers(cells, table)

    @property
    def type(self) -> pa.DataType:
        if self._all_integers:
            return pa.int64()
        return next(iter(self._types)) if len(self._types) == 1 else pa.string()

    def convert(self, cells: pa.Array) -> pa.Array:
        if self.type == pa.string():
            return as_text(cells)
        if cells.type == pa.string() and pc.ends_with(cells, ".0").true_count:
            cells = pc.replace_substring(cells, ".0", "")
        return cells.cast(self.type)


def _are_integers(cells: pa.Array, table: Table) -> bool:
    if pa.types.is_integer(cells.type):
        return (pc.max(cells).as_py() or 0) < 2**63
    if pa.types.is_floating(cells.type):
        return not _is_whole(cells).false_count
    is_written = cells.type == pa.string() and not table.is_typed
    return is_written and not pc.match_substring_regex(cells, _INTEGER).false_count


class PeriodColumn(Key):
    def __init__(self, options: Options) -> None:
        super().__init__(options.time)
        self._options = options
        self._first_seen: dict[Hashable, tuple[Table, Hashable]] = {}
        self._positions: dict[Hashable, int] = {}

    def look_at(self, cells: pa.Array, rows: AnyArray, table: Table) -> None:
        self.note_absent(cells, rows, table)
        distinct = cells.unique().drop_null()
        labels = distinct.to_pylist()
        if not self._first_seen.keys() >= set(labels):
            for label, index in zip(labels, pc.index_in(distinct, cells).to_pylist(), strict=True):
                self._first_seen.setdefault(label, (table, rows[index]))
        # Several spellings may be one period, so the exact limit is the calendar's to apply.
        gathers = self._options.freq in ("Y", "Q", "M", "W", "D")
        if len(self._first_seen) > (_MAX_DATES if gathers else 4 * MAX_PERIODS):
            raise DataError(
                f"{self.name!r} has over {len(self._first_seen) - 1:,} different values, and the "
                f"limit is {MAX_PERIODS:,} periods. Check that unit and time are not swapped, or "
                "aggregate to a lower frequency."
            )

    def settle(self, further: Sequence[Hashable]) -> Calendar:
        # Sorted, so that the order of rows leaves no trace.
        labels = sorted({*self._first_seen, *further}, key=str)
        try:
            calendar = build_calendar(
                pd.Index(labels), self._options.freq, self._options.date_order
            )
        except BadPeriod as fault:
            spelt = {str(label).strip(): seen for label, seen in self._first_seen.items()}
            table, row = spelt[fault.label]
            raise DataError(fault.message(f" in {table.place(row)}")) from None
        self._positions = dict(zip(labels, calendar.positions.tolist(), strict=True))
        return calendar

    def convert(self, cells: pa.Array) -> pa.Array:
        """Each row's place on the calendar."""
        coded = cells.dictionary_encode()
        positions = [self._positions[label] for label in coded.dictionary.to_pylist()]
        return pa.array(np.array(positions, dtype=np.int16)).take(coded.indices)
