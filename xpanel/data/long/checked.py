"""Two reads of long tables: one to settle what they hold, and one to give typed rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xpanel.data.formats.table import Table
from xpanel.data.long.cells import mask_of, trimmed, without
from xpanel.data.long.keys import IdColumn, PeriodColumn, key_cells
from xpanel.data.long.names import among, choose_variables, locate
from xpanel.data.long.options import Options
from xpanel.data.long.variables import Variable, settle
from xpanel.errors import DataError, listed

PERIOD = "period"


@dataclass(frozen=True)
class _Cells:
    table: Table
    rows: Any
    columns: dict[str, pa.Array]
    done: float  # the share of all tables that has been read


class CheckedTables:
    """Making one reads every cell, so a fault in the last row is known before anything is built.

    The fields of its rows are numbered, not named, so that no user's text reaches a query.
    """

    def __init__(
        self,
        tables: Sequence[Table],
        options: Options,
        report: Callable[[int, int], None] = lambda done, total: None,
    ) -> None:
        self.tables, self.options = tables, options
        names = choose_variables(tables, options)
        text = among(options.text, [*options.keys, *names])
        self.ids = [IdColumn(name, name in text) for name in options.ids]
        self.variables = [Variable(name, options, name in text) for name in names]
        self._periods = PeriodColumn(options)
        self.rows_in = dict.fromkeys(tables, 0)
        keys: list[IdColumn | PeriodColumn] = [*self.ids, self._periods]
        self._keys = keys
        columns: list[IdColumn | PeriodColumn | Variable] = [*keys, *self.variables]
        for cells in self._read():
            self.rows_in[cells.table] += len(cells.rows)
            for column in columns:
                if column.name in cells.columns:
                    column.look_at(cells.columns[column.name], cells.rows, cells.table)
            report(int(1000 * cells.done), 1000)
        if empty := [table.name or "The table" for table, n in self.rows_in.items() if not n]:
            raise DataError(
                f"{listed(empty, 3)} has no rows. Check the file, or the selection made from it."
            )
        for key in keys:
            key.refuse_absent()
        self.calendar = self._periods.settle([p for table in tables for p in table.periods])
        settle(self.variables)
        self.id_fields = [f"id{index}" for index in range(len(self.ids))]
        self.value_fields = [f"value{index}" for index in range(len(names))]
        types = [*(c.type for c in self.ids), pa.int16(), *(v.type for v in self.variables)]
        self.schema = pa.schema(
            zip([*self.id_fields, PERIOD, *self.value_fields], types, strict=True)
        )

    @property
    def n_rows(self) -> int:
        return sum(self.rows_in.values())

    def rows(self) -> Iterator[pa.RecordBatch]:
        """Every row's ids, place on the calendar and values, in the order of the tables."""
        n_rows = 0
        for cells in self._read():
            n_rows += len(cells.rows)
            try:
                arrays = self._converted(cells)
            except (KeyError, pa.ArrowInvalid) as error:
                raise _changed([cells.table]) from error
            yield pa.record_batch(arrays, schema=self.schema)
        if n_rows != self.n_rows:
            raise _changed(self.tables)

    def _converted(self, cells: _Cells) -> list[pa.Array]:
        keys = [key.convert(cells.columns[key.name]) for key in self._keys]
        return keys + [
            variable.convert(cells.columns[variable.name], cells.table)
            if variable.name in cells.columns
            else pa.nulls(len(cells.rows), variable.type)
            for variable in self.variables
        ]

    def _read(self) -> Iterator[_Cells]:
        keys = self.options.keys
        for number, table in enumerate(self.tables):
            found = locate([*keys, *(variable.name for variable in self.variables)], table)
            for batch in table.batches(list(found.values())):
                arrays = batch.columns if table.is_typed else map(_tidy, batch.columns)
                columns = dict(zip(found, arrays, strict=True))
                columns |= {key: key_cells(columns[key], table) for key in keys}
                rows = batch.rows
                if all(columns[key].null_count for key in keys):
                    is_filled = ~mask_of(reduce(pc.and_, map(_is_empty, columns.values())))
                    rows = [rows[index] for index in np.flatnonzero(is_filled)]
                    columns = {name: array.filter(is_filled) for name, array in columns.items()}
                if len(rows):
                    yield _Cells(table, rows, columns, (number + batch.done) / len(self.tables))


def _tidy(cells: pa.Array) -> pa.Array:
    if pa.types.is_struct(cells.type):
        return pa.StructArray.from_arrays(
            list(map(_tidy, cells.flatten())), fields=list(cells.type)
        )
    return without(trimmed(cells), [""]) if cells.type == pa.string() else cells


def _is_empty(cells: pa.Array) -> pa.Array:
    if pa.types.is_struct(cells.type):
        return reduce(pc.and_, map(_is_empty, cells.flatten()))
    return (without(cells, [""]) if cells.type == pa.string() else cells).is_null(nan_is_null=True)


def _changed(tables: Sequence[Table]) -> DataError:
    names = listed((table.name for table in tables), 3)
    return DataError(f"{names} changed while it was being read. Try again when it is complete.")
