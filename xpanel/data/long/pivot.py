"""From rows that are sorted by unit to arrays of units by periods."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from xpanel.arrays import AnyArray, Ints, Mask
from xpanel.data.calendar import NAMED_STEPS
from xpanel.data.gaps import Spacing
from xpanel.data.long.cells import as_text, mask_of
from xpanel.data.long.checked import PERIOD, SLOT, CheckedTables
from xpanel.data.long.names import free_name
from xpanel.data.long.variables import DATES, TEXT
from xpanel.data.panel import TIME, UNIT
from xpanel.errors import DataError, counted, listed


@dataclass(frozen=True)
class CodedText:
    labels: AnyArray  # the first is "", for missing
    codes: AnyArray  # (unit, time)
    attrs: dict[str, Any]

    @property
    def varies(self) -> bool:
        """Whether any unit has two different values."""
        highest = self.codes.max(axis=1, keepdims=True)
        return bool(((self.codes != highest) & (self.codes != 0)).any())

    def variable(self, by_period: bool) -> xr.Variable:
        if by_period:
            return xr.Variable((UNIT, TIME), self.labels[self.codes], self.attrs)
        return xr.Variable(UNIT, self.labels[self.codes.max(axis=1)], self.attrs)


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
        self._checked, self.n_units, self._n_rows = checked, 0, 0
        options, variables = checked.options, [variable.name for variable in checked.variables]
        columns = [*options.keys, *variables]
        self.names = [free_name(name, columns) for name in variables]
        several = options.ids if len(options.ids) > 1 else []
        self.id_names = [free_name(name, columns) for name in several]
        attrs = {"long_name": options.time} | ({"freq": options.freq} if options.freq else {})
        self.time = xr.Variable(TIME, checked.calendar.periods, attrs)
        self._id_attrs = [column.attrs for column in checked.ids]
        self._spacing = Spacing(checked.calendar)

    def block(self, rows: pa.Table) -> Block:
        """Lay out the next rows, which hold whole units."""
        checked = self._checked
        starts = unit_starts(rows, checked.id_fields)
        ids = rows.select(checked.id_fields).filter(starts)
        shape = (len(ids), len(checked.calendar))
        cells = (np.cumsum(starts) - 1) * shape[1] + rows[PERIOD].to_numpy()
        has_row = _spread(np.True_, cells, shape, False)
        if not checked.stacked and np.count_nonzero(has_row) < len(rows):
            raise self._repeats(ids, cells)
        self._check_spacing(has_row, len(rows))
        values, texts = {}, {}
        columns = self._columns(rows, cells, ids)
        for name, variable, (column, at) in zip(
            self.names, checked.variables, columns, strict=True
        ):
            if variable.type == TEXT:
                coded = column.cast(pa.large_string()).combine_chunks().dictionary_encode()
                labels = np.array(["", *coded.dictionary.to_pylist()], dtype=object)
                long = coded.indices.fill_null(-1).to_numpy() + 1
                wide = _spread(long, at, shape, 0)
                texts[name] = CodedText(labels, wide, variable.attrs)
            else:
                missing = np.datetime64("NaT", "us") if column.type == DATES else np.nan
                wide = _spread(long := column.to_numpy(), at, shape, missing)
                values[name] = xr.Variable((UNIT, TIME), wide, variable.attrs)
            if checked.stacked and not variable.is_stacked:
                self._require_one_value(variable.name, ids, at[wide.reshape(-1)[at] != long])
        coords = self._coords(ids)
        self.n_units += len(ids)
        return Block(ids, has_row, coords, values, texts)

    def _check_spacing(self, has_row: Mask, n_rows: int) -> None:
        self._n_rows += n_rows
        if self._checked.options.freq is None:
            self._spacing.add(has_row)
            if self._n_rows == self._checked.n_rows:
                self._spacing.check(self._checked.options.time)

    def _columns(
        self, rows: pa.Table, cells: Ints, ids: pa.Table
    ) -> Iterator[tuple[pa.ChunkedArray, Ints]]:
        """Each variable's values, and the cells that they are for."""
        checked = self._checked
        if not checked.stacked:
            yield from ((rows[field], cells) for field in checked.fields.values())
            return
        rows, slots = rows.combine_chunks(), rows[SLOT].fill_null(-1).to_numpy()
        order = np.argsort(slots, kind="stable")
        by_slot = iter(
            np.split(order, np.searchsorted(slots[order], range(len(checked.stacked))))[1:]
        )
        for variable in checked.variables:
            column = rows[checked.fields[variable.name]]
            if variable.is_stacked:
                own = next(by_slot)
                if np.bincount(cells[own], minlength=1).max() > 1:
                    raise self._repeats(ids, cells[own], variable.name)
            else:
                own = np.flatnonzero(~mask_of(column.is_null(nan_is_null=True)))
            yield column.take(own), cells[own]

    def _example(self, ids: pa.Table, cell: int) -> str:
        unit, period = divmod(cell, len(self._checked.calendar))
        parts = [as_text(column[unit : unit + 1].combine_chunks())[0] for column in ids.columns]
        return f"({listed([*parts, self._checked.calendar.name(period)])})"

    def _require_one_value(self, name: str, ids: pa.Table, disputed: Ints) -> None:
        if len(disputed):
            raise DataError(
                f"The rows of ({listed(self._checked.options.keys)}) = "
                f"{self._example(ids, int(disputed[0]))} differ in {name!r}. Add it to indicator= "
                "(--indicator), or choose the other variables with columns= (--columns)."
            )

    def _repeats(self, ids: pa.Table, cells: Ints, indicator: str = "") -> DataError:
        checked, options = self._checked, self._checked.options
        distinct, counts = np.unique(cells, return_counts=True)
        examples = [self._example(ids, cell) for cell in distinct[counts > 1][:3].tolist()]
        rows = counted(len(cells) - len(distinct), "row")
        if len(cells) < checked.n_rows:
            rows = f"at least {rows}"
        if checked.tables[0].name:
            rows += f" of {listed((table.name for table in checked.tables), 3)}"
        gathered = options.freq in list(NAMED_STEPS) and self.time.dtype.kind == "M"
        return DataError(
            f"The same unit and period occur twice{f' for {indicator!r}' if indicator else ''} in "
            f"{rows}, for example ({listed(options.keys)}) = {listed(examples)}. "
            + (
                f"With freq={options.freq!r}, two dates may fall in one period. "
                if gathered
                else ""
            )
            + "Drop or aggregate the repeats, or name more columns: in unit= if one does not "
            "identify a unit, or in indicator= if each row holds another variable."
        )

    def _coords(self, ids: pa.Table) -> dict[str, xr.Variable]:
        parts = [
            xr.Variable(UNIT, cells.to_numpy(), attrs)
            for cells, attrs in zip(ids.columns, self._id_attrs, strict=True)
        ]
        if not self.id_names:
            parts[0].attrs["long_name"] = self._checked.options.ids[0]
            return {UNIT: parts[0]}
        coords = dict(zip(self.id_names, parts, strict=True))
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
    batches: Iterable[pa.RecordBatch], id_fields: Sequence[str], n_units: int, most_rows: int
) -> Iterator[pa.Table]:
    """Sorted rows, cut anew so that each piece but the last has exactly `n_units` units.

    A unit can have `most_rows` rows without any being a repeat.
    """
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
        if sum(map(len, held)) > n_held * most_rows:
            break  # rows repeat, which the pivot refuses; holding them all might exhaust memory
    if held:
        yield pa.Table.from_batches(held)
