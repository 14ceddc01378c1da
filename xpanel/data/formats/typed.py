"""Tables whose columns have types: DataFrames, Parquet, Stata and SAS."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xpanel.data.formats.failures import reading
from xpanel.data.formats.table import Batch, Table, batch_rows, tidy_name
from xpanel.data.locations import Location
from xpanel.errors import DataError


class FrameTable(Table):
    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self.header = [str(column) for column in frame.columns]

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        size = batch_rows(len(wanted))
        # Whole columns are typed at once, so that a type does not depend on where a batch ends.
        columns = [self._frame.iloc[:, index].infer_objects() for index in wanted]
        for start in range(0, len(self._frame), size):
            arrays = [from_series(column.iloc[start : start + size]) for column in columns]
            yield Batch(self._frame.index[start : start + size], arrays, start / len(self._frame))


class ParquetTable(Table):
    def __init__(self, file: Location) -> None:
        from pyarrow import parquet

        pa.array(pd.array([], dtype="period[M]"))  # makes pandas register its periods with Arrow
        self.name, self._file = str(file), file
        with file.fs.open(file.path, "rb") as raw:
            self._fields = parquet.read_schema(raw).names
        self.header = ["" if n.startswith("__index_level_") else tidy_name(n) for n in self._fields]

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        from pyarrow import parquet

        names, done = [self._fields[index] for index in wanted], 0
        with reading(self._file), self._file.fs.open(self._file.path, "rb") as raw:
            # Buffered, since one row group may be larger than memory.
            file = parquet.ParquetFile(
                raw, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
            )
            for batch in file.iter_batches(
                batch_rows(len(names)), columns=names, use_threads=False
            ):
                columns = [self._plain(batch[name], name) for name in names]
                rows = range(done + 1, (done := done + len(batch)) + 1)
                yield Batch(rows, columns, done / file.metadata.num_rows)

    def _plain(self, array: pa.Array, name: str) -> pa.Array:
        kind, types = array.type, pa.types
        if isinstance(kind, pa.BaseExtensionType):
            return from_series(array.to_pandas())
        if types.is_nested(kind) or types.is_duration(kind):
            raise DataError(
                f"The column {name!r} of {self.name} holds {kind}, which a panel cannot. Choose "
                "the others with columns= (--columns)."
            )
        if types.is_decimal(kind):  # through text, which rounds correctly
            text = array.cast(pa.string())
            if kind.scale > 0:
                return text.cast(pa.float64())
            return array.cast(pa.int64()) if _fits_int64(text) else text
        if types.is_timestamp(kind) or types.is_date(kind):
            local = pc.local_timestamp(array) if getattr(kind, "tz", None) else array
            return local.cast(pa.timestamp("us"), safe=False)
        if types.is_floating(kind):
            return array.cast(pa.float64())
        if types.is_integer(kind) or types.is_boolean(kind) or types.is_dictionary(kind):
            return array
        return array.cast(pa.string())


def _fits_int64(digits: pa.Array) -> bool:
    return (pc.max(pc.binary_length(digits)).as_py() or 0) <= 18


class _ChunkedTable(Table):
    """A format that pandas reads a few rows at a time."""

    def __init__(self, file: Location) -> None:
        self.name, self._file = str(file), file
        with file.fs.open(file.path, "rb") as raw:
            names, self._n_rows = self._describe(raw)
        self.header = [tidy_name(name) for name in names]

    @abstractmethod
    def _describe(self, raw: Any) -> tuple[Sequence[str], int | None]:
        """The column names, and the number of rows if it is to be checked."""

    @abstractmethod
    def _reader(self, raw: Any, rows: int) -> Any: ...

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        file, done = self._file, 0
        with reading(file), file.fs.open(file.path, "rb") as raw:
            size = file.fs.size(file.path)
            with self._reader(raw, batch_rows(len(self.header))) as frames:
                for frame in frames:
                    columns = [from_series(frame.iloc[:, index]) for index in wanted]
                    rows = range(done + 1, (done := done + len(frame)) + 1)
                    yield Batch(rows, columns, min(1.0, raw.tell() / size))
        if self._n_rows not in (None, done):
            raise DataError(
                f"{file} should have {self._n_rows:,} rows, but ends after {done:,}. Copy it again."
            )


class StataTable(_ChunkedTable):
    def _describe(self, raw: Any) -> tuple[Sequence[str], int | None]:
        with self._reader(raw, 1) as reader:
            return list(reader.variable_labels()), None  # pandas fails on a file that is cut short

    def _reader(self, raw: Any, rows: int) -> Any:
        # Labelled values stay numbers, as they are in Stata's own regressions.
        return pd.read_stata(raw, chunksize=rows, convert_categoricals=False)


class SasTable(_ChunkedTable):
    def __init__(self, file: Location, encoding: str | None) -> None:
        self._encoding = encoding or "infer"
        super().__init__(file)

    def _describe(self, raw: Any) -> tuple[Sequence[str], int | None]:
        with self._reader(raw, 1) as reader:
            return reader.column_names, reader.row_count

    def _reader(self, raw: Any, rows: int) -> Any:
        return pd.read_sas(raw, format="sas7bdat", chunksize=rows, encoding=self._encoding)


def from_series(column: pd.Series) -> pa.Array:
    """Numbers, dates without a time zone, text, or categories of those."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        categories = from_series(column.cat.categories.to_series().infer_objects())
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), categories)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if column.dtype.kind == "f":
        return pa.array(column.to_numpy(np.float64, na_value=np.nan))
    if column.dtype.kind == "M":
        dates = pd.DatetimeIndex(column).tz_localize(None)
        return pa.array(dates.as_unit("us").to_numpy(), from_pandas=True)
    if column.dtype.kind in "biu":
        array = pa.array(column)
    elif pd.api.types.infer_dtype(column) == "boolean":  # True and False with gaps are objects
        array = pa.array(column, pa.bool_(), from_pandas=True)
    else:
        text = column if isinstance(column.dtype, pd.StringDtype) else column.astype(str)
        array = pa.array(text.mask(column.isna()), from_pandas=True).cast(pa.string())
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
