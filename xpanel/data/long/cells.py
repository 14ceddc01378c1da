"""Reading cells of text: trimming them, and telling missing values and numbers."""

import string
import unicodedata
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache, reduce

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
_LOGICAL = {
    word: digit
    for digit, base in (("1", "true"), ("0", "false"))
    for word in (base, base.title(), base.upper())
}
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


def as_text(cells: pa.Array) -> pa.Array:
    if pa.types.is_struct(cells.type):
        return pc.coalesce(*map(as_text, cells.flatten()))
    if pa.types.is_dictionary(cells.type):
        return as_text(cells.dictionary).take(cells.indices)
    if pa.types.is_timestamp(cells.type):  # by NumPy, which can write any year
        dates = np.datetime_as_string(cells.to_numpy(zero_copy_only=False), "us")
        text = pa.array(dates, pa.string(), mask=mask_of(cells.is_null()))
        return pc.replace_substring_regex(
            pc.replace_substring(text, "T", " "), r"( 00:00:00)?\.0+$", ""
        )
    if pa.types.is_floating(cells.type):  # Arrow would write a long whole number with an exponent
        whole = pc.if_else(are_whole(cells), cells, None).cast(pa.int64())
        text = pc.coalesce(whole.cast(pa.string()), cells.cast(pa.string()))
        return pc.if_else(pc.is_nan(cells), NO_TEXT, text)
    return cells.cast(pa.string())


def are_whole(numbers: pa.Array) -> pa.Array:
    return pc.and_(pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(numbers), 2.0**53))


def is_empty(cells: pa.Array) -> pa.Array:
    if pa.types.is_struct(cells.type):
        return reduce(pc.and_, map(is_empty, cells.flatten()))
    return (without(cells, [""]) if cells.type == pa.string() else cells).is_null(nan_is_null=True)


def _bytes(text: pa.Array) -> tuple[AnyArray, AnyArray]:
    """The bytes of all cells in a row, and where each cell starts and the last one ends.

    One look at these spares most columns a search of every cell.
    """
    if not len(text):
        return np.empty(0, np.uint8), np.zeros(1, np.int32)
    _, bounds, content = text.buffers()
    bounds = np.frombuffer(bounds, np.int32, len(text) + 1, 4 * text.offset)
    content = np.frombuffer(content or b"", np.uint8)[bounds[0] : bounds[-1]]
    return content, bounds - bounds[0] if bounds[0] else bounds


def has_byte(text: pa.Array, sign: str) -> bool:
    return bool((_bytes(text)[0] == ord(sign)).any())


def tidied(cells: pa.Array) -> pa.Array:
    """Cells that a person wrote: trimmed, and null if empty."""
    if pa.types.is_struct(cells.type):
        parts = list(map(tidied, cells.flatten()))
        return pa.StructArray.from_arrays(parts, fields=list(cells.type))
    return without(trimmed(cells), [""]) if cells.type == pa.string() else cells


def trimmed(text: pa.Array) -> pa.Array:
    """Without stray spaces, and with each accented letter in one spelling."""
    if _bytes(text)[0].view(np.int8).min(initial=127) > ord(" "):  # all visible ASCII
        return text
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
    shortest = pc.min(pc.binary_length(text)).as_py() or 0
    if not len(possible := _at_least(shortest, tuple(markers))):
        return text
    is_marker = pc.is_in(text, possible)
    return pc.if_else(is_marker, NO_TEXT, text) if is_marker.true_count else text


@lru_cache(256)
def _at_least(n_bytes: int, markers: tuple[str, ...]) -> pa.Array:
    return pa.array([marker for marker in markers if len(marker.encode()) >= n_bytes], pa.string())


def plain_spellings(text: pa.Array) -> AnyArray:
    """What `spellings` gives for cells that `plain_numbers` reads, at a fraction of the cost."""
    content, bounds = _bytes(text)
    n_points = np.count_nonzero(content == ord("."))
    if not n_points:
        return np.full(len(text), Spelling.PLAIN, np.int8)
    found = np.full(len(text), Spelling.POINT, np.int8)
    if n_points < len(text):
        found[pc.find_substring(text, ".").to_numpy() < 0] = Spelling.PLAIN
    short = np.flatnonzero(np.diff(bounds) <= len("-123.456"))
    starts, ends = bounds[short], bounds[short + 1]
    starts = starts + np.isin(content[starts], list(b"+-"))
    fits = (ends - starts >= len("1.234")) & (ends - starts <= len("123.456"))
    short, starts, ends = short[fits], starts[fits], ends[fits]
    is_either = (content[ends - 4] == ord(".")) & (content[starts] != ord("0"))
    for place in (2, 3):  # where an exponent would show
        is_either &= content[ends - place] <= ord("9")
    found[short[is_either]] = Spelling.POINT_OR_THOUSANDS
    return found


def spellings(text: pa.Array) -> AnyArray:
    """The `Spelling` of each cell, none of which is null."""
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
    if decimal == "." and (numbers := plain_numbers(text)) is not None:
        return numbers
    text = pc.replace_substring(_with_plain_signs(text), " ", "")
    text = pc.replace_substring(text, "," if decimal == "." else ".", "")
    return pc.replace_substring(text, ",", ".").cast(pa.float64())


def count_logical(text: pa.Array) -> int:
    return int(pc.is_in(text, pa.array(list(_LOGICAL))).true_count)


def logical_as_digits(text: pa.Array) -> pa.Array:
    places = pc.index_in(text, pa.array(list(_LOGICAL)))
    return pc.coalesce(pa.array(list(_LOGICAL.values())).take(places), text)


def plain_numbers(text: pa.Array) -> pa.Array | None:
    """The cells as float64, if all are numbers as a program writes them."""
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
