"""Reading long tables from files into memory."""

from collections.abc import Sequence

import xarray as xr

from xpanel.data.calendar import Frequency
from xpanel.data.formats import Sources, open_tables
from xpanel.data.long.in_memory import build_panel
from xpanel.data.long.options import Options


def read_table(
    path: Sources,
    *,
    unit: str | Sequence[str],
    time: str,
    columns: Sequence[str] | None = None,
    freq: Frequency = None,
    text: Sequence[str] = (),
    missing: Sequence[str] = (),
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """Read long tables that fit in memory, one row per unit and period, as a panel.

    Parameters
    ----------
    path
        A file, a glob or a list of them, as paths or fsspec URLs: CSV or TSV (gzipped too),
        Parquet, xlsx, Stata's dta or SAS's sas7bdat.
    unit, time
        The key columns. Several `unit` columns identify a unit together.
    columns
        A column to read beside the keys; all of them by default.
    freq
        The calendar, if not the inferred one: "observed" takes the observed periods as
        consecutive; "Y", "Q", "M", "W" or "D" sets the period of dates, and an integer the step
        of numbered periods.
    text
        A column to keep as text, though it looks like numbers.
    missing
        A further value that means missing, such as "-99".
    decimal
        The decimal mark, "." or ",", where the numbers leave it open.
    date_order
        "dmy" or "mdy", where dates such as 01/02/2001 leave it open.
    encoding
        The code page of files that are not Unicode, such as "cp1251".
    sheet
        The name of the sheet, where several have the key columns.
    """
    options = Options.of(
        unit,
        time,
        columns=columns,
        freq=freq,
        text=text,
        missing=missing,
        decimal=decimal,
        date_order=date_order,
    )
    return build_panel(open_tables(path, options.keys, encoding, sheet), options)
