"""Periods written as a year and the number of a part of it, which may be any kind of part."""

from collections.abc import Sequence
from typing import NamedTuple, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from xpanel.arrays import Ints
from xpanel.errors import DataError, warn

Frequency: TypeAlias = str | int | None

PLAUSIBLE_YEARS = range(1800, 2200)
MONTHS_PER_PART = {"M": 1, "Q": 3, "H": 6}
WEEKS_A_YEAR = 52  # in Stata's calendar, whose last week has eight or nine days


class Code(NamedTuple):
    label: str
    year: int
    part: int
    usual: str  # the kind of part that this spelling stands for as a rule, or ""

    @property
    def has_weeks(self) -> bool:
        return self.usual in ("w", "W")


def code_dates(
    codes: Sequence[Code], freq: Frequency, others: pd.DatetimeIndex
) -> list[pd.Timestamp | None]:
    """The first day of each, or None if it has none. `others` are the panel's other periods."""
    if freq == "W" or any(code.has_weeks for code in codes):
        return _week_dates(codes, others)
    months = MONTHS_PER_PART[_kind_of_part(codes, freq, others)]
    return [
        pd.Timestamp(code.year, (code.part - 1) * months + 1, 1)
        if code.year and 1 <= code.part * months <= 12
        else None
        for code in codes
    ]


def _kind_of_part(codes: Sequence[Code], freq: Frequency, others: pd.DatetimeIndex) -> str:
    parts = {code.part for code in codes}
    spans_years = len({code.year for code in codes}) > 1
    if max(parts) > 4 or freq == "M":
        return "M"
    if freq == "H":
        return "H" if max(parts) <= 2 else "M"
    is_usually_quarters = all(code.usual == "Q" for code in codes)
    if freq == "Q":
        # A few codes added to a panel may name quarters by their first or last month.
        by_month = (parts <= {1, 4} or parts == {3}) and not (spans_years and others.empty)
        return "M" if by_month and not is_usually_quarters else "Q"
    if freq is None and others.empty and spans_years and len(parts) > 1:
        if not is_usually_quarters:
            _doubt_months(codes)
        elif parts == {1, 2}:
            warn(
                f"Periods such as {codes[0].label} are taken as the first two quarters of each "
                "year. If they are half-years, pass freq='H' (--freq)."
            )
    return "Q" if is_usually_quarters and (others.month % 3 == 1).all() else "M"


def _doubt_months(codes: Sequence[Code]) -> None:
    last = max(codes, key=lambda code: code.part)
    kind, freq = ("half-years", "H") if last.part == 2 else ("quarters", "Q")
    message = (
        f"No period is later in its year than {last.label}, so these may be {kind} or the first "
        f"months of each year. Say which with freq={freq!r} or freq='M' (--freq)."
    )
    if any(code.usual != "M" for code in codes):
        raise DataError(message)
    warn(f"{message} They are taken as months.")


def _week_dates(codes: Sequence[Code], others: pd.DatetimeIndex) -> list[pd.Timestamp | None]:
    is_iso = _are_iso_weeks(codes, others)

    def first_day(code: Code) -> pd.Timestamp | None:
        if not (code.year and code.part):
            return None
        if not is_iso:
            return stata_week_starts(np.array([code.year * WEEKS_A_YEAR + code.part - 1]))[0]
        if code.part > _iso_weeks_in(code.year):
            return None
        return pd.Timestamp.fromisocalendar(code.year, code.part, 1)

    return [first_day(code) for code in codes]


def _are_iso_weeks(codes: Sequence[Code], others: pd.DatetimeIndex) -> bool:
    if any(code.part > WEEKS_A_YEAR for code in codes):
        return True
    if len(others) and (are_stata_weeks(others) != (on_mondays := (others.day_of_week == 0).all())):
        return bool(on_mondays)
    if all(code.usual == "w" for code in codes):
        return False
    years = {code.year for code in codes}
    long_years = [year for year in years if year + 1 in years and _iso_weeks_in(year) == 53]
    if long_years:
        warn(
            f"No period is a week 53, which {min(long_years)} has in the ISO calendar, so every "
            "year is taken to have 52 weeks. If that week is a gap, write weeks as 2020-W52."
        )
    return not long_years


def _iso_weeks_in(year: int) -> int:
    return pd.Timestamp(max(year, 1), 12, 28).week


def are_stata_weeks(dates: pd.DatetimeIndex) -> bool:
    days = dates.day_of_year - 1
    return bool(((days % 7 == 0) & (days < 7 * WEEKS_A_YEAR) & (dates == dates.normalize())).all())


def stata_weeks(dates: pd.DatetimeIndex) -> Ints:
    """Weeks since the year 0."""
    return (dates.year * WEEKS_A_YEAR + (dates.day_of_year - 1) // 7).to_numpy(np.int64)


def stata_week_starts(weeks: Ints) -> pd.DatetimeIndex:
    years, parts = np.divmod(weeks, WEEKS_A_YEAR)
    days = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]") + 7 * parts
    return pd.DatetimeIndex(days.astype("datetime64[us]"))


def doubt_numbered_codes(numbers: Ints) -> None:
    """Stops at numbers such as 114, 121 or 201952, 202001, which skip ahead at each New Year."""
    numbers = np.unique(numbers)
    for base, lengths in ((10, (2, 4)), (100, (4, 12, 52, 53)), (1000, (4, 12, 13, 365, 366))):
        years, parts = np.divmod(numbers, base)
        n_years, last = len(np.unique(years)), int(parts.max())
        if n_years < 2 or years[0] < 0:
            continue
        example = f"from {numbers[years == years[0]][-1]} to {numbers[years > years[0]][0]}"
        if base == 100 and np.isin(years, PLAUSIBLE_YEARS).all() and last <= 53:
            _refuse_skip(example, "freq='W' if they are years and weeks, freq='observed'")
        turns = (parts[:-1] == last) & (parts[1:] == 1) & (np.diff(years) == 1)
        is_cycle = last in lengths and parts.min() == 1 and len(np.unique(parts)) >= min(last, 12)
        if not (is_cycle and turns.sum() >= (2 if last == 2 or not years[0] else 1)):
            continue
        if not np.isin(numbers, PLAUSIBLE_YEARS).all():
            _refuse_skip(example, "freq='observed'")
        if base == 100:
            warn(
                f"The periods skip {example}, and are taken as years. If they are years and "
                "parts of years, give the year four digits, or pass freq='observed' (--freq)."
            )


def _refuse_skip(example: str, cure: str) -> NoReturn:
    raise DataError(
        f"The periods skip {example}, as codes for a year and a part of it do, so every lag would "
        f"be lost there. Pass {cure} to take them as consecutive, or freq=1 if the gap is real "
        "(--freq)."
    )
