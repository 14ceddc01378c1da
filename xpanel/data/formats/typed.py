"""DataFrames and Parquet files, whose columns have types."""

from collections.abc import Iterator, Sequence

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
