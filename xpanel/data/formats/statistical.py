"""The files of Stata and SAS."""

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from xpanel.data.formats.failures import reading
from xpanel.data.formats.table import Batch, Table, batch_rows, tidy_name
from xpanel.data.formats.typed import from_series
from xpanel.data.locations import Location
from xpanel.errors import DataError

# SAS counts seconds or days from 1960, and only a column's format says that it does.
_SAS_EPOCH = np.datetime64("1960-01-01", "us")
_SAS_TICKS = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|([BE]|IS)8601D[NTZ]|NLDATM[A-Z]*|EURDFDT": 1e6,
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|JULIAN|"
    r"W(EEK|ORD)DAT[EX]|([BE]|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY)": 86_400e6,
}
SAS_BATCHES_A_READ = 8  # each read starts at the top of the file, so there must be few


class StataTable(Table):
    def __init__(self, file: Location) -> None:
        self.name, self._file = str(file), file
        with self._reader(1) as (reader, _):
            self.header = [tidy_name(name) for name in reader.variable_labels()]

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        done = 0
        with self._reader(batch_rows(len(self.header))) as (frames, raw):
            size = self._file.fs.size(self._file.path)
            for frame in frames:
                columns = [from_series(frame.iloc[:, index].infer_objects()) for index in wanted]
                rows = range(done + 1, (done := done + len(frame)) + 1)
                yield Batch(rows, columns, min(1.0, raw.tell() / size))
            # pandas takes a file that is cut off between two rows for a shorter one.
            _require_rows(self._file, frames._nobs, done)

    @contextmanager
    def _reader(self, rows: int) -> Iterator[tuple[Any, Any]]:
        with (
            reading(self._file),
            self._file.fs.open(self._file.path, "rb") as raw,
            # Labelled values stay numbers, as they are in Stata's own regressions.
            pd.read_stata(raw, chunksize=rows, convert_categoricals=False) as reader,
        ):
            yield reader, raw


class SasTable(Table):
    """Read with ReadStat, which unlike pandas leaves out the rows that SAS has marked deleted."""

    def __init__(self, file: Location, encoding: str | None) -> None:
        self.name, self._file, self._encoding = str(file), file, encoding
        _, self._facts = self._read(metadataonly=True)
        self.header = [tidy_name(name) for name in self._facts.column_names]

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        names, size = [self._facts.column_names[i] for i in wanted], batch_rows(len(wanted))
        done, n_rows, limit = 0, self._facts.number_rows or 0, size * SAS_BATCHES_A_READ
        for offset in itertools.count(0, limit):  # deleted rows count here, but not in n_rows
            frame, _ = self._read(usecols=names, row_offset=offset, row_limit=limit)
            for start in range(0, len(frame), size):
                part = frame.iloc[start : start + size]
                columns = [self._column(part[name], name) for name in names]
                rows = range(done + 1, (done := done + len(part)) + 1)
                yield Batch(rows, columns, done / max(done, n_rows))
            if frame.empty or done >= n_rows:
                break
        _require_rows(self._file, n_rows, done)

    def _column(self, cells: pd.Series, name: str) -> pa.Array:
        layout = self._facts.original_variable_types[name] or ""
        for pattern, microseconds in _SAS_TICKS.items():
            if cells.dtype.kind == "f" and re.fullmatch(rf"({pattern})[\d.]*", layout.upper()):
                elapsed = np.round(cells.to_numpy() * microseconds).astype("timedelta64[us]")
                return pa.array(_SAS_EPOCH + elapsed, from_pandas=True)
        return from_series(cells)

    def _read(self, **options: Any) -> tuple[Any, Any]:
        import pyreadstat

        with reading(self._file), self._file.fs.open(self._file.path, "rb") as raw:
            return pyreadstat.read_sas7bdat(
                raw, encoding=self._encoding, disable_datetime_conversion=True, **options
            )


def _require_rows(file: Location, declared: int, found: int) -> None:
    if found != declared:
        raise DataError(f"{file} should have {declared:,} rows, but has {found:,}. Copy it again.")
