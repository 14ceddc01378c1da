"""Columns that a file lacks, since its name or its folders give them."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence

import pyarrow as pa

from xpanel.data.formats.table import Batch, Facts, Table, folded_name
from xpanel.data.long.names import locate
from xpanel.data.long.options import Options
from xpanel.data.panel import TIME_NAMES
from xpanel.data.periods import looks_like_a_period
from xpanel.data.shapes.headings import wide_hint
from xpanel.data.shapes.view import View

_PERIOD = re.compile(
    r"(?i)(?<!\d)(?:q[1-4][-_]?\d{4}|\d{4}(?:[-_]?[qmwh]\d\d?|[-_]\d{4}|(?:[-_]?\d\d){1,2})?)(?!\d)"
)


class WithConstants(View):
    def __init__(self, source: Table, constants: Mapping[str, str | None]) -> None:
        sources = [*range(len(source.header)), *[None] * len(constants)]
        super().__init__(source, [*source.header, *constants], sources)
        values = (_typed(text) if source.is_typed else text for text in constants.values())
        self._constants = dict(enumerate(values, len(source.header)))

    def facts(self, index: int) -> Facts:
        return Facts(is_made=True) if index in self._constants else super().facts(index)

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        for batch in self._source.batches(self._passed_on(wanted) or [0]):
            stored, n_rows = iter(batch.columns), len(batch.rows)
            columns = [
                _repeated(self._constants[index], n_rows)
                if index in self._constants
                else next(stored)
                for index in wanted
            ]
            yield Batch(batch.rows, columns, batch.done)


def _typed(text: str | None) -> str | int | None:
    return int(text) if text and re.fullmatch(r"0|-?[1-9]\d{0,17}", text) else text


def _repeated(value: str | int | None, n_rows: int) -> pa.Array:
    return pa.nulls(n_rows, pa.string()) if value is None else pa.repeat(value, n_rows)


def with_path_columns(table: Table, given: Mapping[str, str | None], options: Options) -> Table:
    own = locate(list(given), table)
    constants = {name: value for name, value in given.items() if name not in own}
    table = WithConstants(table, constants) if constants else table
    if options.wide or not table.name:
        return table
    found = locate(options.time_parts, table)
    lacking = [name for name in options.time_parts if name not in found]
    if len(lacking) != 1 or _may_have(lacking[0], table, options) or wide_hint(table, options):
        return table
    period = _period_in_path(table)
    return WithConstants(table, {lacking[0]: period}) if period else table


def path_hint(table: Table, options: Options) -> str:
    """What to say of a file that lacks the column of periods, if its name may give them."""
    if not _period_in_path(table) and not _PERIOD.search(_last_parts(table)[-1]):
        return ""
    field = f"{{{options.time_parts[0]}}}"
    return f"If the period is in the file's name, show where it stands, as in 'firms_{field}.csv'."


def _last_parts(table: Table) -> list[str]:
    return re.split(r"[/\\]", table.origin.path)[-2:]


def _may_have(time: str, table: Table, options: Options) -> bool:
    """Whether the column may be there under another name. A file's name must not hide that."""
    keys = set(map(folded_name, [*options.ids, *options.time_parts, *options.indicator]))
    names = set(map(folded_name, table.header)) - keys
    return bool(names & TIME_NAMES or difflib.get_close_matches(time.lower(), names, cutoff=0.75))


def _period_in_path(table: Table) -> str | None:
    """The period in the file's name, or else in its folder's, unless that has several."""
    for name in reversed(_last_parts(table)):
        spelt = (match.replace("_", "-") for match in _PERIOD.findall(name))
        if periods := set(filter(looks_like_a_period, spelt)):
            return periods.pop() if len(periods) == 1 else None
    return None
