"""The user's own codes for missing values, in whatever type a column holds them."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xpanel.arrays import Floats
from xpanel.data.formats.table import Facts
from xpanel.data.long.options import Options
from xpanel.data.periods import parse_periods
from xpanel.errors import DataError

_EXPORTED_DIGITS = (8, 9, 15, 16)  # Stata writes its -99.9 as -99.900002


class MissingCodes:
    def __init__(self, options: Options) -> None:
        self._given = options.missing
        numbers = [_number(code, options.decimal) for code in options.missing]
        self._numbers = np.array([number for number in numbers if number is not None], float)
        self._dates = [day for code in self._given if (day := _date(code, options.date_order))]
        # -99.0 also stands for the code -99, but 099 not for 99.
        whole = [re.sub(r"\.0+$", "", code) for code in self._given]
        self.texts = list(dict.fromkeys([*self._given, *whole]))

    def removed(self, cells: pa.Array, facts: Facts) -> pa.Array:
        """Null for every number or date that is a code. Text is left as it is."""
        kind = cells.type
        if not self._given:
            return cells
        if pa.types.is_dictionary(kind):
            return pa.DictionaryArray.from_arrays(
                cells.indices, self.removed(cells.dictionary, facts)
            )
        if pa.types.is_struct(kind):
            parts = [self.removed(part, facts) for part in cells.flatten()]
            return pa.StructArray.from_arrays(parts, fields=list(kind))
        if pa.types.is_timestamp(kind):
            return pc.if_else(pc.is_in(cells, pa.array(self._dates, kind)), None, cells)
        if not (pa.types.is_floating(kind) or pa.types.is_integer(kind) or kind == pa.bool_()):
            return cells
        labelled = [code for code, label in facts.labels.items() if label in self._given]
        codes = np.append(self._as_stored(kind, facts.n_bytes), labelled)
        numbers = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return pc.if_else(np.isin(numbers, codes), None, cells)

    def _as_stored(self, kind: pa.DataType, n_bytes: int) -> Floats:
        """The codes, and what storing them has made of them."""
        codes = self._numbers
        if not pa.types.is_floating(kind):
            return codes
        with np.errstate(over="ignore"):
            rounded = codes.astype(np.float16 if n_bytes == 2 else np.float32)
        fits = np.isfinite(rounded)
        if kind != pa.float64():
            return np.append(codes, rounded[fits])
        lost = 8 * (8 - n_bytes)  # the bits that SAS cuts off
        cut = (codes.view(np.int64) >> lost << lost).view(np.float64)
        # A double may once have been single. But 99999999 would then take 100000000 with it.
        is_harmless = (np.abs(codes) > 2**53) | (np.floor(codes) != codes)
        singles = rounded[fits & is_harmless].tolist()
        written = [float(f"{single:.{n}g}") for single in singles for n in _EXPORTED_DIGITS]
        return np.concatenate([codes, cut, singles, written])


def _number(code: str, decimal: str | None) -> float | None:
    if decimal == ",":
        code = code.replace(".", "") if "," in code else code
    elif re.search(r"\d,\d{3}(?!\d)", code):  # it may set off thousands
        if decimal is None:
            return None
        code = code.replace(",", "")
    with suppress(ValueError):
        number = float(code.replace(",", ".").replace("\u2212", "-"))
        return number if not np.isnan(number) else None
    return None


def _date(code: str, date_order: str | None) -> pd.Timestamp | None:
    code = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", code)
    with suppress(DataError):
        if len(code) >= 8 and isinstance(
            day := parse_periods(pd.Index([code]), date_order=date_order)[0], pd.Timestamp
        ):
            return day
    return None
