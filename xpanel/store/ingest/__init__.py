"""From tables that need not fit in memory to a store."""

from collections.abc import Sequence

from xpanel.data.calendar import Frequency
from xpanel.data.long.checked import CheckedTables
from xpanel.data.long.options import Options
from xpanel.data.sources import Sources, open_tables
from xpanel.engine.progress import progress
from xpanel.errors import DataError
from xpanel.files import PathLike
from xpanel.files.locations import Location
from xpanel.store.ingest.budget import Budget
from xpanel.store.ingest.destination import destination
from xpanel.store.ingest.report import IngestReport, closing_report


def ingest(
    source: Sources,
    store: PathLike,
    *,
    unit: str | Sequence[str],
    time: str | Sequence[str] = (),
    columns: Sequence[str] | None = None,
    freq: Frequency = None,
    text: Sequence[str] = (),
    missing: Sequence[str] = (),
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    wide: bool = False,
    stubs: Sequence[str] = (),
    indicator: str | Sequence[str] = (),
    value: str | None = None,
    by_label: Sequence[str] = (),
    by_code: Sequence[str] = (),
    memory_limit: str | int = "2GB",
    append: bool = False,
    overwrite: bool = False,
) -> IngestReport:
    """Sort tables of any size into a zarr store, and report what it holds.

    The store appears whole or not at all. `open_panel` then gives the panel that `read_table`
    would; see there for `source` and for the options on reading.

    Parameters
    ----------
    memory_limit
        The memory to stay within, such as "8GB". The default is 2GB.
    append
        Add the rows to an existing store. They may bring new periods and new units.
    overwrite
        Replace the store if it exists.
    """
    if append and overwrite:
        raise DataError("append adds to a store and overwrite replaces it. Choose one of them.")
    budget, target = Budget.of(memory_limit), Location.of(store)
    options = Options.of(locals())
    files = open_tables(source, options)
    with destination(store, options, append=append, overwrite=overwrite) as place:
        with progress("Checking the rows") as report:
            checked = CheckedTables([*place.tables, *files], place.options, report, place.new_spool)
        contents = place.write(checked, budget)
    return closing_report(str(target), [checked.rows_in[file] for file in files], *contents)
