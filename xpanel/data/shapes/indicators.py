"""A table with a row for each indicator, seen as one with a column for each."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xpanel.data.formats.table import Batch, Facts, Table, folded_name, tidy_name
from xpanel.data.long.cells import as_text, is_empty, tidied
from xpanel.data.long.names import locate, require_columns
from xpanel.data.long.options import Options
from xpanel.data.long.value_labels import as_labels
from xpanel.data.shapes.eurostat import Flags
from xpanel.data.shapes.side_columns import SideColumns
from xpanel.data.shapes.view import TakenRows, View
from xpanel.data.shapes.wide import Melted
from xpanel.errors import DataError, listed

MAX_INDICATORS = 10_000
_VALUE_NAMES = ("value", "values", "obs_value", "obsvalue")


class ByIndicator(View):
    """Each batch holds one indicator. Making one reads the table, to learn which there are."""

    def __init__(self, source: Table, options: Options) -> None:
        self._source, self._options = source, options
        found = locate([*options.indicator, *options.keys], source)
        self._at = [found[name] for name in options.indicator]
        self._labels = [source.facts(index).labels for index in self._at]
        self._keys = [found[key] for key in options.keys]
        rest = [i for i, name in enumerate(source.header) if name and i not in found.values()]
        values = self._value_columns(rest)
        side = self._look_at([index for index in rest if index not in values])
        asked = set(locate([*(options.columns or ()), *options.text], source).values())
        if options.columns is None and (lost := sorted(side.varying - asked)):
            source.warn_once(
                f"{listed(repr(source.header[index]) for index in lost)}{source.within} left out, "
                "since the indicators of one unit and period differ in it."
            )
        self._described = side.described
        self._warn_of_lookalikes()
        passed = [*self._keys, *sorted(side.shared | (asked & set(side.positions)))]
        pairs = [(name, value) for name in side.described for value in values]
        self._variables = dict(enumerate(pairs, len(passed)))
        names = [n if len(values) == 1 else f"{source.header[value]}_{n}" for n, value in pairs]
        header = [*(source.header[index] for index in passed), *names]
        super().__init__(source, header, [*passed, *[None] * len(names)])

    def _warn_of_lookalikes(self) -> None:
        first: dict[str, str] = {}
        for name in self._described:
            folded = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
            if (other := first.setdefault(folded, name)) != name:
                self._source.warn_once(
                    f"The indicators {other!r} and {name!r}{self._source.within} are taken as two "
                    "variables. If they are one, spell them alike.",
                    topic="indicators",
                )

    def _value_columns(self, rest: Sequence[int]) -> list[int]:
        source, name = self._source, self._options.value
        if isinstance(source, Melted):
            return list(source.value_columns)
        if name:
            require_columns([name], [source])
            return [locate([name], source)[name]]
        usual = [index for index in rest if folded_name(source.header[index]) in _VALUE_NAMES]
        if len(usual or rest) != 1:
            raise DataError(
                f"Say which column{source.within} holds the indicators' values with value= "
                f"(--value). Choose from: {listed(repr(source.header[index]) for index in rest)}."
            )
        return list(usual or rest)

    def _look_at(self, others: list[int]) -> SideColumns:
        source, n_ids = self._source, len(self._options.ids)
        # A wide table need not be read once for each period.
        keys = self._keys[:n_ids] if isinstance(source, Melted) else self._keys
        wanted, side = [*self._at, *keys, *others], SideColumns(others, n_ids)
        for batch in (
            source.unmelted(wanted) if isinstance(source, Melted) else source.batches(wanted)
        ):
            texts = [tidied(as_text(cells)) for cells in batch.columns[len(self._at) :]]
            side.look_at(self._names(batch, texts[0]), texts[: len(keys)], texts[len(keys) :])
            if len(side.described) > MAX_INDICATORS:
                raise DataError(
                    f"{listed(map(repr, self._options.indicator))} has over {MAX_INDICATORS:,} "
                    "different values. Check that indicator= is the column of variables' names."
                )
        side.settle()
        return side

    def _names(self, batch: Batch, ids: pa.Array) -> pa.Array:
        """Each row's indicator, from the first columns of the batch."""
        parts = map(tidied, map(as_labels, batch.columns, self._labels))
        coded = pc.binary_join_element_wise(*parts, "_").dictionary_encode()
        spelt = pa.array(map(tidy_name, coded.dictionary.to_pylist()), pa.string())
        names = spelt.take(coded.indices)
        if names.null_count:
            row = pc.index(pc.and_not(names.is_null(), is_empty(tidied(ids))), True).as_py()
            if row >= 0:
                raise DataError(
                    f"{listed(map(repr, self._options.indicator))} is missing in "
                    f"{self._source.place(batch.rows[row])}. Fill it in, or drop that row."
                )
        return names

    def facts(self, index: int) -> Facts:
        if index not in self._variables:
            return super().facts(index)
        name, value = self._variables[index]
        texts = self._described[name].items()
        attrs = {self._source.header[at]: text for at, text in texts if text}
        return replace(self._source.facts(value), is_measure=True, is_stacked=True, attrs=attrs)

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        passed = {
            i: at for i, index in enumerate(wanted) if (at := self._sources[index]) is not None
        }
        own: dict[str, dict[int, int]] = {}  # for each indicator, its places and their sources
        for place, index in enumerate(wanted):
            if index in self._variables:
                name, value = self._variables[index]
                own.setdefault(name, {})[place] = value
        values = {value for places in own.values() for value in places.values()}
        needed = list(dict.fromkeys([*self._at, self._keys[0], *passed.values(), *sorted(values)]))
        flags = Flags(self)
        for batch in self._source.batches(needed):
            cells = dict(zip(needed, batch.columns, strict=True))
            cells |= {i: flags.removed(cells[i]) for i in values if cells[i] is not None}
            coded = self._names(batch, cells[self._keys[0]]).dictionary_encode()
            codes = coded.indices.fill_null(-1).to_numpy()
            order = np.argsort(codes, kind="stable")
            bounds = np.searchsorted(codes[order], np.arange(len(coded.dictionary) + 1))
            for code, name in enumerate(coded.dictionary.to_pylist()):
                if name in own or not own:
                    rows, columns = order[bounds[code] : bounds[code + 1]], [None] * len(wanted)
                    for place, at in (passed | own.get(name, {})).items():
                        columns[place] = None if cells[at] is None else cells[at].take(rows)
                    yield Batch(TakenRows(batch.rows, rows), columns, batch.done)
        flags.report()
