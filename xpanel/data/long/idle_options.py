"""Refusing an option that has nothing to act on in any of the tables."""

import codecs
from collections.abc import Sequence

from xpanel.data.formats.table import Table, folded_name
from xpanel.data.long.options import Options
from xpanel.data.long.period_column import PeriodColumn
from xpanel.data.long.variables import Variable
from xpanel.errors import DataError, listed


def refuse_idle_options(
    tables: Sequence[Table], options: Options, periods: PeriodColumn, variables: Sequence[Variable]
) -> None:
    """To say what is so anyway, such as that Parquet is UTF-8, is no mistake."""
    sources = [table for table in tables if not table.is_settled]
    where = listed((table.name or "the table" for table in sources), 3)
    is_written = not all(table.is_typed for table in sources)

    def refuse(option: str, value: object, reason: str) -> None:
        raise DataError(f"{option}={value!r} can have no effect: {reason}. Leave it out.")

    is_unicode = codecs.lookup(options.encoding or "utf-8").name.startswith("utf-8")
    if not (is_unicode or any(table.origin.obeys_encoding for table in sources)):
        refuse("encoding", options.encoding, f"the text of {where} is declared to be Unicode")
    if options.decimal == "," and not (is_written or any(v.has_text for v in variables)):
        refuse("decimal", options.decimal, f"no number in {where} is stored as text")
    if options.date_order and not (is_written or periods.has_text):
        refuse("date_order", options.date_order, f"no period in {where} is stored as text")
    labelled = {name for table in sources for name in table.relabelled}
    for option, names in (("by_label", options.by_label), ("by_code", options.by_code)):
        if idle := [name for name in names if folded_name(name) not in labelled]:
            refuse(option, idle, f"no such column in {where} has value labels")
