"""A table that is a file."""

import re

from xpanel.data.formats.failures import reading
from xpanel.data.formats.table import Table
from xpanel.files.locations import Location

_STAMPS = ("size", "mtime", "ETag", "etag", "LastModified")


def is_a_part(file: Location) -> bool:
    """Whether it is named as Spark, Dask and Arrow name the parts of a table."""
    return re.search(r"(^|/)(part[-._]\d[^/]*|\d+\.part)$", file.path) is not None


class FileTable(Table):
    def __init__(self, file: Location) -> None:
        self.name, self.path, self._file = str(file), str(file), file
        self.is_a_part = is_a_part(file)
        self._stamp = self._present_stamp()

    def has_changed(self) -> bool:
        return self._present_stamp() != self._stamp

    def _present_stamp(self) -> list[object]:
        with reading(self._file):
            info = self._file.fs.info(self._file.path)
        return [info.get(key) for key in _STAMPS]
