"""How a text file is laid out, judged by its first lines."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from xpanel.data.formats.notes import is_blank
from xpanel.data.formats.table import Keys, tidy_name

_YEAR = re.compile(r"(1[89]|2[01])\d\d")


@dataclass(frozen=True)
class Dialect:
    separator: str
    is_padded: bool = True  # whether spaces after a separator belong to it
    header: Sequence[str] = ()
    header_lines: int = 0  # up to the header's last
    has_row_names: bool = False  # in a first column, above which the file has no cell

    def reader(self, lines: Iterable[str], strict: bool = True) -> Any:
        return csv.reader(
            lines, delimiter=self.separator, skipinitialspace=self.is_padded, strict=strict
        )

    def unescaped(self, text: str) -> str:
        """R's write.table puts a backslash before a quotation mark, where CSV doubles it."""
        if "\\" not in text:
            return text
        if self.has_row_names or self.separator == " ":
            return text.replace('\\"', '""')
        # Elsewhere only a line shows it, by text after what would be a closing quotation mark.
        escaped = re.compile(rf'(?:^|[{self.separator}])"[^"]*\\"[^"{self.separator}]')
        lines = text.split("\n")
        return "\n".join(s.replace('\\"', '""') if escaped.search(s) else s for s in lines)

    def rows(self, lines: Sequence[str]) -> Iterator[tuple[list[str], int]]:
        """Each row that can be read, and the line that it ends on."""
        reader = self.reader(map(self.unescaped, lines), strict=False)
        with suppress(csv.Error):
            for cells in reader:
                yield cells, reader.line_num


def find_dialect(top: Sequence[str], keys: Keys) -> Dialect:
    usual = max(_headers(top, map(Dialect, ",;\t|")), key=lambda d: keys.score(d.header))
    if keys.score(usual.header)[0] < max(len(keys.time), 1) + len(keys.ids):
        # Any title has spaces, so they separate only where that finds more keys and the rows fit.
        spaced = _headers(top, [Dialect(" ", is_padded=False), Dialect(" ")])
        better = [d for d in spaced if keys.score(d.header)[0] > keys.score(usual.header)[0]]
        fitting = (d for d in better if _rows_fit(d, top))
        usual = max(fitting, key=lambda d: keys.score(d.header)[0], default=usual)
    if _has_row_names(usual, top, keys):
        return replace(usual, header=["", *usual.header], has_row_names=True)
    return usual


def _headers(top: Sequence[str], dialects: Iterable[Dialect]) -> Iterator[Dialect]:
    for dialect in dialects:
        for cells, line in dialect.rows(top):
            yield replace(dialect, header=[tidy_name(cell) for cell in cells], header_lines=line)


def _body(dialect: Dialect, top: Sequence[str]) -> list[list[str]]:
    """The rows below the header, down to the first blank one after them."""
    rows: list[list[str]] = []
    for cells, _ in dialect.rows(top[dialect.header_lines :]):
        if not is_blank(cells):
            rows.append(cells)
        elif rows:
            break
    return rows


def _rows_fit(dialect: Dialect, top: Sequence[str]) -> bool:
    widths, width = [len(row) for row in _body(dialect, top)], len(dialect.header)
    if not dialect.is_padded:  # two spaces are an empty cell, unless they align the columns
        return all(dialect.header[1:]) and set(widths) in ({width}, {width + 1})
    return 2 * sum(abs(n - width) <= 1 for n in widths) > len(widths)


def _has_row_names(dialect: Dialect, top: Sequence[str], keys: Keys) -> bool:
    """A cell too many in each row may also be a last one without a name, or a decimal comma."""
    body, width = _body(dialect, top), len(dialect.header)
    rows = [row for row in body if len(row) == width + 1]
    names = [row[0] for row in rows]
    if 2 * len(rows) <= len(body) or len(set(names)) < len(names) or not all(dialect.header):
        return False
    for index in keys.positions(keys.time[:1], dialect.header):
        as_is, shifted = (all(_YEAR.match(row[i]) for row in rows) for i in (index, index + 1))
        if as_is != shifted:
            return shifted
    if not any(row[-1].strip() for row in rows):
        return False
    are_numbered = all(name.isdecimal() for name in names)
    are_quoted = all(line.startswith('"') for line in top[dialect.header_lines - 1 :][:2])
    if dialect.separator == "," and not are_quoted and all(row[-1].isdecimal() for row in rows):
        return False
    # With no period in the rows, the first cells may be distinct because they are the ids.
    has_periods = bool(keys.positions(keys.time, dialect.header))
    return (are_quoted and are_numbered) or (
        len(rows) > 1 and (are_quoted or (are_numbered and has_periods))
    )
