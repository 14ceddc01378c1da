"""The store that an ingest makes or adds to."""

import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

import pyarrow as pa

from xpanel.data.calendar import Calendar
from xpanel.data.formats.table import Table
from xpanel.data.long import lookalikes
from xpanel.data.long.checked import CheckedTables
from xpanel.data.long.options import Options
from xpanel.data.long.pivot import Pivot, whole_units
from xpanel.engine.progress import Report, progress
from xpanel.files.locations import Location, PathLike
from xpanel.store.contents import commit
from xpanel.store.ingest.budget import Budget
from xpanel.store.ingest.report import Filling
from xpanel.store.ingest.sorting import sort_on_disk
from xpanel.store.ingest.stored import StoredTable
from xpanel.store.ingest.writer import BlockWriter, Spool
from xpanel.store.transaction import Mode, Transaction, writing


class Contents(NamedTuple):
    """What the whole store holds after an ingest."""

    n_units: int
    calendar: Calendar
    fillings: list[Filling]


@dataclass(frozen=True)
class Destination:
    options: Options  # the user's, with what an existing store has settled
    _earlier: StoredTable | None
    _transaction: Transaction
    _folder: Path

    @property
    def tables(self) -> list[Table]:
        """What must be checked before the files."""
        return [self._earlier] if self._earlier else []

    def new_spool(self) -> Spool:
        return Spool(self._folder / uuid4().hex)

    def write(self, checked: CheckedTables, budget: Budget) -> Contents:
        earlier, pivot = self._earlier, Pivot(checked)
        if earlier:
            earlier.warn_of_a_finer_grid(checked)
            earlier.require_kept(pivot)
        writer = BlockWriter(self._transaction.draft, pivot, self._folder, earlier)
        with progress("Sorting and writing") as report:
            _write(checked, pivot, writer, budget, self._folder, report)
            attrs, spared = (earlier.dataset.attrs, earlier.other_names) if earlier else ({}, ())
            commit(self._transaction, writer.finish(), attrs, spared)
        return Contents(pivot.n_units, checked.calendar, writer.fillings())


@contextmanager
def destination(
    store: PathLike, options: Options, *, append: bool, overwrite: bool
) -> Iterator[Destination]:
    """No other writer can change the store during the block."""
    mode: Mode = "append" if append else "overwrite" if overwrite else "create"
    with (
        writing(Location.of(store), mode) as transaction,
        tempfile.TemporaryDirectory(dir=transaction.scratch, ignore_cleanup_errors=True) as folder,
    ):
        earlier = StoredTable(transaction.before, options) if append else None
        yield Destination(
            earlier.options if earlier else options, earlier, transaction, Path(folder)
        )


def _write(
    checked: CheckedTables,
    pivot: Pivot,
    writer: BlockWriter,
    budget: Budget,
    folder: Path,
    report: Report,
) -> None:
    n_passed = 0  # each row passes twice: into the sort, and out of it

    def counting(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        nonlocal n_passed
        for batch in batches:
            n_passed += len(batch)
            report(n_passed, 2 * checked.n_rows)
            yield batch

    ordered = sort_on_disk(
        counting(checked.rows()), checked.schema, checked.id_fields, budget, folder
    )
    n_periods = len(checked.calendar)
    n_units = budget.block_units(n_periods, checked.values_a_period)
    most_rows = n_periods * checked.most_rows_a_period
    has_text_ids = lookalikes.can_differ_in_spelling(column.type for column in checked.ids)
    fingerprints = Spool(folder / "ids")
    with closing(ordered), ThreadPoolExecutor(1) as background:
        written = background.submit(lambda: None)
        for rows in whole_units(counting(ordered), checked.id_fields, n_units, most_rows):
            block = pivot.block(rows)
            if has_text_ids:
                fingerprints.append(lookalikes.fingerprints(block))
            written.result()
            written = background.submit(writer.add, block)
        written.result()
    if n_passed != 2 * checked.n_rows:
        raise OSError(f"the sort returned {n_passed - checked.n_rows:,} of {checked.n_rows:,} rows")
    if has_text_ids:
        lookalikes.warn_of_lookalikes(
            sort_on_disk(fingerprints, lookalikes.SCHEMA, lookalikes.SORT_FIELDS, budget, folder)
        )
