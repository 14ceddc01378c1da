"""Tables of other shapes, each seen as a long one with a column for every key and variable."""

from collections.abc import Mapping

from xpanel.data.formats.table import Table, is_packed
from xpanel.data.long.names import locate, require_columns
from xpanel.data.long.options import Options
from xpanel.data.shapes.eurostat import Unpacked
from xpanel.data.shapes.headings import period_columns, wide_hint
from xpanel.data.shapes.indicators import ByIndicator
from xpanel.data.shapes.parts import JoinedPeriods
from xpanel.data.shapes.paths import path_hint, with_path_columns
from xpanel.data.shapes.relabelled import Relabelled
from xpanel.data.shapes.wide import Melted


def as_long(table: Table, options: Options, from_path: Mapping[str, str | None] = {}) -> Table:
    """`from_path` are the values of columns that the names of its folders and its file give."""
    if any(map(is_packed, table.header)):
        table = Unpacked(table)
    table = with_path_columns(table, from_path, options)

    def hint() -> str:
        if options.wide or len(locate(options.time_parts, table)) == len(options.time_parts):
            return ""
        return wide_hint(table, options) or path_hint(table, options)

    require_columns([*options.header_keys.ids, *options.header_keys.time], [table], hint)
    by_period = period_columns(table, options) if options.wide else []
    if options.by_label or options.by_code:
        stubs = {column.position: column.stub or options.value or "value" for column in by_period}
        names = [stubs.get(index, name) for index, name in enumerate(table.header)]
        table = Relabelled(table, names, options)
    if options.wide:
        table = Melted(table, by_period, options)
    elif len(options.time_parts) > 1:
        table = JoinedPeriods(table, options)
    return ByIndicator(table, options) if options.indicator else table
