"""A sheet of an xlsx workbook."""

import datetime
import itertools
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from xpanel.data.formats.failures import reading
from xpanel.data.formats.files import FileTable
from xpanel.data.formats.notes import Notes
from xpanel.data.formats.table import HEADER_SEARCH_ROWS, Batch, Keys, tidy_name
from xpanel.errors import DataError, listed, nearest_names
from xpanel.files.locations import Location


class SheetTable(FileTable):
    is_typed = False
    usual_decimal = None

    def __init__(self, file: Location, keys: Keys, sheet: str | None) -> None:
        super().__init__(file)
        self._keys = keys
        with _workbook(file, results=True) as book:
            self._title, self._header_row, cells = _find_header(book, file, keys, sheet)
        self.name = f"{file} (sheet {self._title!r})"
        self.header = [tidy_name(cell) for cell in cells]
        self._rows: list[list[Any]] | None = None

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        if self._rows is None:  # kept, since parsing is slow and a sheet has a million rows at most
            with reading(self._file):
                self._rows = self._read_rows()
        columns = [_column([row[index] for row in self._rows]) for index in wanted]
        yield Batch(self._header_row + 1 + np.arange(len(self._rows)), columns, 1.0)

    def _read_rows(self) -> list[list[Any]]:
        window = {"min_row": self._header_row + 1, "max_col": len(self.header)}
        rows, has_blanks = [], False
        with _workbook(self._file, results=True) as book:
            for cells in book[self._title].iter_rows(**window):
                rows.append([_value(cell) for cell in cells])
                has_blanks = has_blanks or None in rows[-1]
        if has_blanks:
            self._refuse_formulas_without_results(rows, window)
        while rows and all(cell is None for cell in rows[-1]):  # a format alone makes a row
            rows.pop()
        last = list(enumerate(rows, self._header_row + 1))[-HEADER_SEARCH_ROWS:]
        as_text = [(number, [tidy_name(cell) for cell in row]) for number, row in last]
        return rows[: len(rows) - Notes(self, self._keys).count_last(as_text)]

    def _refuse_formulas_without_results(self, rows: list[list[Any]], window: dict) -> None:
        with _workbook(self._file, results=False) as book:
            for row, cells in zip(rows, book[self._title].iter_rows(**window), strict=True):
                for value, cell in zip(row, cells, strict=True):
                    if value is None and cell.data_type == "f":
                        raise DataError(
                            f"The formula in cell {cell.coordinate} of {self.name} has no saved "
                            "result. Open the workbook in a spreadsheet, and save it again."
                        )


@contextmanager
def _workbook(file: Location, results: bool) -> Iterator[Any]:
    import openpyxl

    with warnings.catch_warnings(), file.fs.open(file.path, "rb") as raw:
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it skips
        with closing(openpyxl.load_workbook(raw, read_only=True, data_only=results)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs declare too few rows
            yield book


def _find_header(
    book: Any, file: Location, keys: Keys, sheet: str | None
) -> tuple[str, int, Sequence[object]]:
    titles = [each.title for each in book.worksheets]
    if sheet is not None and sheet not in titles:
        raise DataError(f"{file} has no sheet {sheet!r}. {nearest_names(str(sheet), titles)}")
    headers = []
    for title in titles if sheet is None else [sheet]:
        top = itertools.islice(book[title].iter_rows(values_only=True), HEADER_SEARCH_ROWS)
        rows = [(title, number, cells) for number, cells in enumerate(top, 1)]
        headers += [max(rows, key=lambda row: keys.score(row[2]))] if rows else []
    if not headers:
        raise DataError(f"{file} is empty. Export it again.")
    best = max(headers, key=lambda row: keys.score(row[2]))
    n_keys = keys.score(best[2])[0]
    fitting = [title for title, _, cells in headers if keys.score(cells)[0] == n_keys]
    if len(fitting) > 1 and n_keys >= len(keys.ids):
        raise DataError(
            f"The sheets {listed(map(repr, fitting))} of {file} all have the key columns. Choose "
            "one with sheet= (--sheet)."
        )
    return best


def _value(cell: Any) -> object:
    content = cell.value
    if content is None and cell.data_type == "str":  # a formula whose result is empty text
        return ""
    if isinstance(content, bool):
        return int(content)
    if content is None or isinstance(content, int | float | datetime.datetime):
        return content
    return str(content)


def _column(values: list[Any]) -> pa.Array:
    """An array of one type, or a struct of numbers and text where a column has both."""
    values = [None if value == "" else value for value in values]
    kinds = {type(value) for value in values} - {type(None)}
    if kinds == {datetime.datetime}:
        return pa.array(values)
    values = [str(v) if isinstance(v, int) and abs(v) > 2**53 else v for v in values]
    numbers = pa.array([v if isinstance(v, int | float) else None for v in values], pa.float64())
    others = [None if isinstance(v, int | float | None) else str(v) for v in values]
    text = pa.array(others, pa.string())
    if text.null_count == len(text):
        return numbers
    return pa.StructArray.from_arrays([numbers, text], ["number", "text"])
