"""Sorting more rows than fit in memory, with DuckDB."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import pyarrow as pa

from xpanel.data.formats.table import batch_rows
from xpanel.errors import DataError
from xpanel.store.ingest.budget import Budget


class _Stream:
    """Hands batches to DuckDB as it asks for them; given a reader, it would read ahead freely."""

    def __init__(self, batches: Iterable[pa.RecordBatch], schema: pa.Schema) -> None:
        self._batches, self._schema = iter(batches), schema
        self.failure: BaseException | None = None  # DuckDB would pass on only its text

    def __arrow_c_schema__(self) -> Any:
        return self._schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        return pa.RecordBatchReader.from_batches(self._schema, self._watched()).__arrow_c_stream__()

    def _watched(self) -> Iterator[pa.RecordBatch]:
        try:
            while (batch := next(self._batches, None)) is not None:
                yield batch
        except (Exception, KeyboardInterrupt) as error:
            self.failure = error
            raise


def sort_on_disk(
    batches: Iterable[pa.RecordBatch],
    schema: pa.Schema,
    fields: Sequence[str],
    budget: Budget,
    folder: Path,
) -> Generator[pa.RecordBatch, None, None]:
    """The rows in the order of `fields`, with text in the order of its bytes, as in Arrow."""
    import duckdb

    settings: dict[str, Any] = {
        "memory_limit": f"{budget.sort_bytes}B",
        "threads": budget.sort_threads(len(schema)),
        "temp_directory": str(folder / "sort"),
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
    }
    stream = _Stream(batches, schema)
    order = ", ".join(str(schema.names.index(field) + 1) for field in fields)
    try:
        with duckdb.connect(config=settings) as database:
            database.execute("SET enable_progress_bar = false")
            database.register("unsorted", stream)
            result = database.sql(f"SELECT * FROM unsorted ORDER BY {order}")
            with closing(result.to_arrow_reader(batch_rows(len(schema)) // 4 + 1)) as reader:
                yield from reader
    except (duckdb.Error, OSError, RuntimeError, pa.ArrowException) as error:
        if stream.failure:
            raise stream.failure from stream.failure.__cause__
        if "interrupted" in str(error).lower():
            raise KeyboardInterrupt from None
        if "out of memory" in str(error).lower() and "temp_directory_size" not in str(error):
            raise DataError(
                f"These rows cannot be sorted within memory_limit={budget.limit!r}. Raise it "
                "(--memory-limit), or choose fewer columns (--columns)."
            ) from error
        raise OSError(f"sorting failed, {str(error).splitlines()[0]}") from error
