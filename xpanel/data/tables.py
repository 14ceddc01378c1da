"""Reading tables from files into memory."""

from collections.abc import Sequence

import xarray as xr

from xpanel.data.calendar import Frequency
from xpanel.data.long.in_memory import build_panel
from xpanel.data.long.options import Options
from xpanel.data.sources import Sources, open_tables


def read_table(
    path: Sources,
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
) -> xr.Dataset:
    """Read tables that fit in memory as a panel. A long table has a row per unit and period.

    Parameters
    ----------
    path
        A file, a glob or a list of them, as paths or fsspec URLs: CSV or TSV (compressed too),
        Parquet, xlsx, Stata's dta, SAS's sas7bdat or SPSS's sav. "firms_{year}.csv" takes a column
        from the names of the files.
    unit, time
        The key columns. Several `unit` columns identify a unit together, and `time` may be a year
        and its quarter, month or week.
    columns
        A column to read beside the keys; all of them by default.
    freq
        The calendar, if not the inferred one: "observed" takes the observed periods as
        consecutive; "Y", "H", "Q", "M", "W" or "D" sets the period of dates, and an integer the
        step of numbered periods.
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
    wide
        Each period has a column, with a name such as 1990 or emp1990.
    stubs
        In a wide table, what comes before the period in a column's name, such as "emp". Needed
        only where the periods are numbers such as 1 or 90.
    indicator
        The column that says which variable a row holds.
    value
        The column with the indicators' values; or a name for the values of a wide table.
    by_label
        A column of a Stata or SPSS file to read as its value labels.
    by_code
        A column of a Stata or SPSS file to read as its codes, whatever their labels say.
    """
    options = Options.of(locals())
    return build_panel(open_tables(path, options), options)
