"""Reading period labels, however they are spelt, as numbers or dates."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import pairwise
from numbers import Integral

import numpy as np
import pandas as pd

from xpanel.data.period_codes import MONTHS_PER_PART, PLAUSIBLE_YEARS, Code, Frequency, code_dates
from xpanel.errors import DataError

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
MONTHS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES, 1) for length in (3, 4, None)
}
_MONTHS_PER_PART = MONTHS_PER_PART | {"S": 6, "K": 3, "T": 3}  # semestre, kvartal, trimestre

_YEAR, _GAP, _PART = r"(?P<year>\d{4})", r"[-/.:,\s]{0,2}", r"(?P<kind>[qmhskt])(?P<part>\d\d?)"
_DAY, _NAME = r"(?P<day>\d\d?)", r"(?P<name>[a-z]{3,9})"
_CLOCK = r"(?:[\s:t](?P<clock>\d\d?:\d\d.*))?"
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        f"{_YEAR}{_GAP}{_PART}",  # 2001Q3
        f"{_PART}{_GAP}{_YEAR}",  # Q3 2001
        rf"(?P<part>\d)(?P<kind>[qhskt]){_GAP}{_YEAR}",  # 3Q2001
        f"{_YEAR}{_GAP}{_NAME}",  # 2001 Jul
        f"{_DAY}?{_GAP}{_NAME}{_GAP}{_YEAR}{_CLOCK}",  # 31jul2001, July 2001
        f"{_NAME}{_GAP}{_DAY}{_GAP}{_YEAR}{_CLOCK}",  # July 31, 2001
    )
]
_CODES = [  # each with the kind of part that it usually has; the first that fits counts
    (re.compile(pattern), usual)
    for pattern, usual in (
        (rf"{_YEAR}w(?P<part>\d\d?)", "w"),  # Stata's weeks
        (rf"{_YEAR}{_GAP}[wW](?P<part>\d\d?)", "W"),
        (rf"[wW](?P<part>\d\d?)[-/\s]{_YEAR}", "W"),
        (rf"{_YEAR}:(?P<part>\d)", "Q"),
        (rf"{_YEAR}[-/](?P<part>\d\d)", "M"),
        (rf"(?P<part>\d\d)[-/]{_YEAR}", "M"),
        (rf"{_YEAR}[-/:](?P<part>\d\d?)", ""),
        (rf"(?P<part>\d)[-/]{_YEAR}", ""),
    )
]
_ISO_WEEK = re.compile(rf"{_YEAR}-W(?P<week>\d\d)")
_YEAR_LAST = re.compile(rf"(?P<a>\d\d?)([-/.])(?P<b>\d\d?)\2{_YEAR}{_CLOCK}", re.IGNORECASE)
_YEAR_SPAN = re.compile(r"(\d{4}) ?[-/\u2013] ?(\d\d|\d{4})")
_DECORATION = re.compile(r"^(?:yr|fy|cy)[-_ ]?(?=\d{4})| ?\[yr\w+\]$", re.IGNORECASE)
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
    labels: pd.Index, freq: Frequency = None, date_order: str | None = None
) -> pd.Index:
    """Turn distinct labels into an index of integers, floats or dates, in the same order.

    Integers such as 200107 are read as dates where all of them can be, unless `freq` is a step.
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
            return _as_dates(texts, labels, freq, date_order)
    values = labels.to_numpy(dtype=float)
    if not (np.abs(values) < 2**53).all():
        raise DataError(f"{labels[np.abs(values).argmax()]} cannot be a period. Correct it.")
    if (values % 1).any():
        return pd.Index(values)
    whole = pd.Index(values.astype(np.int64))
    if isinstance(freq, Integral):
        return whole
    codes = [code for number in whole if (code := _packed_code(str(number), number))]
    if len(codes) == len(whole) and (freq == "W" or max(code.part for code in codes) <= 12):
        dates = _read_codes(codes, freq, [])
        return pd.DatetimeIndex([dates[code.label] for code in codes])
    return _unpack_days(whole)


def looks_like_a_period(text: str) -> bool:
    """Whether it is a year, or a period with a year in it, in one of the known spellings."""
    text = _DECORATION.sub("", text.strip())
    if text.isdecimal():
        number = int(text)
        is_day = len(text) == 8 and _unpack_days(pd.Index([number])).dtype.kind == "M"
        return number in PLAUSIBLE_YEARS or is_day or _packed_code(text, number) is not None
    if _YEAR_SPAN.fullmatch(text) or _YEAR_LAST.fullmatch(text) or _spelt_code(text):
        return True
    try:
        return _parse_date(text, "dmy").year in PLAUSIBLE_YEARS
    except BadPeriod:
        return False


def _as_numbers(texts: Sequence[str]) -> pd.Index:
    """NaN for each label that is no number."""
    plain = _first_years([_DECORATION.sub("", text) for text in texts])
    years = _to_numbers(_GROUPED_YEAR.sub(r"\1\2", text) for text in plain)
    return years if years.dropna().isin(PLAUSIBLE_YEARS).all() else _to_numbers(plain)


def _to_numbers(texts: Iterable[str]) -> pd.Index:
    return pd.to_numeric(pd.Index([text.replace(",", ".") for text in texts]), errors="coerce")


