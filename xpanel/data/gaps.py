"""Noticing that a fit's lags fall into a gap that comes back again and again."""

import numpy as np

from xpanel.arrays import AnyArray
from xpanel.data.calendar import Calendar

_LEAST_SHARE_LOST = 0.05
_STRAY_SHARE = 0.02  # of the fullest period: so few rows do not close a gap


def regular_gap_note(calendar: Calendar, rows_by_period: AnyArray, max_lag: int) -> str | None:
    """A warning if lags of up to `max_lag` lose many rows to a gap such as the weekend.

    `rows_by_period` counts, for each period of the calendar, the units that have data in it:
    before any row is left out for want of a lag.
    """
    rows = np.asarray(rows_by_period)
    filled = np.flatnonzero(rows > _STRAY_SHARE * rows.max())
    before_gap = np.flatnonzero(np.diff(filled) > 1)
    last, resumed = filled[before_gap], filled[before_gap + 1]
    if max_lag < 1 or not _is_regular(last, resumed):
        return None
    loses_a_lag = np.zeros(len(rows), dtype=bool)
    for period in resumed:
        loses_a_lag[period : period + max_lag] = True
    n_lost = int(rows[loses_a_lag].sum())
    if n_lost < _LEAST_SHARE_LOST * rows.sum():
        return None
    return (
        f"The periods have {len(last):,} gaps at regular intervals, the first between "
        f"{calendar.name(last[0])} and {calendar.name(resumed[0])}, and up to {n_lost:,} rows "
        f"({n_lost / rows.sum():.0%}) are left out because a lag falls in one. If the periods on "
        "either side follow each other, read the data with freq='observed', or with the freq "
        "that they have."
    )


def _is_regular(last: AnyArray, resumed: AnyArray) -> bool:
    if len(last) < 3:  # two years that are missing here and there are no pattern
        lengths = resumed - last - 1
        return len(last) == 2 and lengths[0] == lengths[1] > 1
    # Holidays add gaps between the weekends, so half of the intervals will do. Long ones may be a
    # little uneven, as years are in days.
    intervals = np.diff(resumed)
    usual = np.bincount(intervals).argmax()
    n_usual = np.count_nonzero(np.abs(intervals - usual) <= usual // 20)
    return bool(n_usual >= max(2, len(intervals) / 2))
