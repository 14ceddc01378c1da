"""A period that is spread over several columns, such as a year and a quarter."""

import re
from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from xpanel.data.formats.table import Batch, Facts, Labels, Table
from xpanel.data.long.cells import tidied, without
from xpanel.data.long.keys import NO_KEY
from xpanel.data.long.names import locate
from xpanel.data.long.options import Options
from xpanel.data.long.value_labels import as_labels
from xpanel.data.periods import MONTHS
from xpanel.data.shapes.view import View

_NAMED = {  # what stands between a year and a part whose column has such a name
    "Q": r"^f?q$|qtr|quart|kvartal|kwartaal|trim",
    "m": r"^mm?$|month|^mon$|mth|monat|mois|^mese?$|maand|m[aå]+ned",
    "W": r"^w$|week|^wk$|woche|semaine|semana|^uge$",
    "H": r"^h$|half|semest|halbjahr",
}
_SPELT = re.compile(r"(?i)([qmhsw])[a-z]* ?(\d\d?)|(\d\d?)(?:st|nd|rd|th)? ?([qmhsw])[a-z]*")
_JOINT = "\x1f"


class JoinedPeriods(View):
    def __init__(self, source: Table, options: Options) -> None:
        self._at = list(locate(options.time_parts, source).values())
        self._joints = [
            next((joint for joint, names in _NAMED.items() if re.search(names, name.lower())), "")
            for name in options.time_parts
        ]
        others = [index for index in range(len(source.header)) if index not in self._at]
        header = [options.time, *(source.header[index] for index in others)]
        super().__init__(source, header, [None, *others])
        self._labels = [_telling(source.facts(index).labels) for index in self._at]

    def facts(self, index: int) -> Facts:
        if index:
            return super().facts(index)
        return Facts(is_made=all(self._source.facts(at).is_made for at in self._at))

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        for batch in self._source.batches([*self._at, *self._passed_on(wanted)]):
            rest = iter(batch.columns[len(self._at) :])
            columns = [next(rest) if index else self._periods(batch) for index in wanted]
            yield Batch(batch.rows, columns, batch.done)

    def _periods(self, batch: Batch) -> pa.Array:
        parts = [
            without(tidied(as_labels(cells, known)), NO_KEY)
            for cells, known in zip(batch.columns, self._labels, strict=False)
        ]
        coded = pc.binary_join_element_wise(*parts, _JOINT).dictionary_encode()
        spelt = [self._spelt(text.split(_JOINT)) for text in coded.dictionary.to_pylist()]
        return pa.array(spelt, pa.string()).take(coded.indices)

    def _spelt(self, cells: Sequence[str]) -> str:
        """As one column would have it. What makes no period is left for the calendar to refuse."""
        parts = [(cell.removesuffix(".0"), j) for cell, j in zip(cells, self._joints, strict=True)]
        # The year first, and a month before its day.
        parts.sort(key=lambda part: not re.search(r"\d{4}", part[0]))
        year, ((part, joint), *day) = parts[0][0], sorted(parts[1:], key=lambda part: not part[1])
        if part.lower() in MONTHS:
            part, joint = str(MONTHS[part.lower()]), "m"
        elif spelt := _SPELT.fullmatch(part):
            part, joint = spelt[2] or spelt[3], (spelt[1] or spelt[4]).upper()
        if day:
            return f"{year}-{part:0>2}-{day[0][0]:0>2}"
        return f"{year}{joint}{part}" if joint else f"{year}:{part:0>2}"


def _telling(known: Labels) -> Labels:
    """The labels that are years or parts of one. Any other leaves its code to speak."""
    return {
        code: label
        for code, label in known.items()
        if label.isdecimal() or label.lower() in MONTHS or _SPELT.fullmatch(label)
    }
