"""Stata's files."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.io.stata import StataReader

from xpanel.arrays import AnyArray
from xpanel.data.formats.dates import dates_from
from xpanel.data.formats.decoding import as_western
from xpanel.data.formats.failures import reading, require_rows
from xpanel.data.formats.files import FileTable
from xpanel.data.formats.table import Batch, Facts, batch_rows, tidy_name
from xpanel.data.formats.typed import from_series
from xpanel.data.period_codes import MONTHS_PER_PART, WEEKS_A_YEAR
from xpanel.errors import DataError
from xpanel.files.locations import Location

_FIRST_UNICODE_VERSION = 118
_FIRST_MISSING_CODE = 2_147_483_621  # labels may also name .a to .z
_PERIOD_FORMAT = re.compile(r"%-?(?:t([cCdwmqh])|d)")  # %ty and %tb are plain numbers
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}")
# The months that began after a leap second, which %tC counts.
_AFTER_LEAP_SECONDS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    dtype="datetime64[ms]",
)


class _ByteReader(StataReader):
    """Gives each byte of text as one character, since pandas takes no encoding."""

    def _set_encoding(self) -> None:
        self._encoding = "latin-1"


class StataTable(FileTable):
    is_slow = True

    def __init__(self, file: Location, encoding: str | None) -> None:
        super().__init__(file)
        self._encoding = encoding
        with self._reader(1) as (reader, _):
            names = list(reader.variable_labels())
            self._is_unicode = reader._format_version >= _FIRST_UNICODE_VERSION
            self.obeys_encoding = not self._is_unicode
            self._formats, self._label_names = reader._fmtlist, reader._lbllist
            self._labels = reader.value_labels() if any(self._label_names) else {}
        self.header = [tidy_name(self._decoded(name)) for name in names]

    def facts(self, index: int) -> Facts:
        if _PERIOD_FORMAT.match(self._formats[index]):
            return Facts()
        labels = self._labels.get(self._label_names[index], {}).items()
        known = {
            float(n): tidy_name(self._decoded(s)) for n, s in labels if n < _FIRST_MISSING_CODE
        }
        return Facts({code: label for code, label in known.items() if label})

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        done = 0
        with self._reader(batch_rows(len(self.header))) as (frames, raw):
            size = self._file.fs.size(self._file.path)
            for frame in frames:
                columns = [self._column(frame.iloc[:, index], index) for index in wanted]
                rows = range(done + 1, (done := done + len(frame)) + 1)
                yield Batch(rows, columns, min(1.0, raw.tell() / size))
            # pandas takes a file that is cut off between two rows for a shorter one.
            require_rows(self._file, frames._nobs, done)

    @contextmanager
    def _reader(self, rows: int) -> Iterator[tuple[Any, Any]]:
        with (
            reading(self._file),
            self._file.fs.open(self._file.path, "rb") as raw,
            _ByteReader(
                raw, chunksize=rows, convert_dates=False, convert_categoricals=False
            ) as reader,
        ):
            yield reader, raw

    def _column(self, cells: pd.Series, index: int) -> pa.Array:
        array = from_series(cells.infer_objects(), self)
        if array.type == pa.string():
            if not pc.string_is_ascii(array).false_count:
                return array
            coded = array.dictionary_encode()
            return pa.array(map(self._decoded, coded.dictionary.to_pylist())).take(coded.indices)
        if period := _PERIOD_FORMAT.match(self._formats[index]):
            counts, unit = _since_1960(cells.to_numpy(np.float64), period[1] or "d")
            return dates_from(counts, unit, "1960-01", self, self.header[index])
        return array

    def _decoded(self, characters: str) -> str:
        content = characters.encode("latin-1")
        if self._is_unicode or not self._encoding:
            try:
                return content.decode()
            except UnicodeDecodeError:  # an old file, or one that was saved anew untranslated
                self.obeys_encoding = True
        if not self._encoding:
            return self._assume_western(content)
        try:
            return content.decode(self._encoding)
        except UnicodeDecodeError:
            raise DataError(
                f"The text {content!r} of {self.name} is not in the encoding {self._encoding}. "
                "Pass the right one."
            ) from None

    def _assume_western(self, content: bytes) -> str:
        text = as_western(content.decode("ascii", "surrogateescape"))
        if self._is_unicode or _NOT_WESTERN.search(text):
            self.warn_once(
                f"{self.name} has text that is not UTF-8, and was read in the code page cp1252 as "
                f"{text[:40]!r}. If that looks wrong, pass encoding= (--encoding), such as "
                "'cp1250', 'cp1251' or 'gbk'.",
                topic="encoding",
            )
        return text


def _since_1960(counts: AnyArray, kind: str) -> tuple[AnyArray, str]:
    """The start of each period, in a unit that NumPy has."""
    counts = np.floor(counts)
    if kind == "d":
        return counts, "D"
    if kind == "c":
        return counts, "ms"
    if kind == "C":
        leaps = (np.sort(_AFTER_LEAP_SECONDS) - np.datetime64("1960")).astype(float)
        leaps += 1000 * np.arange(len(leaps))
        return counts - 1000 * np.searchsorted(leaps, counts, side="right"), "ms"
    if kind == "w":
        years, weeks = np.divmod(counts, WEEKS_A_YEAR)
        last = years + 1959
        leap_days = (last // 4 - last // 100 + last // 400) - (
            1959 // 4 - 1959 // 100 + 1959 // 400
        )
        return 365 * years + leap_days + 7 * weeks, "D"
    return counts * MONTHS_PER_PART[kind.upper()], "M"
