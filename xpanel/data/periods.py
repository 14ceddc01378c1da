"""Reading period labels, however they are spelt, as numbers or dates."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from xpanel.errors import DataError

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTHS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES, 1) for length in (3, 4, None)
}
_MONTHS_PER_PART = {"m": 1, "q": 3, "h": 6, "s": 6}
_PLAUSIBLE_YEARS = range(1800, 2200)

_YEAR, _GAP, _PART = r"(?P<year>\d{4})", r"[-/.:,\s]{0,2}", r"(?P<kind>[qmhs])(?P<part>\d\d?)"
_DAY, _NAME = r"(?P<day>\d\d?)", r"(?P<name>[a-z]{3,9})"
_CLOCK = r"(?:[\s:t](?P<clock>\d\d?:\d\d.*))?"
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        f"{_YEAR}{_GAP}{_PART}",  # 2001Q3
        f"{_PART}{_GAP}{_YEAR}",  # Q3 2001
        rf"(?P<part>\d\d?)[-/]{_YEAR}",  # 07/2001
        f"{_YEAR}{_GAP}{_NAME}",  # 2001 Jul
        f"{_DAY}?{_GAP}{_NAME}{_GAP}{_YEAR}{_CLOCK}",  # 31jul2001, July 2001
        f"{_NAME}{_GAP}{_DAY}{_GAP}{_YEAR}{_CLOCK}",  # July 31, 2001
    )
]
_ISO_WEEK = re.compile(rf"{_YEAR}-W(?P<week>\d\d)")
_YEAR_LAST = re.compile(rf"(?P<a>\d\d?)([-/.])(?P<b>\d\d?)\2{_YEAR}{_CLOCK}", re.IGNORECASE)
_YEAR_SPAN = re.compile(r"(\d{4})[-/\u2013](\d\d|\d{4})")
_GROUPED_YEAR = re.compile(r"^([12])[,.\s](\d{3})$")  # a spreadsheet's thousands mark in 2,001


class BadPeriod(DataError):
    """A label that cannot be read. Whoever knows where it stands can add that to the message."""

    def __init__(self, label: str, problem: str, advice: str) -> None:
        super().__init__(label, problem, advice)
        self.label, self._problem, self._advice = label, problem, advice

    def message(self, place: str) -> str:
        return f"Cannot read {self.label!r}{place} as a period{self._problem}. {self._advice}"

    def __str__(self) -> str:
        return self.message("")


def parse_periods(
    labels: pd.Index, *, packed_dates: bool = True, date_order: str | None = None
) -> pd.Index:
    """Turn distinct labels into an index of integers, floats or dates, in the same order.

    With `packed_dates`, integers such as 200107 are read as dates where all of them can be.
    """
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels))
    labels = labels.infer_objects()
    if labels.hasnans:
        raise DataError("A period is missing. Give every row a period, or drop those rows.")
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        return labels.tz_localize(None)
    if not pd.api.types.is_numeric_dtype(labels):
        texts = [str(label).strip() for label in labels]
        labels = _as_numbers(texts)
        if labels.hasnans:
            return _as_dates(texts, labels, date_order)
    values = labels.to_numpy(dtype=float)
    if not (np.abs(values) < 2**53).all():
        raise DataError(f"{labels[np.abs(values).argmax()]} cannot be a period. Correct it.")
    if (values % 1).any():
        return pd.Index(values)
    whole = pd.Index(values.astype(np.int64))
    return _unpack_dates(whole) if packed_dates else whole


def _as_numbers(texts: Sequence[str]) -> pd.Index:
    """NaN for each label that is no number."""
    plain = list(texts)
    if all(_is_year_span(text) or text.isdecimal() for text in texts):
        # On its own, 2001-02 is rather a month.
        spans = [text for text in texts if not text.isdecimal()]
        if len(texts) > 1 or any(int(span[5:]) > 12 for span in spans):
            plain = [text if text.isdecimal() else text[:4] for text in texts]
    years = _to_numbers(_GROUPED_YEAR.sub(r"\1\2", text) for text in plain)
    return years if years.dropna().isin(_PLAUSIBLE_YEARS).all() else _to_numbers(plain)


def _to_numbers(texts: Iterable[str]) -> pd.Index:
    return pd.to_numeric(pd.Index([text.replace(",", ".") for text in texts]), errors="coerce")


def _is_year_span(text: str) -> bool:
    span = _YEAR_SPAN.fullmatch(text)
    return span is not None and str(int(span[1]) + 1).endswith(span[2])


def _as_dates(texts: Sequence[str], numbers: pd.Index, date_order: str | None) -> pd.Index:
    words = [text for text, number in zip(texts, numbers, strict=True) if np.isnan(number)]
    date_order = date_order or _date_order(words)
    dates = {text: _parse_date(text, date_order) for text in words}
    # Plain numbers go last, so that an error names the label that is at fault.
    for text, number in zip(texts, numbers, strict=True):
        if text not in dates:
            is_packed = number % 1 == 0 and abs(number) < 1e8
            dates[text] = _unpack_dates(pd.Index([int(number)]))[0] if is_packed else number
            if not isinstance(dates[text], pd.Timestamp):
                raise BadPeriod(text, ": it is a number, but others are dates", "Spell them alike.")
    return pd.DatetimeIndex([dates[text] for text in texts])


def _date_order(texts: Sequence[str]) -> str:
    dates = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    if any(int(date["a"]) > 12 for date in dates):
        return "dmy"
    if any(int(date["b"]) > 12 for date in dates):
        return "mdy"
    for date in dates:
        if int(date["a"]) != int(date["b"]):
            raise BadPeriod(
                date[0],
                ": the day or the month may come first",
                "Say which with date_order='dmy' or 'mdy' (--date-order) when reading the file, "
                "or write dates as 2001-07-31.",
            )
    return "dmy"


def _parse_date(text: str, date_order: str) -> pd.Timestamp:
    with suppress(ValueError, KeyError):
        if date := _YEAR_LAST.fullmatch(text):
            day, month = (date["a"], date["b"]) if date_order == "dmy" else (date["b"], date["a"])
            return _date(date.groupdict() | {"day": day, "part": month})
        if week := _ISO_WEEK.fullmatch(text):
            return pd.Timestamp.fromisocalendar(int(week["year"]), int(week["week"]), 1)
        for spelling in _SPELLINGS:
            if date := spelling.fullmatch(text):
                return _date(date.groupdict())
        if re.match(r"\d{4}([-/]\d\d?(\D|$)|\.\d\d?\.\d)", text):
            return pd.Timestamp(text).tz_localize(None)
    if _YEAR_LAST.fullmatch(text):
        first = "day" if date_order == "dmy" else "month"
        raise BadPeriod(text, f" with the {first} first", "Write all dates in the same order.")
    raise BadPeriod(text, "", "Write periods as 2001, 2001Q3, 2001m7 or 2001-07-31.")


def _date(parts: dict[str, str]) -> pd.Timestamp:
    if "name" in parts:
        month = _MONTHS[parts["name"].lower()]
    else:
        month = (int(parts["part"]) - 1) * _MONTHS_PER_PART[parts.get("kind", "m").lower()] + 1
    date = pd.Timestamp(year=int(parts["year"]), month=month, day=int(parts.get("day") or 1))
    clock = parts.get("clock")
    return pd.Timestamp(f"{date.date()} {clock}").tz_localize(None) if clock else date


def _unpack_dates(numbers: pd.Index) -> pd.Index:
    """Read 20013 as a quarter, 200107 as a month and 20010731 as a day."""
    for shift in (10, 100, 10_000):
        years, parts = numbers // shift, numbers % shift
        if not years.isin(_PLAUSIBLE_YEARS).all():
            continue
        if shift == 10_000:
            months, days = parts // 100, parts % 100
        else:
            months, days = (3 * parts - 2 if shift == 10 else parts), 1
        fields = pd.DataFrame({"year": years, "month": months, "day": days})
        dates = pd.DatetimeIndex(pd.to_datetime(fields, errors="coerce"))
        if not dates.hasnans:
            return dates
    return numbers
