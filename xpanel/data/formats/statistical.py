"""The files of SAS and SPSS, read with ReadStat."""

import codecs
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pyarrow as pa

from xpanel.data.formats.dates import dates_from
from xpanel.data.formats.failures import reading, require_rows
from xpanel.data.formats.files import FileTable
from xpanel.data.formats.table import Batch, Facts, batch_rows, tidy_name
from xpanel.data.formats.typed import from_series
from xpanel.files.locations import Location

SAS_BATCHES_A_READ = 8  # each read starts at the top of the file, so there must be few


class _ReadStatTable(FileTable):
    is_slow = obeys_encoding = True
    _READER: ClassVar[str]
    # Dates are counts from an epoch, and only a column's format says that it holds them.
    _EPOCH: ClassVar[str]
    _MICROSECONDS: ClassVar[Mapping[str, float]]

    def __init__(self, file: Location, encoding: str | None) -> None:
        super().__init__(file)
        self._encoding = encoding and _iconv_name(encoding)
        _, self._about = self._read(metadataonly=True)
        self.header = [tidy_name(name) for name in self._about.column_names]

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        names, size = [self._about.column_names[i] for i in wanted], batch_rows(len(wanted))
        done, n_rows, limit = 0, self._about.number_rows, size * SAS_BATCHES_A_READ
        is_counted = n_rows is not None and n_rows >= 0  # SPSS may leave it open
        for offset in itertools.count(0, limit):  # deleted rows count here, but not in n_rows
            frame, _ = self._read(usecols=names, row_offset=offset, row_limit=limit)
            for start in range(0, len(frame), size):
                part = frame.iloc[start : start + size]
                columns = [self._column(part[name], name) for name in names]
                rows = range(done + 1, (done := done + len(part)) + 1)
                yield Batch(rows, columns, done / max(done, n_rows or 0))
            if frame.empty or (done >= n_rows if is_counted else len(frame) < limit):
                break
        if is_counted:
            require_rows(self._file, n_rows, done)

    def _column(self, cells: pd.Series, name: str) -> pa.Array:
        layout = self._about.original_variable_types[name] or ""
        for pattern, microseconds in self._MICROSECONDS.items():
            if cells.dtype.kind == "f" and re.fullmatch(rf"({pattern})[\d.]*", layout.upper()):
                elapsed = np.round(cells.to_numpy() * microseconds)
                return dates_from(elapsed, "us", self._EPOCH, self, name)
        return from_series(cells, self)

    def _read(self, **options: Any) -> tuple[Any, Any]:
        import pyreadstat

        with reading(self._file), self._file.fs.open(self._file.path, "rb") as raw:
            return getattr(pyreadstat, self._READER)(
                raw, encoding=self._encoding, disable_datetime_conversion=True, **options
            )


class SasTable(_ReadStatTable):
    """Unlike pandas, ReadStat leaves out the rows that SAS has marked deleted."""

    _READER, _EPOCH = "read_sas7bdat", "1960-01-01"
    _MICROSECONDS: ClassVar = {
        r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|([BE]|IS)8601D[NTZ]|NLDATM[A-Z]*|EURDFDT": 1e6,
        r"DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|JULIAN|"
        r"W(EEK|ORD)DAT[EX]|([BE]|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY)": 86_400e6,
    }

    def facts(self, index: int) -> Facts:
        width = self._about.variable_storage_width[self._about.column_names[index]]
        return Facts(n_bytes=width if 2 <= width < 8 else 8)


class SpssTable(_ReadStatTable):
    _READER, _EPOCH = "read_sav", "1582-10-14"
    _MICROSECONDS: ClassVar = {r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR": 1e6}

    def facts(self, index: int) -> Facts:
        labels = self._about.variable_value_labels.get(self._about.column_names[index], {})
        known = {float(n): tidy_name(s) for n, s in labels.items() if not isinstance(n, str)}
        return Facts({code: label for code, label in known.items() if label})


def _iconv_name(encoding: str) -> str:
    """ReadStat does not know all of Python's names, such as latin-1."""
    name = codecs.lookup(encoding).name.replace("iso8859", "iso-8859").replace("euc_", "euc-")
    return {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}.get(name, name)
