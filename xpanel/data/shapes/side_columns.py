"""The columns that a table of indicators has beside its keys and its values."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

_REMEMBERED_ROWS = 100_000


class SideColumns:
    """Each describes the indicator, as its full name does; or is `shared` by the indicators of a
    unit and period, as a country's name is; or is `varying`, as a footnote is.

    Rows are compared within their batch and with the first ones. The pivot catches the rest.
    """

    def __init__(self, positions: Sequence[int], n_ids: int) -> None:
        self.positions, self._n_ids = positions, n_ids
        self.described: dict[str, dict[int, str]] = {}  # for each indicator that occurs
        self._describing, self.shared = set(positions), set(positions)
        self._first: pa.Table | None = None
        self._has_several_units = False

    @property
    def varying(self) -> set[int]:
        return set(self.positions) - self._describing - self.shared

    def look_at(self, names: pa.Array, keys: Sequence[pa.Array], cells: Sequence[pa.Array]) -> None:
        for name in names.unique().drop_null().to_pylist():
            self.described.setdefault(name, {})
        key_fields = [f"key{index}" for index in range(len(keys))]
        rows = pa.table(
            [names, *keys, *(column.fill_null("") for column in cells)],
            ["name", *key_fields, *map(str, self.positions)],
        ).drop_null()
        if not (self.positions and len(rows)):
            return
        self._describing = {index for index in self._describing if self._describes(rows, index)}
        if self._first is None:
            self._first = rows[:_REMEMBERED_ROWS]
        else:
            rows = pa.concat_tables([self._first, rows])
        self._has_several_units = self._has_several_units or any(
            len(rows[field].unique()) > 1 for field in key_fields[: self._n_ids]
        )
        if self.shared:
            counts = [(str(index), "count_distinct") for index in self.shared]
            groups = rows.group_by(key_fields, use_threads=False).aggregate(counts)
            self.shared = {
                index
                for index in self.shared
                if pc.max(groups[f"{index}_count_distinct"]).as_py() < 2
            }

    def _describes(self, rows: pa.Table, index: int) -> bool:
        pairs = rows.group_by(["name", str(index)], use_threads=False).aggregate([])
        return len(pairs) <= len(self.described) and all(
            self.described[pair["name"]].setdefault(index, pair[str(index)]) == pair[str(index)]
            for pair in pairs.to_pylist()
        )

    def settle(self) -> None:
        """A column with one value throughout describes the indicators, unless there is one unit."""
        if len(self.described) > 1 and not self._has_several_units:
            self._describing -= self.shared
        self.shared -= self._describing
        for name, texts in self.described.items():
            self.described[name] = {i: texts[i] for i in sorted(self._describing) if i in texts}
