"""The column of periods."""

import re
from collections.abc import Hashable, Mapping, Sequence
from datetime import datetime
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xpanel.arrays import AnyArray
from xpanel.data.calendar import MAX_PERIODS, NAMED_STEPS, Calendar, build_calendar
from xpanel.data.formats.table import Facts, Labels, Table
from xpanel.data.labels import plain
from xpanel.data.long.cells import as_text
from xpanel.data.long.keys import Key
from xpanel.data.long.options import Options
from xpanel.data.long.value_labels import choice
from xpanel.data.period_codes import PLAUSIBLE_YEARS
from xpanel.data.periods import MONTHS, BadPeriod, looks_like_a_period
from xpanel.errors import DataError, warn

_MAX_DATES = 2_000_000  # distinct ones, that freq gathers into periods
_FIRST_DAY, _END_OF_DAYS = np.datetime64("0001-01-01"), np.datetime64("10000-01-01")
_YEAR = re.compile(r"(?<!\d)(?:1[89]|2[01])\d\d(?!\d)")


class PeriodColumn(Key):
    def __init__(self, options: Options, facts: Mapping[Table, Facts]) -> None:
        super().__init__(options.time, facts)
        self._options = options
        self.has_text = False
        # A labelled code means something only within its table, and so is noted with it.
        self._first_seen: dict[tuple[Table | None, Any], tuple[Table, Hashable]] = {}
        self._positions: dict[tuple[Table | None, Any], int] = {}

    def look_at(self, cells: pa.Array, rows: AnyArray, table: Table) -> pa.Array:
        super().look_at(cells, rows, table)
        self.has_text |= cells.type == pa.string()
        coded = cells.dictionary_encode()
        if pa.types.is_timestamp(cells.type):
            self._refuse_far_dates(coded, rows, table)
        spellings = self._spellings(coded, table)
        if not self._first_seen.keys() >= set(spellings):
            firsts = pc.index_in(coded.dictionary, cells).to_pylist()
            for spelling, index in zip(spellings, firsts, strict=True):
                self._first_seen.setdefault(spelling, (table, rows[index]))
        # Several spellings may be one period, so the exact limit is the calendar's to apply.
        gathers = self._options.freq in list(NAMED_STEPS)
        if len(self._first_seen) > (_MAX_DATES if gathers else 4 * MAX_PERIODS):
            raise DataError(
                f"{self.name!r} has over {len(self._first_seen) - 1:,} different values, and the "
                f"limit is {MAX_PERIODS:,} periods. Check that unit and time are not swapped, or "
                "aggregate to a lower frequency."
            )
        return coded

    def _spellings(self, coded: pa.Array, table: Table) -> list[tuple[Table | None, Any]]:
        scope = table if table in self._coding.labels else None
        return [(scope, cell) for cell in coded.dictionary.to_pylist()]

    def _refuse_far_dates(self, coded: pa.Array, rows: AnyArray, table: Table) -> None:
        dates = coded.dictionary.to_numpy()
        if (is_far := (dates < _FIRST_DAY) | (dates >= _END_OF_DAYS)).any():
            row = pc.index(coded.indices, int(is_far.argmax())).as_py()
            date = as_text(coded.dictionary.filter(is_far))[0].as_py()
            raise DataError(
                f"{self.name!r} has the date {date} in {table.place(rows[row])}, outside the years "
                "1 to 9999. Correct it, or the column's format if its numbers count something else."
            )

    def settle(self, further: Sequence[Hashable]) -> Calendar:
        meant = self._by_label()
        periods = {key: meant.get(key[0], {}).get(key[1], key[1]) for key in self._first_seen}
        if further and all(map(_is_new_year, further)):  # a store whose years are dates
            periods = {
                key: datetime(int(period), 1, 1) if period in PLAUSIBLE_YEARS else period
                for key, period in periods.items()
            }
        # Sorted, so that the order of rows leaves no trace.
        labels = sorted({*periods.values(), *further}, key=str)
        try:
            calendar = build_calendar(
                pd.Index(labels), self._options.freq, self._options.date_order
            )
        except BadPeriod as fault:
            seen = [key for key, period in periods.items() if str(period).strip() == fault.label]
            table, row = self._first_seen[seen[0]] if seen else (None, None)
            raise DataError(fault.message(f" in {table.place(row)}" if table else "")) from None
        positions = dict(zip(labels, calendar.positions.tolist(), strict=True))
        self._positions = {key: positions[period] for key, period in periods.items()}
        return calendar

    def _by_label(self) -> dict[Table | None, Labels]:
        """The periods that labelled codes stand for, in the tables where the codes are not them."""
        coding = self._coding
        labelled = {
            table: labels
            for table, labels in coding.used.items()
            if not all(looks_like_a_period(str(plain(code))) for code in labels)
        }
        pairs = [pair for labels in labelled.values() for pair in labels.items()]
        if spelt := [(code, label) for code, label in pairs if _is_another_period(label, code)]:
            words = [label for _, label in pairs if not _is_a_period(label)]
            if obstacle := f"{words[0]!r} is no period" if words else coding.bare_code_among_labels:
                self._refuse(f"{plain(spelt[0][0])} is labelled {spelt[0][1]!r}, but {obstacle}")
            return dict(labelled.items())
        numbers = _numbers_in({label for _, label in pairs})
        if numbers and not _keeps_spacing([(code, numbers[label]) for code, label in pairs]):
            if coding.bare_code_among_labels:
                self._refuse(f"they are spaced differently, and {coding.bare_code_among_labels}")
            warn(
                f"The codes of {self.name!r} are not spaced as their labels are, so the periods "
                f"are taken from the labels: {numbers[pairs[0][1]]} for {pairs[0][1]!r}. If the "
                f"codes are right, pass by_code=[{self.name!r}] (--by-code)."
            )
            return {t: {n: str(numbers[s]) for n, s in ls.items()} for t, ls in labelled.items()}
        if pairs and not numbers and (problem := coding.clash or _out_of_order(pairs)):
            self._refuse(problem)
        return {}

    def _refuse(self, problem: str) -> NoReturn:
        raise DataError(
            f"The codes of {self.name!r} and their labels disagree: {problem}. {choice(self.name)}"
        )

    def convert(self, cells: pa.Array, table: Table) -> pa.Array:
        """Each row's place on the calendar."""
        coded = cells.dictionary_encode()
        positions = [self._positions[spelling] for spelling in self._spellings(coded, table)]
        return pa.array(np.array(positions, dtype=np.int16)).take(coded.indices)


