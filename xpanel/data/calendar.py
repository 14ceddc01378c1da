"""Laying periods on a regular grid, so that a lag never jumps a gap."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd

from xpanel.arrays import Ints
from xpanel.data.period_codes import (
    Frequency,
    are_stata_weeks,
    doubt_numbered_codes,
    stata_week_starts,
    stata_weeks,
)
from xpanel.data.periods import parse_periods
from xpanel.errors import DataError, warn

MAX_PERIODS = 20_000
MIN_FILLED_SHARE = 0.01
NAMED_STEPS = {
    "Y": "yearly",
    "H": "half-yearly",
    "Q": "quarterly",
    "M": "monthly",
    "W": "weekly",
    "D": "daily",
}
_MONTH_STEPS = {1: "monthly", 3: "quarterly", 6: "half-yearly", 12: "yearly"}


@dataclass(frozen=True)
class Calendar:
    periods: pd.Index  # the whole grid, in order
    positions: Ints  # the place on the grid of each label that was given
    frequency: str  # in words

    def __len__(self) -> int:
        return len(self.periods)

    def name(self, position: int) -> str:
        """A period as a reader would write it."""
        period = self.periods[position]
        if not isinstance(period, pd.Timestamp):
            return str(period)
        if self.frequency == "quarterly":
            return f"{period.year}Q{period.quarter}"
        layout = {"yearly": "%Y", "monthly": "%Y-%m"}.get(self.frequency)
        return period.strftime(layout) if layout else str(period).removesuffix(" 00:00:00")


@dataclass(frozen=True)
class _Scale:
    """Periods as whole ticks, and the way back."""

    ticks: Ints
    to_periods: Callable[[Ints], pd.Index]
    describe_step: Callable[[int], str]
    step: int | None = None


def build_calendar(
    labels: pd.Index, freq: Frequency = None, date_order: str | None = None
) -> Calendar:
    """Place `labels` on the coarsest grid that holds them all, or on the one that `freq` names."""
    if labels.empty:
        raise DataError("The panel has no periods. Check the file, or the selection made from it.")
    periods = parse_periods(labels, freq, date_order)
    if freq is None and periods.dtype.kind == "i":
        doubt_numbered_codes(periods.to_numpy())
    scale = _choose_scale(periods, freq)
    first = scale.ticks.min()
    step = scale.step or int(np.gcd.reduce(scale.ticks - first)) or 1
    positions, remainders = np.divmod(scale.ticks - first, step)
    if remainders.any():
        raise DataError(
            f"The period {periods[remainders.argmax()]} is off the grid of freq={freq!r} that "
            f"starts at {periods.min()}. Correct it, or choose another freq."
        )
    _refuse_huge_grid(periods, positions)
    if (
        periods.dtype.kind == "i"
        and {0, 99} <= set(periods)
        and periods.max() == 99
        and periods.nunique() <= 50
    ):
        warn("The periods have 0 and 99 and a long gap. If they are years, give four digits.")
    grid = scale.to_periods(first + step * np.arange(positions.max() + 1))
    if freq is None:  # labels stay as written; only the absent periods get new ones
        merged = grid.to_numpy(copy=True)
        merged[positions] = periods
        grid = pd.Index(merged)
    return Calendar(grid, positions, scale.describe_step(step))


def _choose_scale(periods: pd.Index, freq: Frequency) -> _Scale:
    is_dated = isinstance(periods, pd.DatetimeIndex)
    if freq == "observed":
        ticks, ordered = periods.factorize(sort=True)
        return _Scale(ticks, ordered.take, lambda _: "as observed")
    if freq is None:
        return _date_scale(periods) if is_dated else _number_scale(periods)
    if is_dated and freq in NAMED_STEPS:
        return _named_scale(periods, str(freq))
    if periods.dtype.kind == "i" and (freq == "Y" or (isinstance(freq, Integral) and freq > 0)):
        return _number_scale(periods, step=1 if freq == "Y" else int(freq))
    raise DataError(
        f"freq={freq!r} does not suit periods such as {periods[0]}. Use 'observed', a whole step "
        "for numbered periods, or one of 'Y', 'H', 'Q', 'M', 'W' and 'D' for dates."
    )


def _number_scale(periods: pd.Index, step: int | None = None) -> _Scale:
    values = periods.to_numpy()
    if values.dtype.kind == "i":
        return _Scale(values, pd.Index, lambda size: f"steps of {size}", step)
    misfit = np.abs(values * 12 - np.round(values * 12))
    if misfit.max() > 0.05:  # twelfths written with two decimals still pass
        raise DataError(
            f"The period {values[misfit.argmax()]} is not a whole number or a month's share of a "
            "year. Write periods as 2001Q3 or 2001m7, or pass freq='observed'."
        )
    months = np.round(values * 12).astype(np.int64)
    return _Scale(months, lambda ticks: pd.Index(ticks / 12), _describe_months)


def _named_scale(dates: pd.DatetimeIndex, freq: str) -> _Scale:
    if freq == "W" and _follow_statas_weeks(dates):
        return _Scale(stata_weeks(dates), stata_week_starts, _describe_weeks, step=1)
    unit, size = ("Q", 2) if freq == "H" else (freq, 1)

    def starts(ticks: Ints) -> pd.Index:
        return pd.PeriodIndex.from_ordinals(ticks * size, freq=unit).to_timestamp()

    return _Scale(dates.to_period(unit).asi8 // size, starts, lambda _: NAMED_STEPS[freq], step=1)


def _follow_statas_weeks(dates: pd.DatetimeIndex) -> bool:
    """Whether they count weeks from each New Year's Day, and so change their day of the week."""
    if not are_stata_weeks(dates) or dates.day_of_week.nunique() == 1:
        return False
    # Monthly dates can fall on such days by chance, as 15 January and 15 October do.
    return bool(np.diff(np.unique(stata_weeks(dates))).min() < 13 and dates.day.nunique() > 1)


