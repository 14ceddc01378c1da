"""What the columns share that say which unit and period a row is for."""

from collections.abc import Mapping

import pyarrow as pa
import pyarrow.compute as pc

from xpanel.arrays import AnyArray
from xpanel.data.formats.table import Facts, Table
from xpanel.data.long.cells import NO_TEXT, as_text, without
from xpanel.data.long.value_labels import Coding
from xpanel.errors import DataError, counted

NO_KEY = (".", "..", "#N/A")


def key_cells(cells: pa.Array, table: Table) -> pa.Array:
    """Cells of one plain type, with null for every one that names nothing."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_floating(cells.type):
        return pc.if_else(pc.is_nan(cells), None, cells).cast(pa.float64())
    if not (pa.types.is_struct(cells.type) or cells.type in (pa.string(), pa.large_string())):
        return cells
    text = as_text(cells)
    if not table.is_typed:
        return without(text, NO_KEY)
    is_blank = pc.or_(pc.equal(pc.binary_length(text), 0), pc.utf8_is_space(text))
    return pc.if_else(is_blank, NO_TEXT, text) if is_blank.true_count else text


class Key:
    def __init__(self, name: str, facts: Mapping[Table, Facts]) -> None:
        self.name, self._coding = name, Coding(facts)
        self._n_absent = 0
        self._absent_in = ""

    def look_at(self, cells: pa.Array, rows: AnyArray, table: Table) -> pa.Array:
        """Returns the cells as they are best kept for `convert`."""
        if cells.null_count and not self._n_absent:
            first = pc.indices_nonzero(cells.is_null())[:3].to_pylist()
            self._absent_in = table.place(*(rows[index] for index in first))
        self._n_absent += cells.null_count
        self._coding.look_at(cells, table)
        return cells

    def refuse_absent(self) -> None:
        if self._n_absent:
            raise DataError(
                f"{self.name!r} is missing in {counted(self._n_absent, 'row')}, for example in "
                f"{self._absent_in}. Fill it in, or drop those rows if they are totals, notes or "
                "units of measure."
            )