def _is_new_year(period: Hashable) -> bool:
    return isinstance(period, datetime) and period == datetime(period.year, 1, 1)


def _is_a_period(label: str) -> bool:
    return label.isdecimal() or looks_like_a_period(label)


def _is_another_period(label: str, code: float) -> bool:
    return int(label) != code if label.isdecimal() else looks_like_a_period(label)


def _numbers_in(labels: set[str]) -> dict[str, int]:
    """What tells labels such as "Wave 3", "Census 1990" or "March" apart, if one number does."""
    if all(label.lower() in MONTHS for label in labels):
        return {label: MONTHS[label.lower()] for label in labels}
    is_one_phrase = len({re.sub(r"\d+", "", label).lower() for label in labels}) == 1
    for pattern in [_YEAR, re.compile(r"(?<!\w)-?\d+|\d+")] if is_one_phrase else [_YEAR]:
        found = {label: pattern.findall(label) for label in labels}
        numbers = {label: int(each[0]) for label, each in found.items() if len(each) == 1}
        if len(set(numbers.values())) == len(labels):
            return numbers
    return {}


def _keeps_spacing(pairs: Sequence[tuple[float, int]]) -> bool:
    codes, numbers = np.diff(np.unique(np.array(pairs, dtype=float), axis=0), axis=0).T
    if not ((codes > 0) & (numbers > 0)).all():
        return False
    return not len(codes) or bool(np.ptp(numbers / codes) < 1e-9)


def _out_of_order(pairs: Sequence[tuple[float, str]]) -> str | None:
    """Labels such as "Spring 2001" are coded in the order of the alphabet."""
    dated = [(found[0], label) for _, label in sorted(pairs) if (found := _YEAR.search(label))]
    for (year, label), (next_year, next_label) in pairwise(dated):
        if next_year < year:
            return f"{label!r} has a lower code than {next_label!r}"
    return None
