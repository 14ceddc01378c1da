"""DataFrames and Parquet files, whose columns have types."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xpanel.arrays import AnyArray
from xpanel.data.formats.dates import dates_from
from xpanel.data.formats.failures import reading
from xpanel.data.formats.files import FileTable
from xpanel.data.formats.notes import Notes, Row
from xpanel.data.formats.table import (
    HEADER_SEARCH_ROWS,
    Batch,
    Facts,
    Keys,
    Table,
    batch_rows,
    tidy_name,
)
from xpanel.errors import DataError
from xpanel.files.locations import Location


class FrameTable(Table):
    def __init__(self, frame: pd.DataFrame, keys: Keys) -> None:
        self.header = [_heading(column, is_wide=not keys.time) for column in frame.columns]
        notes = Notes(self, keys)  # a download keeps them on its way through pandas
        if len(frame) and notes.may_be_one(_last_rows(frame, 1)[0][1]):
            frame = frame.iloc[
                : len(frame) - notes.count_last(_last_rows(frame, HEADER_SEARCH_ROWS))
            ]
        self._frame = frame

    def facts(self, index: int) -> Facts:
        return Facts(n_bytes=2 if self._frame.dtypes.iloc[index] == np.float16 else 8)

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        size = batch_rows(len(wanted))
        # Whole columns are typed at once, so that a type does not depend on where a batch ends.
        columns = [self._frame.iloc[:, index].infer_objects() for index in wanted]
        for start in range(0, len(self._frame), size):
            arrays = [from_series(column.iloc[start : start + size], self) for column in columns]
            yield Batch(self._frame.index[start : start + size], arrays, start / len(self._frame))


def _heading(column: object, is_wide: bool) -> str:
    """`unstack` makes headings such as ("emp", 1990)."""
    if is_wide and isinstance(column, tuple):
        return "_".join(filter(None, map(str, column)))
    return str(column)


def _last_rows(frame: pd.DataFrame, count: int) -> list[Row]:
    last = frame.tail(count)
    rows = zip(last.index, last.to_numpy(object), last.isna().to_numpy(), strict=True)
    return [
        (label, ["" if lacks else str(cell) for cell, lacks in zip(cells, gaps, strict=True)])
        for label, cells, gaps in rows
    ]


class ParquetTable(FileTable):
    def __init__(self, file: Location) -> None:
        from pyarrow import parquet

        pa.array(pd.array([], dtype="period[M]"))  # makes pandas register its periods with Arrow
        super().__init__(file)
        with file.fs.open(file.path, "rb") as raw:
            about = parquet.ParquetFile(raw)
            self._fields, self.n_rows = about.schema_arrow.names, about.metadata.num_rows
            self._types = about.schema_arrow.types
        self.header = ["" if n.startswith("__index_level_") else tidy_name(n) for n in self._fields]

    def facts(self, index: int) -> Facts:
        return Facts(n_bytes=2 if self._types[index] == pa.float16() else 8)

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
            return from_series(array.to_pandas().rename(name), self)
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
            return _in_microseconds(local.to_numpy(zero_copy_only=False), self, name)
        if kind == pa.float16():
            return pa.array(array.to_numpy(zero_copy_only=False).astype(np.float32))
        if types.is_floating(kind):
            return array
        if types.is_integer(kind) or types.is_boolean(kind) or types.is_dictionary(kind):
            return array
        return array.cast(pa.string())


def _fits_int64(digits: pa.Array) -> bool:
    return (pc.max(pc.binary_length(digits)).as_py() or 0) <= 18


def _in_microseconds(dates: AnyArray, table: Table, name: str) -> pa.Array:
    unit = np.datetime_data(dates.dtype)[0]
    if unit in ("us", "ns"):
        return pa.array(dates.astype("datetime64[us]"), from_pandas=True)
    counts = np.where(np.isnat(dates), np.nan, dates.view(np.int64))
    return dates_from(counts, unit, "1970", table, name)


def from_series(column: pd.Series, table: Table) -> pa.Array:
    """Numbers, dates without a time zone, text, or categories of those."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        categories = from_series(column.cat.categories.to_series().infer_objects(), table)
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), categories)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if column.dtype.kind == "f":
        # In its own precision, to which a code for missing was rounded when it was stored.
        width = 4 if getattr(column.dtype, "itemsize", 8) <= 4 else 8
        return pa.array(column.to_numpy(np.dtype(f"f{width}"), na_value=np.nan))
    if column.dtype.kind == "M":
        dates = pd.DatetimeIndex(column).tz_localize(None)
        return _in_microseconds(dates.to_numpy(), table, str(column.name))
    if column.dtype.kind in "biu":
        array = pa.array(column)
    elif pd.api.types.infer_dtype(column) == "boolean":  # True and False with gaps are objects
        array = pa.array(column, pa.bool_(), from_pandas=True)
    else:
        text = column if isinstance(column.dtype, pd.StringDtype) else column.astype(str)
        array = pa.array(text.mask(column.isna()), from_pandas=True).cast(pa.string())
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
