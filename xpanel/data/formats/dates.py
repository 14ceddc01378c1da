"""Dates that are stored as counts from some day."""

import numpy as np
import pyarrow as pa

from xpanel.arrays import AnyArray
from xpanel.data.formats.table import Table

_MOST_YEARS = 250_000  # a little less than microseconds can count to
_PER_YEAR = {"M": 12, "D": 366, "s": 32e6, "ms": 32e9, "us": 32e12}


def dates_from(counts: AnyArray, unit: str, epoch: str, table: Table, column: str) -> pa.Array:
    """`counts` of months, days or parts of a second from `epoch`, with NaN for missing."""
    is_far = np.abs(counts) > _MOST_YEARS * _PER_YEAR[unit]
    if is_far.any():
        table.warn_once(
            f"{column!r}{table.within} is stored as dates, but has some that are over "
            f"{_MOST_YEARS:,} years away. They are taken as missing; check the column's format."
        )
    is_missing = is_far | np.isnan(counts)
    elapsed = np.where(is_missing, 0, counts).astype(np.int64).astype(f"timedelta64[{unit}]")
    return pa.array((np.datetime64(epoch) + elapsed).astype("datetime64[us]"), mask=is_missing)
