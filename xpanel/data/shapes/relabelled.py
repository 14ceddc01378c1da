"""Labelled columns as the user wants them: by their labels, or by their codes alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from xpanel.data.formats.table import Batch, Facts, Table, folded_name
from xpanel.data.long.options import Options
from xpanel.data.long.value_labels import as_labels
from xpanel.data.shapes.view import View


class Relabelled(View):
    def __init__(self, source: Table, names: Sequence[str], options: Options) -> None:
        """`names` are what the options call each column: in a wide table, by its stub."""
        super().__init__(source, source.header, range(len(source.header)))
        labelled = {i: folded_name(name) for i, name in enumerate(names) if source.facts(i).labels}
        self._by_label, self._by_code = (
            {index for index, name in labelled.items() if name in map(folded_name, chosen)}
            for chosen in (options.by_label, options.by_code)
        )
        self.relabelled = frozenset(labelled[index] for index in self._by_label | self._by_code)

    def facts(self, index: int) -> Facts:
        facts = self._source.facts(index)
        return replace(facts, labels={}) if index in self._by_label | self._by_code else facts

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        labels = {index: self._source.facts(index).labels for index in self._by_label}
        for batch in self._source.batches(wanted):
            columns = [
                as_labels(cells, labels[index]) if index in labels else cells
                for index, cells in zip(wanted, batch.columns, strict=True)
            ]
            yield replace(batch, columns=columns)
