"""Reading cells of text: trimming them, and telling missing values and numbers."""

import string
import unicodedata
from collections.abc import Sequence
from enum import IntEnum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xpanel.arrays import AnyArray

NO_TEXT = pa.scalar(None, pa.string())
# These mean missing in every column,
MISSING_SIGNS = (
    *(".", "..", "...", "…", ":", "._", "#N/A", "N/A", "n/a", "N.A.", "n.a.", "<NA>", "\\N"),
    *(f".{letter}" for letter in string.ascii_letters),
)
# and these only among numbers, since NA is also Namibia.
MISSING_WORDS = ("NA", "na", "NaN", "nan", "NAN", "NULL", "null", "Null")
_PADDING = " \t\n\r\x00\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"


class Spelling(IntEnum):
    WORD = 0
    PLAIN = 1  # 1234: the same number whichever the decimal mark
    POINT = 2  # 1.5 or 1,234.5: a number only with a decimal point
    COMMA = 3  # 1,5 or 1.234,5
    POINT_OR_THOUSANDS = 4  # 1.234
    COMMA_OR_THOUSANDS = 5  # 1,234


def _number_pattern(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(([{thousands}]\d{{3}})+|( \d{{3}})+)"
    in_lakhs = r"[1-9]\d?(,\d\d)+,\d{3}" if thousands == "," else grouped
    digits = rf"(\d+|{grouped}|{in_lakhs})([{decimal}]\d*)?|[{decimal}]\d+"
    return rf"(?i)^[+-]?(({digits})(e[+-]?\d+)?|inf|infinity|nan)$"


_WITH_POINT, _WITH_COMMA = _number_pattern(".", ","), _number_pattern(",", ".")
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"


def mask_of(flags: pa.Array) -> AnyArray:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def trimmed(text: pa.Array) -> pa.Array:
    """Without stray spaces, and with each accented letter in one spelling."""
    text = pc.utf8_trim(text, _PADDING)
    return normalized(text, "NFC")


def normalized(text: pa.Array, form: str) -> pa.Array:
    foreign = pc.invert(pc.string_is_ascii(text)).fill_null(False)
    if not foreign.true_count:
        return text
    coded = text.filter(foreign).dictionary_encode()
    spellings = [unicodedata.normalize(form, word) for word in coded.dictionary.to_pylist()]  # type: ignore[arg-type]
    return pc.replace_with_mask(text, foreign, pa.array(spellings).take(coded.indices))


def without(text: pa.Array, markers: Sequence[str]) -> pa.Array:
    """Null for every cell that is one of the `markers`."""
    is_marker = pc.is_in(text, pa.array(markers, pa.string()))
    return pc.if_else(is_marker, NO_TEXT, text) if is_marker.true_count else text


def spellings(text: pa.Array) -> AnyArray:
    """The `Spelling` of each cell, none of which is null."""
    if _cast_to_numbers(text) is not None:  # the usual case, at a fraction of the cost
        found = np.where(mask_of(pc.match_substring(text, ".")), Spelling.POINT, Spelling.PLAIN)
        found[mask_of(pc.match_substring_regex(text, _EITHER))] = Spelling.POINT_OR_THOUSANDS
        return found
    coded = text.dictionary_encode()
    distinct = _with_plain_signs(coded.dictionary)
    point, comma, either = (
        mask_of(pc.match_substring_regex(distinct, pattern))
        for pattern in (_WITH_POINT, _WITH_COMMA, _EITHER)
    )
    has_comma = mask_of(pc.match_substring(distinct, ","))
    cases = {
        Spelling.COMMA_OR_THOUSANDS: either & has_comma,
        Spelling.POINT_OR_THOUSANDS: either,
        Spelling.PLAIN: point & comma,
        Spelling.POINT: point,
        Spelling.COMMA: comma,
    }
    return np.select(list(cases.values()), list(cases), Spelling.WORD)[coded.indices.to_numpy()]


def to_numbers(text: pa.Array, decimal: str) -> pa.Array:
    """Cells that are all known to be numbers with this decimal mark, as float64."""
    if decimal == "." and (numbers := _cast_to_numbers(text)) is not None:
        return numbers
    text = pc.replace_substring(_with_plain_signs(text), " ", "")
    text = pc.replace_substring(text, "," if decimal == "." else ".", "")
    return pc.replace_substring(text, ",", ".").cast(pa.float64())


def _cast_to_numbers(text: pa.Array) -> pa.Array | None:
    try:
        text[:16].cast(pa.float64())  # a cast that fails is slow, and most fail at once
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _with_plain_signs(text: pa.Array) -> pa.Array:
    """With a hyphen in front for any minus, and a space for any other mark between thousands."""
    text = pc.replace_substring_regex(text, "[\xa0\u2009\u202f'\u2019]", " ")
    text = pc.replace_substring(text, "\u2212", "-")
    if pc.ends_with(text, "-").true_count:
        text = pc.replace_substring_regex(text, r"^(\d.*)-$", r"-\1")
    return text
