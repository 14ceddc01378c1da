"""A table with the periods as columns, seen as a long one."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from xpanel.data.formats.table import Batch, Facts, Table, batch_rows, folded_name
from xpanel.data.long import value_labels
from xpanel.data.long.options import Options
from xpanel.data.shapes.eurostat import Flags
from xpanel.data.shapes.headings import Heading
from xpanel.data.shapes.view import View
from xpanel.errors import DataError


class Melted(View):
    """Its columns are the periods, then a variable for each stub, then those without a period."""

    def __init__(self, source: Table, columns: Sequence[Heading], options: Options) -> None:
        self._by_stub: dict[str, dict[str, int]] = defaultdict(dict)
        for index, stub, period in columns:
            if (first := self._by_stub[stub].setdefault(period, index)) != index:
                raise DataError(
                    f"The columns {source.header[first]!r} and {source.header[index]!r}"
                    f"{source.within} are for the same variable and period. Drop one."
                )
        is_renamed = len(self._by_stub) == 1  # R's X1990 has a stub that means nothing
        if options.value and "" not in self._by_stub and not is_renamed:
            raise DataError(
                f"value= names the values under bare periods, but the columns{source.within} have "
                f"names of their own, such as {source.header[columns[0].position]!r}. Leave it out."
            )
        self._periods = list(dict.fromkeys(column.period for column in columns))
        values = [
            options.value if options.value and (is_renamed or not stub) else stub or "value"
            for stub in self._by_stub
        ]
        taken = {column.position for column in columns}
        others = [index for index in range(len(source.header)) if index not in taken]
        made = [options.time, *values]
        for name in (source.header[index] for index in others):
            if folded_name(name) in map(folded_name, made):
                raise DataError(
                    f"The column {name!r}{source.within} has the name that its periods or their "
                    "values would get. Rename it, or choose other names with time= and value=."
                )
        header = [*made, *(source.header[index] for index in others)]
        super().__init__(source, header, [*[None] * len(made), *others])
        self._stubs = dict(enumerate(self._by_stub, 1))
        self.value_columns = list(self._stubs)
        self._labels = {index: source.facts(index).labels for index in taken}
        self._coded_apart = {
            stub: clash
            for stub, at in self._by_stub.items()
            if (
                clash := value_labels.clash(
                    {source.header[i]: self._labels[i] for i in at.values()}
                )
            )
        }

    def facts(self, index: int) -> Facts:
        if (stub := self._stubs.get(index)) is None:
            return super().facts(index) if index else Facts(is_made=True)
        each = [self._source.facts(at) for at in self._by_stub[stub].values()]
        merged = {} if stub in self._coded_apart else value_labels.merged(f.labels for f in each)
        return Facts(merged, min(facts.n_bytes for facts in each), is_measure=not stub)

    def unmelted(self, wanted: Sequence[int]) -> Iterator[Batch]:
        """Columns that have no period, with each row once."""
        return self._source.batches(self._passed_on(wanted))

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        stubs = [self._stubs[index] for index in wanted if index in self._stubs]
        for stub in self._coded_apart.keys() & stubs:
            self.warn_once(
                f"The columns of {stub!r}{self.within} are coded differently: "
                f"{self._coded_apart[stub]}. It is read as text, by its labels."
            )
        needed = [*self._passed_on(wanted), *(i for s in stubs for i in self._by_stub[s].values())]
        size, flags = batch_rows(len(wanted)), Flags(self)
        for batch in self._source.batches(needed):
            cells = dict(zip(needed, batch.columns, strict=True))
            for stub in self._coded_apart.keys() & stubs:
                for index in self._by_stub[stub].values():
                    cells[index] = value_labels.as_labels(cells[index], self._labels[index])
            # A batch of the source may be far too large once each of its cells is a row.
            step = max(1, size // max(len(batch.rows), 1))
            for periods in self._of_one_type(cells, stubs):
                for start in range(0, len(periods), step):
                    yield self._stacked(batch, cells, periods[start : start + step], wanted, flags)
        flags.report()

    def _of_one_type(self, cells: Mapping[int, pa.Array], stubs: Sequence[str]) -> list[list[str]]:
        groups = defaultdict(list)
        for period in self._periods:
            columns = (self._by_stub[stub].get(period) for stub in stubs)
            groups[tuple(None if i is None else cells[i].type for i in columns)].append(period)
        return list(groups.values())

    def _stacked(
        self,
        batch: Batch,
        cells: Mapping[int, pa.Array],
        periods: Sequence[str],
        wanted: Sequence[int],
        flags: Flags,
    ) -> Batch:
        def column(index: int) -> pa.Array | None:
            if index == 0:
                return pa.array(periods).take(np.arange(len(periods)).repeat(len(batch.rows)))
            if (source := self._sources[index]) is not None:
                return pa.concat_arrays([cells[source]] * len(periods))
            at = self._by_stub[self._stubs[index]]
            if periods[0] not in at:
                return None
            return flags.removed(pa.concat_arrays([cells[at[period]] for period in periods]))

        return Batch(_Cells(batch.rows, periods), [column(index) for index in wanted], batch.done)


class _Cells:
    """What the rows are called that were cells of the source."""

    def __init__(self, rows: Any, periods: Sequence[str]) -> None:
        self._rows, self._periods = rows, periods

    def __len__(self) -> int:
        return len(self._rows) * len(self._periods)

    def __getitem__(self, index: int) -> Hashable:
        period, row = divmod(int(index), len(self._rows))
        return f"{self._rows[row]} (period {self._periods[period]})"
