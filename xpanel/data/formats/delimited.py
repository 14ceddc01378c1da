"""CSV and its relatives.

Arrow parses each block in which every line is one whole row. Any other block goes to Python's
slower reader, which knows the line that each row starts on.
"""

import csv
import io
import itertools
import re
from collections.abc import Hashable, Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from xpanel.data.formats.decoding import Lines, open_lines
from xpanel.data.formats.dialect import find_dialect
from xpanel.data.formats.failures import reading
from xpanel.data.formats.files import FileTable
from xpanel.data.formats.notes import Notes, Row, is_blank
from xpanel.data.formats.table import HEADER_SEARCH_ROWS, Batch, Keys
from xpanel.errors import DataError, counted
from xpanel.files.locations import Location

BLOCK_CHARACTERS = 4_000_000


class DelimitedTable(FileTable):
    row_word = "line"
    is_typed = False
    is_slow = True

    def __init__(self, file: Location, keys: Keys, encoding: str | None) -> None:
        super().__init__(file)
        self._keys, self._encoding = keys, encoding
        with open_lines(file, encoding) as lines:
            top = list(itertools.islice(iter(lines.read, ""), HEADER_SEARCH_ROWS))
        if not any(line.strip() for line in top):
            raise DataError(f"{file} is empty. Export it again.")
        self.obeys_encoding = lines.obeys_encoding
        self._dialect = find_dialect(top, keys)
        self._separator, self.header = self._dialect.separator, list(self._dialect.header)
        self.usual_decimal = {",": ".", " ": ".", ";": ","}.get(self._separator)
        self._n_named = max((i + 1 for i, name in enumerate(self.header) if name), default=0)

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        notes = Notes(self, self._keys)
        with reading(self._file), open_lines(self._file, self._encoding) as lines:
            for _ in range(self._dialect.header_lines):
                lines.read()
            first = lines.count + 1
            while block := self._dialect.unescaped(lines.read(BLOCK_CHARACTERS)):
                numbers: Sequence[Hashable] = range(first, lines.count + 1)
                is_plain = self._may_be_plain(block, notes)
                columns = self._parse_plain(block, len(numbers), wanted) if is_plain else None
                if columns is None:
                    rows = list(self._parse_any(block, first, lines, notes))
                    numbers = [number for number, _ in rows]
                    columns = [pa.array([row[i] for _, row in rows], pa.string()) for i in wanted]
                yield Batch(numbers, columns, lines.done)
                first = lines.count + 1
        notes.finish()
        if lines.doubt:
            self.warn_once(lines.doubt)

    def _may_be_plain(self, block: str, notes: Notes) -> bool:
        if notes.are_due or (self._separator == " " and self._dialect.is_padded):
            return False
        if " " in block and ' "' in block and re.search(f'(?m)(^|[{self._separator}]) +"', block):
            return False  # Arrow would keep quotes that follow a space
        last_line = block[block.rfind("\n", 0, -1) + 1 :]
        try:
            return not notes.may_be_one(next(self._dialect.reader([last_line])))
        except csv.Error:  # an open quote
            return False

    def _parse_plain(
        self, block: str, n_lines: int, wanted: Sequence[int]
    ) -> list[pa.Array] | None:
        from pyarrow import csv as arrow_csv

        names = [str(index) for index in range(len(self.header))]
        content, unnamed = block.encode(), names[self._n_named :]
        try:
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
        except pa.ArrowInvalid:
            return None
        if len(table) != n_lines or any(
            pc.any(pc.not_equal(table[n], "")).as_py() for n in unnamed
        ):
            return None
        return [table[str(index)].combine_chunks() for index in wanted]

    def _parse_any(self, block: str, first: int, lines: Lines, notes: Notes) -> Iterator[Row]:
        # A quoted cell may run on past the block, and then the reader asks for more lines.
        source = itertools.chain(io.StringIO(block), iter(lines.read, ""))
        reader = self._dialect.reader(source)
        while (line := first + reader.line_num) <= lines.count:
            try:
                row = next(reader)
            except csv.Error:
                raise DataError(
                    f"A quotation mark that opens in {self.place(line)} does not close at the end "
                    'of its cell. Correct it; within quotes, a quotation mark is written as "".'
                ) from None
            for number, cells in notes.pass_on((line, row)):
                self._require_width(cells, number)
                yield number, cells

    def _require_width(self, row: Sequence[str], line: Hashable) -> None:
        if len(row) < self._n_named:
            advice = "Complete the line, or delete it if it is a note."
        elif not is_blank(row[self._n_named :]):
            advice = f"Put quotes round a cell that holds {self._separator!r}, or name the column."
        else:
            return
        raise DataError(
            f"The header names {counted(self._n_named, 'column')}, but {self.place(line)} has "
            f"{counted(len(row), 'cell')}: {self._separator.join(row)[:80]!r}. {advice}"
        )
