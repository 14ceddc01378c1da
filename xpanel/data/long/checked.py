"""Long tables, read to settle what they hold, and then given as typed rows."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xpanel.data.formats.table import Facts, Table
from xpanel.data.long.cells import is_empty, mask_of, tidied
from xpanel.data.long.idle_options import refuse_idle_options
from xpanel.data.long.ids import IdColumn
from xpanel.data.long.keys import key_cells
from xpanel.data.long.names import among, choose_variables, locate
from xpanel.data.long.options import Options
from xpanel.data.long.period_column import PeriodColumn
from xpanel.data.long.variables import Variable, settle
from xpanel.errors import DataError, listed, warn

PERIOD, SLOT = "period", "slot"

Columns = dict[str, pa.Array]


class Shelf(Protocol):
    """A list, in memory or on disk."""

    def append(self, item: Any, /) -> None: ...

    def __iter__(self) -> Iterator[Any]: ...


class _Cells(NamedTuple):
    rows: Any
    columns: Columns
    done: float


class CheckedTables:
    """Making one reads every cell, so a fault in the last row is known before anything is built.

    The fields of its rows are numbered, not named, so that no user's text reaches a query.
    Variables that come one to a row stay so: they share a field, and `SLOT` says whose a value is.
    """

    def __init__(
        self,
        tables: Sequence[Table],
        options: Options,
        report: Callable[[int, int], None] = lambda done, total: None,
        new_shelf: Callable[[], Shelf] = list,
    ) -> None:
        """A shelf keeps the cells of a table that is slow to read, so that it is read only once."""
        self.tables, self.options = tables, options
        names = choose_variables(tables, options)
        text = among(options.text, [*options.keys, *names])
        self._found = {table: locate([*options.keys, *names], table) for table in tables}
        self.ids = [IdColumn(n, self._facts(n), n in text, options.wide) for n in options.ids]
        self._periods = PeriodColumn(options, self._facts(options.time))
        self.variables = [Variable(n, self._facts(n), options, n in text) for n in names]
        self._keys: list[IdColumn | PeriodColumn] = [*self.ids, self._periods]
        self.stacked = [variable for variable in self.variables if variable.is_stacked]
        self._slots = {variable.name: slot for slot, variable in enumerate(self.stacked)}
        self._shelves = {table: new_shelf() for table in tables if table.is_slow}
        self.rows_in = dict.fromkeys(tables, 0)
        self.n_rows = 0  # that `rows` gives
        self._look_at_every_cell(report)
        self._settle()
        self._lay_out_fields()

    def _facts(self, name: str) -> dict[Table, Facts]:
        return {table: table.facts(at[name]) for table, at in self._found.items() if name in at}

    def _look_at_every_cell(self, report: Callable[[int, int], None]) -> None:
        by_name: dict[str, Any] = {each.name: each for each in (*self._keys, *self.variables)}
        for number, table in enumerate(self.tables):
            for rows, columns, done in self._read(table):
                self.rows_in[table] += len(rows)
                self.n_rows += len(rows) * max(1, len(self._slots.keys() & columns))
                kept = {n: by_name[n].look_at(cells, rows, table) for n, cells in columns.items()}
                if table in self._shelves:
                    self._shelves[table].append(kept)
                report(int(1000 * (number + done) / len(self.tables)), 1000)

    def _settle(self) -> None:
        empty = [table for table, n_rows in self.rows_in.items() if not n_rows]
        if all(table.is_settled for table, n_rows in self.rows_in.items() if n_rows):
            raise DataError(
                f"{listed((table.name or 'The table' for table in empty), 3)} has no rows. Check "
                "the file, or the selection made from it."
            )
        if whole := [table.name for table in empty if not table.origin.is_a_part]:
            warn(f"{listed(whole, 3)} has no rows. Check that none are lost.")
        for key in self._keys:
            key.refuse_absent()
        for column in self.ids:
            column.settle()
        self.calendar = self._periods.settle([p for table in self.tables for p in table.periods])
        settle(self.variables)
        refuse_idle_options(self.tables, self.options, self._periods, self.variables)
        for variable in self.variables:
            for table in variable.read_too_soon():
                self._shelves.pop(table, None)

    def _lay_out_fields(self) -> None:
        self.id_fields = [f"id{index}" for index in range(len(self.ids))]
        types = {field: c.type for field, c in zip(self.id_fields, self.ids, strict=True)}
        types |= {PERIOD: pa.int16()} | ({SLOT: pa.int32()} if self.stacked else {})
        shared: dict[pa.DataType, str] = {}
        self.fields: dict[str, str] = {}  # of each variable
        for index, variable in enumerate(self.variables):
            field = f"value{index}"
            field = shared.setdefault(variable.type, field) if variable.is_stacked else field
            self.fields[variable.name], types[field] = field, variable.type
        self.schema = pa.schema(types)

    @property
    def most_rows_a_period(self) -> int:
        """Of one unit: more must be repeats. A store may add as many as the files have."""
        return 2 * len(self.stacked) + len(self.tables) if self.stacked else 1

    @property
    def values_a_period(self) -> int:
        """About how many a unit's rows hold."""
        return len(self.schema) * max(1, len(self.stacked))

    def rows(self) -> Iterator[pa.RecordBatch]:
        """Every row's ids, place on the calendar and values, in the order of the tables."""
        n_rows, by_name = 0, {variable.name: variable for variable in self.variables}
        for table in self.tables:
            shelf = self._shelves.pop(table, None)
            for columns in (c.columns for c in self._read(table)) if shelf is None else shelf:
                try:
                    keys = [key.convert(columns.pop(key.name), table) for key in self._keys]
                    values = {n: by_name[n].convert(cells, table) for n, cells in columns.items()}
                except (KeyError, pa.ArrowInvalid) as error:
                    raise _changed([table]) from error
                for batch in self._batches(keys, values, table):
                    n_rows += len(batch)
                    yield batch
            if table.origin.has_changed():
                raise _changed([table])
        if n_rows != self.n_rows:
            raise _changed(self.tables)

    def _batches(
        self, keys: list[pa.Array], values: Columns, table: Table
    ) -> Iterator[pa.RecordBatch]:
        n_rows, stacked = len(keys[0]), [name for name in values if name in self._slots]
        common = dict(zip([*self.id_fields, PERIOD], keys, strict=True))
        common |= {self.fields[n]: cells for n, cells in values.items() if n not in self._slots}
        for own in (self._stacked(n, values[n], table) for n in stacked) if stacked else [{}]:
            arrays = common | own
            yield pa.record_batch(
                [arrays.get(f.name) or pa.nulls(n_rows, f.type) for f in self.schema], self.schema
            )

    def _stacked(self, name: str, cells: pa.Array, table: Table) -> Columns:
        slots = pa.repeat(pa.scalar(self._slots[name], pa.int32()), len(cells))
        if table.is_settled:  # a gap in a store is free for a file to fill
            slots = pc.if_else(is_empty(cells), None, slots)
        return {SLOT: slots, self.fields[name]: cells}

    def _read(self, table: Table) -> Iterator[_Cells]:
        keys, found = self.options.keys, self._found[table]
        for batch in table.batches(list(found.values())):
            columns = {
                name: cells if table.is_typed else tidied(cells)
                for name, cells in zip(found, batch.columns, strict=True)
                if cells is not None
            }
            columns |= {key: key_cells(columns[key], table) for key in keys}
            rows = batch.rows
            # The period of a blank row may have come from a heading or from the file's name.
            own = [key for key in keys if not table.facts(found[key]).is_made]
            if own and all(columns[key].null_count for key in own):
                stored = (
                    cells for n, cells in columns.items() if not table.facts(found[n]).is_made
                )
                is_filled = ~mask_of(reduce(pc.and_, map(is_empty, stored)))
                rows = [rows[index] for index in np.flatnonzero(is_filled)]
                columns = {name: array.filter(is_filled) for name, array in columns.items()}
            if len(rows):
                yield _Cells(rows, columns, batch.done)


def _changed(tables: Sequence[Table]) -> DataError:
    names = listed((table.name for table in tables), 3)
    return DataError(f"{names} changed while it was being read. Try again when it is complete.")
