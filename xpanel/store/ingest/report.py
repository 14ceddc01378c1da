"""What an ingest says when it is done."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from xpanel.data.calendar import Calendar
from xpanel.errors import counted


class Filling(NamedTuple):
    name: str
    kind: str  # in words
    n_cells: int
    n_missing: int


@dataclass(frozen=True, repr=False)
class IngestReport:
    """`n_rows` were read from the files. The other figures are those of the whole store."""

    n_rows: int
    n_units: int
    n_periods: int
    missing: dict[str, int]  # cells, by variable
    _text: str = field(compare=False)

    def __repr__(self) -> str:
        return self._text


def closing_report(
    store: str, rows: Sequence[int], n_units: int, calendar: Calendar, fillings: Sequence[Filling]
) -> IngestReport:
    width = max((len(filling.name) for filling in fillings), default=0)
    lines = [
        f"Read {counted(sum(rows), 'row')} from {counted(len(rows), 'file')}.",
        f"{store} has {counted(n_units, 'unit')} and {counted(len(calendar), 'period')}, "
        f"{calendar.name(0)} to {calendar.name(-1)} ({calendar.frequency}).",
    ]
    for name, kind, n_cells, n_missing in fillings:
        share = f" ({n_missing / n_cells:.1%})" if n_missing else ""
        lines.append(f"  {name:<{width}}  {kind:<12}  {counted(n_missing, 'missing cell')}{share}")
    missing = {filling.name: filling.n_missing for filling in fillings}
    return IngestReport(sum(rows), n_units, len(calendar), missing, "\n".join(lines))
