"""CSV and its relatives.

Arrow parses each block in which every line is one whole row. Any other block goes to Python's
slower reader, which knows the line that each row starts on.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xpanel.data.formats.decoding import Lines, open_lines
from xpanel.data.formats.failures import reading
from xpanel.data.formats.table import HEADER_SEARCH_ROWS, Batch, Table, header_score, tidy_name
from xpanel.data.locations import Location
from xpanel.errors import DataError, counted, warn

BLOCK_CHARACTERS = 4_000_000
_SEPARATORS = ",;\t|"
_BLANK = " \t\xa0\x00\x1a"  # DOS ends a file with the last


class DelimitedTable(Table):
    row_word = "line"
    is_typed = False

    def __init__(self, file: Location, keys: Sequence[str], encoding: str | None) -> None:
        self.name, self._file, self._encoding = str(file), file, encoding
        with open_lines(file, encoding) as lines:
            top = list(itertools.islice(iter(lines.read, ""), HEADER_SEARCH_ROWS))
        if not any(line.strip() for line in top):
            raise DataError(f"{file} is empty. Export it again.")
        cells, self._separator, self._header_lines = max(
            _possible_headers(top), key=lambda row: header_score(row[0], keys)
        )
        self.header = [tidy_name(cell) for cell in cells]
        self.usual_decimal = {",": ".", ";": ","}.get(self._separator)
        self._n_named = max((i + 1 for i, name in enumerate(self.header) if name), default=0)
        self._has_warned = False

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        with reading(self._file), open_lines(self._file, self._encoding) as lines:
            for _ in range(self._header_lines):
                lines.read()
            first = lines.count + 1
            while block := lines.read(BLOCK_CHARACTERS):
                numbers = np.arange(first, lines.count + 1)
                columns = self._parse_plain(block, len(numbers), wanted)
                if columns is None:
                    starts, rows = self._parse_any(block, first, lines)
                    numbers = np.array(starts)
                    columns = [pa.array([row[i] for row in rows], pa.string()) for i in wanted]
                yield Batch(numbers, columns, lines.done)
                first = lines.count + 1
        if lines.doubt and not self._has_warned:
            self._has_warned = True
            warn(lines.doubt)

    def _parse_plain(
        self, block: str, n_lines: int, wanted: Sequence[int]
    ) -> list[pa.Array] | None:
        from pyarrow import csv as arrow_csv

        if ' "' in block and re.search(f'(?m)(^|[{self._separator}]) +"', block):
            return None  # Arrow would keep quotes that follow a space
        names = [str(index) for index in range(len(self.header))]
        content, unnamed = block.encode(), names[self._n_named :]
        try:
            last_line = block[block.rfind("\n", 0, -1) + 1 :]
            next(csv.reader([last_line], delimiter=self._separator, strict=True))  # an open quote
            table = arrow_csv.read_csv(
                pa.py_buffer(content),
                arrow_csv.ReadOptions(
                    use_threads=False, block_size=len(content) + 1, column_names=names
                ),
                arrow_csv.ParseOptions(delimiter=self._separator, newlines_in_values=True),
                arrow_csv.ConvertOptions(
                    check_utf8=False,
                    column_types=dict.fromkeys(names, pa.string()),
                    include_columns=[*map(str, wanted), *unnamed],
                ),
            )
        except (csv.Error, pa.ArrowInvalid):
            return None
        if len(table) != n_lines or any(
            pc.any(pc.not_equal(table[n], "")).as_py() for n in unnamed
        ):
            return None
        return [table[str(index)].combine_chunks() for index in wanted]

    def _parse_any(self, block: str, first: int, lines: Lines) -> tuple[list[int], list[list[str]]]:
        # A quoted cell may run on past the block, and then the reader asks for more lines.
        source = itertools.chain(io.StringIO(block), iter(lines.read, ""))
        reader = csv.reader(source, delimiter=self._separator, skipinitialspace=True, strict=True)
        starts, rows = [], []
        while (line := first + reader.line_num) <= lines.count:
            try:
                row = next(reader)
            except csv.Error:
                raise DataError(
                    f"A quotation mark that opens in {self.place(line)} does not close at the end "
                    'of its cell. Correct it; within quotes, a quotation mark is written as "".'
                ) from None
            if any(cell.strip(_BLANK) for cell in row):
                self._require_width(row, line)
                starts.append(line)
                rows.append(row)
        return starts, rows

    def _require_width(self, row: list[str], line: int) -> None:
        if len(row) < self._n_named:
            advice = "Complete the line, or delete it if it is a note."
        elif any(cell.strip(_BLANK) for cell in row[self._n_named :]):
            advice = f"Put quotes round a cell that holds {self._separator!r}, or name the column."
        else:
            return
        raise DataError(
            f"The header names {counted(self._n_named, 'column')}, but {self.place(line)} has "
            f"{counted(len(row), 'cell')}: {self._separator.join(row)[:80]!r}. {advice}"
        )


def _possible_headers(top: list[str]) -> Iterator[tuple[list[str], str, int]]:
    """Each row's cells under each separator, and the line on which the row ends."""
    for separator in _SEPARATORS:
        reader = csv.reader(top, delimiter=separator, skipinitialspace=True)
        with suppress(csv.Error):
            for cells in reader:
                yield cells, separator, reader.line_num
