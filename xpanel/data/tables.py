"""Reading a long table from a file into memory."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from xpanel.data.calendar import Frequency
from xpanel.data.frames import from_dataframe
from xpanel.errors import DataError
from xpanel.files import PathLike

_MISSING = ["", ".", "NA", "NaN", "nan"]


def read_table(
    path: PathLike, *, unit: str | Sequence[str], time: str, freq: Frequency = None
) -> xr.Dataset:
    """Read a CSV or Parquet file that fits in memory as a panel; see `from_dataframe`."""
    ids = [unit] if isinstance(unit, str) else list(unit)
    try:
        if Path(path).suffix == ".parquet":
            table = pd.read_parquet(path)
        else:
            table = pd.read_csv(path, dtype=str, keep_default_na=False)
            values = table.columns.difference(ids)
            table[values] = table[values].mask(table[values].isin(_MISSING))
            table.index += 2  # line numbers
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {error}") from error
    return from_dataframe(table, unit=unit, time=time, freq=freq)
