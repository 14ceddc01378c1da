"""A text file's lines, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from xpanel.errors import DataError
from xpanel.files.locations import Location

_MARKS = {  # UTF-32 first: one of its marks begins like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_UNDECODED = re.compile("[\udc80-\udcff]")  # what surrogateescape makes of a byte
_AS_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


class Lines:
    """Reads whole lines, and counts them. Every line end comes out as a line feed."""

    def __init__(
        self, text: IO[str], raw: Any, file: Location, encoding: str | None, obeys_encoding: bool
    ) -> None:
        self._text, self._raw, self._file, self._encoding = text, raw, file, encoding
        self._size = file.fs.size(file.path) or 1
        self.count = 0
        self.obeys_encoding = obeys_encoding  # else the file declares another
        self.doubt = ""  # a warning, if the encoding had to be assumed

    def read(self, characters: int = 0) -> str:
        """At least so many characters, up to the end of a line."""
        lines = self._text.read(characters) + self._text.readline()
        if not lines.isascii() and (undecoded := _UNDECODED.search(lines)):
            lines = self._assume_western(lines, undecoded.start())
        if lines and not lines.endswith("\n"):
            lines += "\n"
        # On a block, NumPy counts several times as fast as str does.
        self.count += int(np.count_nonzero(np.frombuffer(lines.encode(), np.uint8) == ord("\n")))
        return lines

    @property
    def done(self) -> float:
        return min(1.0, self._raw.tell() / self._size)

    def _assume_western(self, lines: str, first: int) -> str:
        # Byte by byte, so that one stray letter does not garble a file that is otherwise UTF-8.
        number = self.count + lines.count("\n", 0, first) + 1
        place = f"Line {number} of {self._file}"
        if self._encoding:
            raise DataError(f"{place} is not in the encoding {self._encoding}. Pass the right one.")
        lines = as_western(lines)
        start = max(first - 20, lines.rfind("\n", 0, first) + 1)
        example = lines[start : first + 20].partition("\n")[0]
        self.doubt = self.doubt or (
            f"{place} is not UTF-8, and was read in the code page cp1252 as {example!r}. If that "
            "text looks wrong, pass encoding= (--encoding), such as 'cp1250', 'cp1251' or 'gbk'."
        )
        return lines


def as_western(text: str) -> str:
    """With the bytes that could not be decoded read in the code page cp1252."""
    return text.translate(_AS_WESTERN)


def require_encoding(encoding: str | None) -> None:
    try:
        "".encode(encoding or "utf-8")
    except (LookupError, TypeError):
        raise DataError(
            f"There is no encoding {encoding!r}. Use a name such as 'cp1252' or 'utf-16'."
        ) from None


@contextmanager
def open_lines(file: Location, encoding: str | None) -> Iterator[Lines]:
    with file.fs.open(file.path, "rb") as raw:
        magic = raw.read(10)
        raw.seek(0)
        stream = next(
            (unpack(raw) for m, unpack in _COMPRESSIONS.items() if re.match(m, magic)), raw
        )
        start = stream.read(1024)
        stream.seek(0)
        marked = _marked_encoding(start)
        codec = marked or encoding or _unmarked_encoding(start, file)
        text = io.TextIOWrapper(stream, codec, errors="surrogateescape")
        try:
            yield Lines(text, raw, file, encoding, _agree(marked, encoding))
        finally:
            text.detach()  # closing is the file system's business


def _agree(marked: str | None, encoding: str | None) -> bool:
    if not (marked and encoding):
        return True
    return codecs.lookup(encoding).name.startswith(marked.removesuffix("-sig"))


def _marked_encoding(start: bytes) -> str | None:
    return next((codec for mark, codec in _MARKS.items() if start.startswith(mark)), None)


def _unmarked_encoding(start: bytes, file: Location) -> str:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    if re.search(rb"[\x01-\x08]", start):
        raise DataError(
            f"{file} is in no format that xpanel reads. Unpack it, or save it as CSV, Parquet, "
            "xlsx, Stata's dta, SAS's sas7bdat or SPSS's sav."
        )
    return "utf-8"
