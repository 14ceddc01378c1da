"""From a long DataFrame, one row per unit and period, to a panel Dataset."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr

from xpanel.data.calendar import Frequency
from xpanel.data.formats.typed import FrameTable
from xpanel.data.long.in_memory import build_panel
from xpanel.data.long.options import Options
from xpanel.errors import DataError


def from_dataframe(
    df: pd.DataFrame, *, unit: str | Sequence[str], time: str, freq: Frequency = None
) -> xr.Dataset:
    """Make a panel from a long table with one row per unit and period, in any order.

    Parameters
    ----------
    unit, time
        Columns or index levels. Several `unit` columns identify a unit together.
    freq
        None infers the calendar. "observed" takes the observed periods as consecutive; "Y", "Q",
        "M", "W" or "D" sets the period of dates, and an integer the step of numbered periods.
    """
    if not isinstance(df, pd.DataFrame):
        raise DataError(f"Expected a pandas DataFrame, not {type(df).__name__}. Convert it first.")
    options = Options.of(unit, time, freq=freq)
    levels = [key for key in options.keys if key not in df.columns and key in df.index.names]
    return build_panel([FrameTable(df.reset_index(levels) if levels else df)], options)