def _date_scale(dates: pd.DatetimeIndex) -> _Scale:
    if _follow_statas_weeks(dates):
        return _Scale(stata_weeks(dates), stata_week_starts, _describe_weeks)
    distinct = dates.unique().sort_values()
    gaps = distinct[1:] - distinct[:-1]
    four_weekly = len(gaps) > 1 and (gaps == pd.Timedelta(days=28)).all()
    if distinct.to_period("M").is_unique and not four_weekly:
        month_ends = bool(dates.is_month_end.all())

        def month_labels(ticks: Ints) -> pd.Index:
            months = pd.PeriodIndex.from_ordinals(ticks, freq="M")
            return months.to_timestamp(how="end" if month_ends else "start").normalize()

        return _Scale(dates.to_period("M").asi8, month_labels, _describe_months)
    return _Scale(
        dates.as_unit("us").asi8,
        lambda ticks: pd.DatetimeIndex(ticks.astype("datetime64[us]")),
        _describe_microseconds,
    )


def _describe_months(step: int) -> str:
    longer = f"every {step // 12} years" if step % 12 == 0 else f"every {step} months"
    return _MONTH_STEPS.get(step, longer)


def _describe_weeks(step: int) -> str:
    return "weekly" if step == 1 else f"every {step} weeks"


def _describe_microseconds(step: int) -> str:
    span = pd.Timedelta(microseconds=step)
    named = {pd.Timedelta(days=1): "daily", pd.Timedelta(days=7): "weekly"}
    return named.get(span, f"every {span}".removesuffix(" 00:00:00"))


def _refuse_huge_grid(periods: pd.Index, positions: Ints) -> None:
    filled, first_label = np.unique(positions, return_index=True)
    size = int(filled[-1]) + 1
    if size <= MAX_PERIODS and len(filled) >= MIN_FILLED_SHARE * size:
        return
    if len(filled) > MAX_PERIODS:
        raise DataError(
            f"The panel has {len(filled):,} periods, and the limit is {MAX_PERIODS:,}. Check that "
            "unit and time are not swapped, or aggregate to a lower frequency."
        )
    widest = int(np.diff(filled).argmax())
    before, after = periods[first_label[widest : widest + 2]]
    raise DataError(
        f"A regular calendar would have {size:,} periods, of which {len(filled):,} have data; the "
        f"widest gap is from {before} to {after}. Correct the period if it is mistyped, or pass "
        "freq='observed' to take the observed periods as consecutive."
    )
