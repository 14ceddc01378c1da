"""Noticing gaps that come back again and again: in each unit's periods, or in everyone's."""

import numpy as np

from xpanel.arrays import AnyArray, Mask
from xpanel.data.calendar import Calendar
from xpanel.errors import DataError, warn

_LEAST_SHARE_LOST = 0.05
_STRAY_SHARE = 0.02  # of the fullest period: so few rows do not close a gap
_LEAST_INTERVALS = 20  # from which a warning is more than chance
_DAYS_APART = {  # the least and the most
    "W": (6, 8, "a week"),
    "M": (26, 36, "a month"),
    "Q": (80, 100, "a quarter"),
    "H": (160, 200, "half a year"),
    "Y": (320, 410, "a year"),
}


class Spacing:
    """How many periods of the calendar lie between one row of a unit and its next."""

    def __init__(self, calendar: Calendar) -> None:
        self._calendar = calendar
        self._counts = np.zeros(len(calendar) + 1, dtype=np.int64)

    def add(self, has_row: Mask) -> None:
        """Takes a (unit, period) array."""
        # Each spell starts at one change and ends at the next, and most units have few spells.
        changes = np.flatnonzero(np.diff(has_row, prepend=False, append=False))
        starts, ends = changes[::2], changes[1::2]
        is_same_unit = np.diff(starts // (has_row.shape[1] + 1)) == 0
        breaks = (starts[1:] - ends[:-1])[is_same_unit]
        self._counts += np.bincount(breaks + 1, minlength=len(self._counts))
        self._counts[1] += (ends - starts - 1).sum()

    def check(self, column: str) -> None:
        """Objects if units keep to a coarser step than the calendar, each from its own start."""
        counts, periods = self._counts, self._calendar.periods
        total = int(counts.sum())
        usual = int(np.searchsorted(np.cumsum(counts), total / 2))
        n_usual = counts[usual - usual // 4 : usual + usual // 4 + 1].sum()
        if total < 2 or usual < 2 or n_usual < total / 2 or counts[1] > total / 4:
            return
        apart, cure, is_sure = f"{usual:,} steps", "recode the periods", False
        if periods.dtype.kind == "M":
            step = (periods[-1] - periods[0]).total_seconds() / 86_400 / (len(periods) - 1)
            fits = [freq for freq, (least, most, _) in _DAYS_APART.items() if least <= step <= most]
            own = f"freq={fits[0] if fits else 'D' if step == 1 else 'observed'!r}"
            for freq, (least, most, words) in _DAYS_APART.items():
                if least <= usual * step <= most:
                    apart, cure = words, f"pass freq={freq!r} (--freq)"
                    # Whole months may well be those in which a rotating sample was interviewed.
                    is_sure = bool((periods.day != 1).any())
        elif periods.dtype.kind == "f":
            own = "freq='observed'"
        else:
            own = f"freq={periods[1] - periods[0]}"
        message = (
            f"Within units, the periods in {column!r} are mostly {apart} apart, but the calendar "
            f"that holds them all is finer ({self._calendar.frequency}). Lags would be missing, "
            "and units would be compared only with those on the same schedule. To put them in "
            f"common periods, {cure}; to keep this calendar, pass {own}."
        )
        if is_sure:
            raise DataError(message)
        if total >= _LEAST_INTERVALS or apart == "a year":
            warn(message)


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
