"""Telling the notes below a table from its last rows."""

import re
from collections.abc import Hashable, Sequence
from typing import TypeAlias

from xpanel.data.formats.table import HEADER_SEARCH_ROWS, Keys, Table
from xpanel.errors import counted

Row: TypeAlias = tuple[Hashable, Sequence[str]]  # what it is called, and its cells

BLANK = " \t\xa0\x00\x1a"  # DOS ends a file with the last
_HEADING = re.compile(r"(?i)(data )?(sources?|(foot)?notes?|(last )?updated|data from \w+) ?:")
_MARKED = re.compile(r"[*#©†‡]|[^\d:]{2,40}:( |$)")
_VALUE = re.compile(r"[-+\u2212]?[\d.,' ]*\d[\d.,]*([eE][-+]?\d+)?( [a-z]{1,3})?|\.\.?|NA")


class Notes:
    """Holds back rows that read like notes. They are notes only if no data follow them."""

    def __init__(self, table: Table, keys: Keys) -> None:
        self._table = table
        self._width = max((i + 1 for i, name in enumerate(table.header) if name), default=0)
        self._time = keys.positions(keys.time, table.header)
        self._keys = keys.positions(keys.ids, table.header) + self._time
        self.held: list[Row] = []
        self._follows_blank = False

    @property
    def are_due(self) -> bool:
        """Whether the next rows must pass through here, whatever they are."""
        return bool(self.held) or self._follows_blank

    def pass_on(self, row: Row) -> list[Row]:
        """The rows that are now known to be no notes. Blank ones are left out."""
        cells = row[1]
        follows_blank, self._follows_blank = self._follows_blank, is_blank(cells)
        if self._follows_blank:
            return []
        has_begun = self.held or follows_blank or self._begins_notes(cells)
        if has_begun and self.may_be_one(cells) and len(self.held) < HEADER_SEARCH_ROWS:
            self.held.append(row)
            return []
        rows, self.held = [*self.held, row], []
        return rows

    def count_last(self, rows: Sequence[Row]) -> int:
        """How many of these rows, which end a table, are its notes and the blanks among them."""
        for row in rows:
            self.pass_on(row)
        self.finish()
        if not self.held:
            return 0
        return next(len(rows) - index for index, row in enumerate(rows) if row is self.held[0])

    def finish(self) -> None:
        if self.held:
            place, cells = self.held[0]
            self._table.warn_once(
                f"{counted(len(self.held), 'row')} of notes below the table, from "
                f"{self._table.place(place)}, left out: {', '.join(_filled(cells))[:80]!r}."
            )

    def may_be_one(self, cells: Sequence[str]) -> bool:
        filled = _filled(cells)
        is_whole_row = self._time and len(filled) >= self._width
        if not filled or (_HEADING.match(filled[0]) and not is_whole_row):
            return True
        has_values = any(_VALUE.fullmatch(cell) for cell in filled)
        if not self._has_keys(cells):
            return bool(_MARKED.match(filled[0])) or not has_values
        if self._time:
            is_dated = any(re.search(r"\d", cells[index]) for index in self._time)
            return not is_dated and not has_values
        return len(filled) <= 2 and not has_values

    def _begins_notes(self, cells: Sequence[str]) -> bool:
        # One word may be all that is left of a row, and a name alone a unit without data.
        filled = _filled(cells)
        if _HEADING.match(filled[0]) or _MARKED.match(filled[0]):
            return True
        may_be_unit = not self._time and self._has_keys(cells)
        return len(filled[0].split()) > (5 if may_be_unit else 1)

    def _has_keys(self, cells: Sequence[str]) -> bool:
        return len(cells) >= self._width and all(cells[i].strip(BLANK) for i in self._keys)


def is_blank(cells: Sequence[str]) -> bool:
    return not any(cell.strip(BLANK) for cell in cells)


def _filled(cells: Sequence[str]) -> list[str]:
    return [text for cell in cells if (text := cell.strip(BLANK))]
