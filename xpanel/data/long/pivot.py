"""From rows that are sorted by unit to arrays of units by periods."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from xpanel.arrays import AnyArray, Ints, Mask
from xpanel.data.long.cells import mask_of
from xpanel.data.long.checked import PERIOD, CheckedTables
from xpanel.data.long.names import free_name
from xpanel.data.long.variables import DATES, TEXT
from xpanel.data.panel import TIME, UNIT
from xpanel.errors import DataError, counted, listed


@dataclass(frozen=True)
class CodedText:
    labels: AnyArray  # the first is "", for missing
    codes: AnyArray  # (unit, time)

    @property
    def varies(self) -> bool:
        """Whether any unit has two different values."""
        highest = self.codes.max(axis=1, keepdims=True)
        return bool(((self.codes != highest) & (self.codes != 0)).any())

    def variable(self, by_period: bool) -> xr.Variable:
        if by_period:
            return xr.Variable((UNIT, TIME), self.labels[self.codes])
        return xr.Variable(UNIT, self.labels[self.codes.max(axis=1)])


@dataclass(frozen=True)
class Block:
    """Consecutive units. Text stays coded, since its dimensions depend on all blocks."""

    ids: pa.Table
    has_row: Mask  # (unit, time)
    coords: dict[str, xr.Variable]
    values: dict[str, xr.Variable]
    texts: dict[str, CodedText]


class Pivot:
    def __init__(self, checked: CheckedTables) -> None:
        self._checked, self.n_units = checked, 0
        options, variables = checked.options, [variable.name for variable in checked.variables]
        columns = [*options.keys, *variables]
        self.names = [free_name(name, columns) for name in variables]
        several = options.ids if len(options.ids) > 1 else []
        self.id_names = [free_name(name, columns) for name in several]
        attrs = {"long_name": options.time} | ({"freq": options.freq} if options.freq else {})
        self.time = xr.Variable(TIME, checked.calendar.periods, attrs)

    def block(self, rows: pa.Table) -> Block:
        """Lay out the next rows, which hold whole units."""
        checked = self._checked
        starts = unit_starts(rows, checked.id_fields)
        ids = rows.select(checked.id_fields).filter(starts)
        shape = (len(ids), len(checked.calendar))
        cells = (np.cumsum(starts) - 1) * shape[1] + rows[PERIOD].to_numpy()
        has_row = _spread(np.True_, cells, shape, False)
        if np.count_nonzero(has_row) < len(rows):
            raise self._repeats(ids, cells)
        values, texts = {}, {}
        for name, field in zip(self.names, checked.value_fields, strict=True):
            column = rows[field]
            if checked.schema.field(field).type == TEXT:
                coded = column.cast(pa.large_string()).combine_chunks().dictionary_encode()
                labels = np.array(["", *coded.dictionary.to_pylist()], dtype=object)
                codes = coded.indices.fill_null(-1).to_numpy() + 1
                texts[name] = CodedText(labels, _spread(codes, cells, shape, 0))
            else:
                missing = np.datetime64("NaT", "us") if column.type == DATES else np.nan
                wide = _spread(column.to_numpy(), cells, shape, missing)
                values[name] = xr.Variable((UNIT, TIME), wide)
        coords = self._coords(ids)
        self.n_units += len(ids)
        return Block(ids, has_row, coords, values, texts)

    def _repeats(self, ids: pa.Table, cells: Ints) -> DataError:
        checked, examples = self._checked, []
        distinct, counts = np.unique(cells, return_counts=True)
        for cell in distinct[counts > 1][:3].tolist():
            unit, period = divmod(cell, len(checked.calendar))
            parts = [column[unit].as_py() for column in ids.columns]
            examples.append(f"({listed([*parts, checked.calendar.name(period)])})")
        rows = counted(len(cells) - len(distinct), "row")
        if len(cells) < checked.n_rows:
            rows = f"at least {rows}"
        if checked.tables[0].name:
            rows += f" of {listed((table.name for table in checked.tables), 3)}"
        return DataError(
            f"The same unit and period occur twice in {rows}, for example "
            f"({listed(checked.options.keys)}) = {listed(examples)}. Drop or aggregate the "
            "repeats, or name more columns in unit= if one does not identify a unit."
        )

    def _coords(self, ids: pa.Table) -> dict[str, xr.Variable]:
        parts = [column.to_numpy() for column in ids.columns]
        if not self.id_names:
            return {UNIT: xr.Variable(UNIT, parts[0], {"long_name": self._checked.options.ids[0]})}
        coords = {n: xr.Variable(UNIT, part) for n, part in zip(self.id_names, parts, strict=True)}
        return coords | {UNIT: xr.Variable(UNIT, _joined(ids), {"id_columns": self.id_names})}


def _joined(ids: pa.Table) -> AnyArray:
    """One id from several, such as DNK/12. Running numbers would not match across panels."""
    texts = (column.cast(pa.string()) for column in ids.columns)
    escaped = (pc.replace_substring_regex(text, r"([/\\])", r"\\\1") for text in texts)
    return pc.binary_join_element_wise(*escaped, "/").to_numpy()


def _spread(values: AnyArray, cells: Ints, shape: tuple[int, int], missing: object) -> AnyArray:
    wide = np.full(shape, missing, dtype=values.dtype)
    wide.reshape(-1)[cells] = values
    return wide


def unit_starts(rows: pa.Table, id_fields: Sequence[str]) -> Mask:
    """Which rows are the first of their unit."""
    starts = np.zeros(len(rows), dtype=bool)
    starts[:1] = True
    if len(rows) > 1:
        for ids in rows.select(id_fields).columns:
            starts[1:] |= mask_of(pc.not_equal(ids[1:], ids[:-1]))
    return starts


def whole_units(
    batches: Iterable[pa.RecordBatch], id_fields: Sequence[str], n_units: int, n_periods: int
) -> Iterator[pa.Table]:
    """Sorted rows, cut anew so that each piece but the last has exactly `n_units` units."""
    held: list[pa.RecordBatch] = []
    n_held = 0  # units that have begun in the rows that are held
    for batch in filter(len, batches):
        last_row = [held[-1][-1:]] if held else []
        starts = unit_starts(pa.Table.from_batches([*last_row, batch]), id_fields)
        firsts, taken = np.flatnonzero(starts[len(last_row) :]), 0
        for cut in firsts[n_units - n_held :: n_units].tolist():
            piece, held = pa.Table.from_batches([*held, batch[taken:cut]]), []
            yield piece
            taken, n_held = cut, n_held - n_units
        held.append(batch[taken:])
        n_held += len(firsts)
        if sum(map(len, held)) > n_held * n_periods:
            break  # rows repeat, which the pivot refuses; holding them all might exhaust memory
    if held:
        yield pa.Table.from_batches(held)
