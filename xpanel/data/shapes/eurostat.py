"""Eurostat's downloads: several keys packed into one column, and flags after the numbers."""

from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from xpanel.data.formats.table import Batch, Table, is_packed, unpacked
from xpanel.data.long.cells import as_text
from xpanel.data.shapes.view import View
from xpanel.errors import DataError, counted, listed

# A table that is not plainly Eurostat's may have 5 k or 5 m for an amount, so those stay text.
_FLAGS, _SURE_FLAGS = "[bcdefnprsuz]{1,4}", "(?:[a-z]{1,4}(?:@[A-Z]+)?|@[A-Z]+)"


class Unpacked(View):
    def __init__(self, source: Table) -> None:
        self._at = at = next(i for i, name in enumerate(source.header) if is_packed(name))
        self._names = unpacked(source.header[at])
        others = [index for index in range(len(source.header)) if index != at]
        header = [*self._names, *(source.header[index] for index in others)]
        super().__init__(source, header, [*[None] * len(self._names), *others])
        self.usual_decimal = "."

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        for batch in self._source.batches([self._at, *self._passed_on(wanted)]):
            packed, rest = as_text(batch.columns[0]), iter(batch.columns[1:])
            packed = pc.if_else(pc.equal(packed, ""), None, packed)
            parts = pc.split_pattern(packed, ",")
            misfit = pc.index(pc.not_equal(pc.list_value_length(parts), len(self._names)), True)
            if (row := misfit.as_py()) >= 0:
                raise DataError(
                    f"The header packs {counted(len(self._names), 'column')} into one, but "
                    f"{self.place(batch.rows[row])} has {packed[row].as_py()!r}. Correct it."
                )
            columns = [
                pc.list_element(parts, index) if index < len(self._names) else next(rest)
                for index in wanted
            ]
            yield Batch(batch.rows, columns, batch.done)


class Flags:
    """Takes the p off 12.3 p, and says so in the end."""

    def __init__(self, table: Table) -> None:
        self._table = table
        flags = _SURE_FLAGS if any(map(is_packed, table.origin.header)) else _FLAGS
        self._pattern = rf"^\s*(?P<value>:|-?[\d.,]*\d(?:[eE][-+]?\d+)?) +(?P<flag>{flags})\s*$"
        self._seen: set[str] = set()
        self._count, self._example = 0, ""

    def removed(self, cells: pa.Array) -> pa.Array:
        if pa.types.is_struct(cells.type):
            parts = [self.removed(part) for part in cells.flatten()]
            return pa.StructArray.from_arrays(parts, fields=list(cells.type))
        if cells.type != pa.string() or not pc.match_substring(cells, " ").true_count:
            return cells
        found = pc.extract_regex(cells, self._pattern)
        if found.null_count == len(found):
            return cells
        values, flags = found.flatten()
        self._seen.update(flags.drop_null().unique().to_pylist())
        self._count += len(found) - found.null_count
        self._example = self._example or cells.filter(found.is_valid())[0].as_py().strip()
        return pc.coalesce(values, cells)

    def report(self) -> None:
        if self._count:
            self._table.origin.warn_once(
                f"The flags {listed(sorted(self._seen))} are left out of "
                f"{counted(self._count, 'cell')}{self._table.within}, such as {self._example!r}. "
                "The values are kept."
            )