def _first_years(texts: list[str]) -> list[str]:
    """With 2001/02 and 1990-1994 as the years they start in, unless they are rather months."""
    spans = {text: span for text in texts if (span := _YEAR_SPAN.fullmatch(text))}
    if not spans or not all(text in spans or text.isdecimal() for text in texts):
        return texts
    years = {text: (int(span[1]), _last_year(span)) for text, span in spans.items()}
    ordered = sorted(set(years.values()))
    lengths = {last - first for first, last in ordered}
    adjoin = all(later[0] - earlier[1] in (0, 1) for earlier, later in pairwise(ordered))
    no_months = any(int(span[2]) > 12 for span in spans.values())
    in_full = all(len(span[2]) == 4 for span in spans.values())
    if min(lengths) < 0 or not (
        in_full
        or (lengths == {1} and (no_months or len(texts) > 1))
        or (max(lengths) <= 10 and adjoin and (no_months or len(lengths) == 1 < len(ordered)))
        or (no_months and len(lengths) == 1 and max(lengths) <= 10)
    ):
        return texts
    for earlier, later in pairwise(ordered):
        if earlier[0] == later[0]:
            raise DataError(
                f"The periods {earlier[0]}-{earlier[1]} and {later[0]}-{later[1]} start in the "
                "same year. Keep periods of one length."
            )
    return [text[:4] if text in spans else text for text in texts]


def _last_year(span: re.Match[str]) -> int:
    first, end = int(span[1]), int(span[2])
    return end if len(span[2]) == 4 else first + (end - first) % 100


def _as_dates(
    texts: Sequence[str], numbers: pd.Index, freq: Frequency, date_order: str | None
) -> pd.Index:
    words = [text for text, number in zip(texts, numbers, strict=True) if np.isnan(number)]
    date_order = date_order or _date_order(words)
    codes = {text: code for text in words if (code := _spelt_code(text))}
    dates = {text: _parse_date(text, date_order) for text in words if text not in codes}
    # Plain numbers go last, so that an error names the label that is at fault.
    for text, number in zip(texts, numbers, strict=True):
        if text in dates or text in codes:
            continue
        is_packed = number % 1 == 0 and abs(number) < 1e8
        if is_packed and (code := _packed_code(text, int(number))):
            codes[text] = code
            continue
        dates[text] = _unpack_days(pd.Index([int(number)]))[0] if is_packed else number
        if not isinstance(dates[text], pd.Timestamp):
            raise BadPeriod(text, ": it is a number, but others are dates", "Spell them alike.")
    dates |= _read_codes(list(codes.values()), freq, list(dates.values()))
    in_order = [dates[text] for text in texts]
    try:
        return pd.DatetimeIndex(in_order)
    except pd.errors.OutOfBoundsDatetime:  # pandas 2 takes nanoseconds, which end in 2262
        return pd.DatetimeIndex(in_order, dtype="datetime64[us]")


def _spelt_code(label: str) -> Code | None:
    text = _DECORATION.sub("", label)
    for pattern, usual in () if _ISO_WEEK.fullmatch(text) else _CODES:
        if code := pattern.fullmatch(text):
            return Code(label, int(code["year"]), int(code["part"]), usual)
    return None


def _packed_code(label: str, number: int) -> Code | None:
    """20013 is a quarter, and 200107 a month or some other part of the year."""
    for shift, most, usual in ((10, 4, "Q"), (100, 53, "")):
        year, part = divmod(number, shift)
        if year in PLAUSIBLE_YEARS and 1 <= part <= most:
            return Code(label, year, part, usual)
    return None


def _read_codes(
    codes: Sequence[Code], freq: Frequency, others: Sequence[pd.Timestamp]
) -> dict[str, pd.Timestamp]:
    dates: dict[str, pd.Timestamp] = {}
    families: dict[tuple[bool, bool], list[Code]] = {}
    for code in codes:  # one file may have 20013 for a quarter, and the next 200110 for a month
        is_packed_quarter = code.usual == "Q" and ":" not in code.label
        families.setdefault((not is_packed_quarter, not code.has_weeks), []).append(code)
    for (is_open, _), alike in sorted(families.items()):
        known = pd.DatetimeIndex([*others, *dates.values()] if is_open else [])
        for code, date in zip(alike, code_dates(alike, freq, known), strict=True):
            if date is None:
                may_be_week = 12 < code.part <= 53 and not (freq == "W" or code.has_weeks)
                advice = ", or pass freq='W' if these are weeks." if may_be_week else "."
                raise BadPeriod(code.label, "", f"Correct it{advice}")
            dates[code.label] = date
    return dates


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


def _parse_date(label: str, date_order: str) -> pd.Timestamp:
    text = _DECORATION.sub("", label)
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
        raise BadPeriod(label, f" with the {first} first", "Write all dates in the same order.")
    raise BadPeriod(label, "", "Write periods as 2001, 2001Q3, 2001m7 or 2001-07-31.")


def _date(parts: dict[str, str]) -> pd.Timestamp:
    if "name" in parts:
        month = MONTHS[parts["name"].lower()]
    else:
        month = (int(parts["part"]) - 1) * _MONTHS_PER_PART[parts.get("kind", "m").upper()] + 1
    date = pd.Timestamp(year=int(parts["year"]), month=month, day=int(parts.get("day") or 1))
    clock = parts.get("clock")
    return pd.Timestamp(f"{date.date()} {clock}").tz_localize(None) if clock else date


def _unpack_days(numbers: pd.Index) -> pd.Index:
    """Read 20010731 as a day, if all the numbers can be."""
    years, parts = np.divmod(numbers.to_numpy(), 10_000)
    if not all(int(year) in PLAUSIBLE_YEARS for year in years):
        return numbers
    fields = pd.DataFrame({"year": years, "month": parts // 100, "day": parts % 100})
    dates = pd.DatetimeIndex(pd.to_datetime(fields, errors="coerce"))
    return numbers if dates.hasnans else dates
