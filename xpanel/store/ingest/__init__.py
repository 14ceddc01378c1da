"""From long tables that need not fit in memory to a store."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pyarrow as pa
import xarray as xr

from xpanel.data.calendar import Frequency
from xpanel.data.formats import Sources, open_tables
from xpanel.data.locations import Location
from xpanel.data.long import lookalikes
from xpanel.data.long.options import Options
from xpanel.data.long.pivot import Pivot, whole_units
from xpanel.data.long.survey import Survey
from xpanel.engine.progress import Report, progress
from xpanel.errors import DataError
from xpanel.files import PathLike
from xpanel.store.ingest.budget import Budget
from xpanel.store.ingest.report import IngestReport, closing_report
from xpanel.store.ingest.sorting import sort_on_disk
from xpanel.store.ingest.stored import StoredTable
from xpanel.store.ingest.writer import BlockWriter, Spool
from xpanel.store.places import replacing_store


def ingest(
    source: Sources,
    store: PathLike,
    *,
    unit: str | Sequence[str],
    time: str,
    columns: Sequence[str] | None = None,
    freq: Frequency = None,
    text: Sequence[str] = (),
    missing: Sequence[str] = (),
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    memory_limit: str | int = "2GB",
    append: bool = False,
    overwrite: bool = False,
) -> IngestReport:
    """Sort long tables of any size into a zarr store, and report what it holds.

    The store appears whole or not at all. `open_panel` then gives the panel that `read_table`
    would; see there for `source` and for the options on reading.

    Parameters
    ----------
    memory_limit
        The memory to stay within, such as "8GB". The default is 2GB.
    append
        Add the rows to an existing store. They may bring new periods and new units.
    overwrite
        Replace the store if it exists.
    """
    if append and overwrite:
        raise DataError("append adds to a store and overwrite replaces it. Choose one of them.")
    budget, target = Budget.of(memory_limit), Location.of(store)
    options = Options.of(
        unit,
        time,
        columns=columns,
        freq=freq,
        text=text,
        missing=missing,
        decimal=decimal,
        date_order=date_order,
    )
    files = open_tables(source, options.keys, encoding, sheet)
    earlier = StoredTable(store, options) if append else None
    with replacing_store(target, overwrite or append) as (scratch, folder):
        with progress("Checking the rows") as report:
            if earlier:
                survey = Survey([earlier, *files], earlier.options, report)
                earlier.warn_of_a_finer_grid(survey)
            else:
                survey = Survey(files, options, report)
        pivot = Pivot(survey)
        writer = BlockWriter(scratch, pivot, folder, earlier.dataset if earlier else xr.Dataset())
        with progress("Sorting and writing") as report:
            _write(survey, pivot, writer, budget, folder, report)
        if earlier:
            earlier.refuse_change()
    rows = [survey.rows_in[file] for file in files]
    return closing_report(str(target), rows, pivot.n_units, survey.calendar, writer.fillings())


def _write(
    survey: Survey, pivot: Pivot, writer: BlockWriter, budget: Budget, folder: Path, report: Report
) -> None:
    n_passed = 0  # each row passes twice: into the sort, and out of it

    def counting(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        nonlocal n_passed
        for batch in batches:
            n_passed += len(batch)
            report(n_passed, 2 * survey.n_rows)
            yield batch

    ordered = sort_on_disk(counting(survey.rows()), survey.schema, survey.id_fields, budget, folder)
    n_periods = len(survey.calendar)
    n_units = budget.block_units(n_periods, len(survey.schema))
    has_text_ids = lookalikes.can_differ_in_spelling(column.type for column in survey.ids)
    fingerprints = Spool(folder / "ids")
    with closing(ordered), ThreadPoolExecutor(1) as background:
        written = background.submit(lambda: None)
        for rows in whole_units(counting(ordered), survey.id_fields, n_units, n_periods):
            block = pivot.block(rows)
            if has_text_ids:
                fingerprints.append(lookalikes.fingerprints(block))
            written.result()
            written = background.submit(writer.add, block)
        written.result()
    if n_passed != 2 * survey.n_rows:
        raise OSError(f"the sort returned {n_passed - survey.n_rows:,} of {survey.n_rows:,} rows")
    if has_text_ids:
        lookalikes.warn_of_lookalikes(
            sort_on_disk(fingerprints, lookalikes.SCHEMA, lookalikes.SORT_FIELDS, budget, folder)
        )
    writer.finish()
