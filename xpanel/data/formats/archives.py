"""Files inside a zip archive, read where they are."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import PurePosixPath
from typing import IO, Any

from xpanel.files.locations import Location


def members(file: Location) -> list[Location] | None:
    """The files in it, or None if it is no archive of files, but perhaps a workbook."""
    if file.fs.cat_file(file.path, 0, 4) != b"PK\x03\x04":
        return None
    archive = _Archive(file)
    if {"[Content_Types].xml", "mimetype"} & archive.sizes.keys():
        return None
    return [
        replace(file, fs=archive, path=path, name=f"{file}/{path}")
        for path in sorted(archive.sizes)
        if not any(part.startswith((".", "__MACOSX")) for part in PurePosixPath(path).parts)
    ]


class _Archive:
    """As much of a file system as the readers use. Unlike fsspec's, it holds no file open."""

    def __init__(self, file: Location) -> None:
        self._file = file
        with self._opened() as archive:
            self.sizes = {i.filename: i.file_size for i in archive.infolist() if not i.is_dir()}

    @contextmanager
    def _opened(self) -> Iterator[zipfile.ZipFile]:
        with self._file.fs.open(self._file.path, "rb") as raw, zipfile.ZipFile(raw) as archive:
            yield archive

    @contextmanager
    def open(self, path: str, mode: str) -> Iterator[IO[bytes]]:
        with self._opened() as archive, archive.open(path) as member:
            yield member

    def cat_file(self, path: str, start: int, end: int) -> bytes:
        with self.open(path, "rb") as member:
            return member.read(end)[start:]

    def size(self, path: str) -> int:
        return self.sizes[path]

    def info(self, path: str) -> Any:
        return self._file.fs.info(self._file.path)
