"""Reading period labels, however they are spelt, as numbers or dates."""

import re

import numpy as np
import pandas as pd

from xpanel.errors import DataError

_YEAR_AND_PART = re.compile(r"(?P<year>\d{4})[-\s]?(?P<kind>[qmh])(?P<part>\d{1,2})", re.IGNORECASE)
_MONTHS_PER_PART = {"m": 1, "q": 3, "h": 6}
_PLAUSIBLE_YEARS = range(1800, 2200)


def parse_periods(labels: pd.Index, *, packed_dates: bool = True) -> pd.Index:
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
        texts = labels.astype(str).str.strip()
        numbers = pd.to_numeric(texts, errors="coerce")
        if numbers.isna().any():
            # Plain numbers go last, so that an error names the label that is at fault.
            dates = {text: _parse_date(text) for text in texts[numbers.isna()]}
            return pd.DatetimeIndex([dates.get(text) or _refuse_mixed(text) for text in texts])
        labels = numbers
    values = labels.to_numpy(dtype=float)
    if not (np.abs(values) < 2**53).all():
        raise DataError(f"{labels[np.abs(values).argmax()]} cannot be a period. Correct it.")
    if (values % 1).any():
        return pd.Index(values)
    whole = pd.Index(values.astype(np.int64))
    return _unpack_dates(whole) if packed_dates else whole


def _parse_date(text: str) -> pd.Timestamp:
    try:
        if match := _YEAR_AND_PART.fullmatch(text):
            month = (int(match["part"]) - 1) * _MONTHS_PER_PART[match["kind"].lower()] + 1
            return pd.Timestamp(year=int(match["year"]), month=month, day=1)
        if re.match(r"\d{4}[-/]\d", text):
            return pd.Timestamp(text).tz_localize(None)
    except ValueError:
        pass
    raise DataError(
        f"Cannot read {text!r} as a period. Write periods as 2001, 2001Q3, 2001m7 or 2001-07-31."
    )


def _refuse_mixed(text: str) -> pd.Timestamp:
    raise DataError(f"The period {text!r} is a number, but others are dates. Spell them alike.")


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
