"""A local path or an fsspec URL, seen alike."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from xpanel.errors import DataError
from xpanel.files import PathLike


@dataclass(frozen=True)
class Location:
    fs: Any  # an fsspec file system
    path: str  # within it; absolute, since workers may have another working directory
    name: str  # as the user wrote it
    is_local: bool

    @classmethod
    def of(cls, where: PathLike) -> "Location":
        import fsspec
        from fsspec.implementations.local import LocalFileSystem

        if not isinstance(where, str | os.PathLike):
            raise DataError(f"Expected a path or a URL, not {type(where).__name__}.")
        name = path = os.fspath(where)
        if "://" in name:
            try:
                fs, path = fsspec.url_to_fs(name)
            except (ImportError, ValueError) as error:
                raise DataError(f"Cannot use the URL {name}: {error}") from error
            if not isinstance(fs, LocalFileSystem):
                return cls(fs, path.rstrip("/"), name.rstrip("/"), is_local=False)
        return cls(LocalFileSystem(), Path(path).expanduser().resolve().as_posix(), name, True)

    def __str__(self) -> str:
        return self.name

    def __truediv__(self, part: str) -> str:
        return f"{self.path}/{part}"

    def beside(self, last_part: str) -> "Location":
        path, name = (f"{whole.rpartition('/')[0]}/{last_part}" for whole in (self.path, self.name))
        return replace(self, path=path, name=name)
