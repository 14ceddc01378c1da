"""From a long DataFrame, one row per unit and period, to a panel Dataset."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr

from xpanel.data.calendar import Frequency
from xpanel.data.formats.typed import FrameTable
from xpanel.data.long.in_memory import build_panel
from xpanel.data.long.options import Options
from xpanel.data.shapes import as_long
from xpanel.errors import DataError


def from_dataframe(
    df: pd.DataFrame,
    *,
    unit: str | Sequence[str],
    time: str | Sequence[str] = (),
    freq: Frequency = None,
    columns: Sequence[str] | None = None,
    text: Sequence[str] = (),
    missing: Sequence[str] = (),
    decimal: str | None = None,
    date_order: str | None = None,
    wide: bool = False,
    stubs: Sequence[str] = (),
    indicator: str | Sequence[str] = (),
    value: str | None = None,
) -> xr.Dataset:
    """Make a panel from a long table with one row per unit and period, in any order.

    See `read_table` for the options that are not listed here, such as those for wide tables.

    Parameters
    ----------
    unit, time
        Columns or index levels. Several `unit` columns identify a unit together.
    freq
        None infers the calendar. "observed" takes the observed periods as consecutive; "Y", "H",
        "Q", "M", "W" or "D" sets the period of dates, and an integer the step of numbered periods.
    """
    if not isinstance(df, pd.DataFrame):
        raise DataError(f"Expected a pandas DataFrame, not {type(df).__name__}. Convert it first.")
    options = Options.of(locals())
    keys = options.header_keys
    levels = [
        key for key in (*keys.ids, *keys.time) if key not in df.columns and key in df.index.names
    ]
    table = FrameTable(df.reset_index(levels) if levels else df, keys)
    return build_panel([as_long(table, options)], options)
