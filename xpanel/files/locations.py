"""A local path or an fsspec URL, seen alike.

fsspec's `exists`, `isdir` and `find` take a failure for an absence, and `rm` and `mv` take a name
for a pattern. So nothing here uses them: an absence is a FileNotFoundError, any other failure is
another OSError, and no answer comes from a cache.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from xpanel.errors import DataError

PathLike: TypeAlias = str | os.PathLike[str]
Facts: TypeAlias = dict[str, Any]  # of a file or folder, as fsspec's `info` gives them
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_OBJECT_STORES = frozenset({"s3", "gs", "abfs"})  # they have no folders, only names with slashes
_REQUESTS_AT_ONCE = 16


@dataclass(frozen=True)
class Location:
    fs: Any  # an fsspec file system
    path: str  # within it; absolute, since workers may have another working directory
    name: str  # as the user wrote it
    is_local: bool

    @classmethod
    def of(cls, where: "PathLike | Location") -> "Location":
        import fsspec
        from fsspec.implementations.local import LocalFileSystem

        if isinstance(where, Location):
            return where
        if not isinstance(where, str | os.PathLike):
            raise DataError(f"Expected a path or a URL, not {type(where).__name__}.")
        name = path = os.fspath(where)
        protocol, colon, _ = name.partition(":/")
        if colon and "://" not in name and protocol in fsspec.available_protocols():
            raise DataError(f"{name} looks like a URL that pathlib has shortened. Pass it as text.")
        if "://" in name:
            try:
                fs, path = fsspec.url_to_fs(name)
            except Exception as error:  # some file systems connect at once
                raise DataError(f"Cannot use the URL {name}: {error}") from error
            if not isinstance(fs, LocalFileSystem):
                fs.invalidate_cache()
                return cls(fs, path.rstrip("/"), name.rstrip("/"), is_local=False)
        return cls(LocalFileSystem(), Path(path).expanduser().resolve().as_posix(), name, True)

    def __str__(self) -> str:
        return self.name

    def __truediv__(self, part: str) -> "Location":
        return replace(self, path=f"{self.path}/{part}", name=f"{self.name}/{part}")

    @property
    def parent(self) -> "Location":
        path = self.path.rpartition("/")[0]
        return replace(self, path=path, name=self.name.rpartition("/")[0] or path)

    @property
    def last_part(self) -> str:
        return self.path.rpartition("/")[2]

    def read(self, start: int | None = None, end: int | None = None) -> bytes:
        with self._asking():
            return self.fs.cat_file(self.path, start=start, end=end)

    def read_if_there(self, start: int | None = None) -> bytes | None:
        with suppress(FileNotFoundError):
            return self.read(start)
        return None

    def facts(self) -> Facts | None:
        with suppress(FileNotFoundError), self._asking():
            return self.fs.info(self.path)
        return None

    def entries(self) -> dict[str, Facts]:
        """What this folder holds, by name. A file, or a folder that is not there, holds nothing."""
        with suppress(FileNotFoundError), self._asking():
            listing = self.fs.ls(self.path, detail=True)
            paths = {facts["name"].rstrip("/"): facts for facts in listing}
            return {p.rpartition("/")[2]: facts for p, facts in paths.items() if p != self.path}
        return {}

    def is_folder(self, facts: Facts) -> bool:
        """By its entry in a listing, which may not say what a link leads to."""
        if facts["type"] in ("link", "other"):
            facts = self.facts() or facts
        return facts["type"] == "directory"

    def files(self) -> dict[str, Facts]:
        """The files at any depth in this folder, by their paths within it."""
        if self._is_object_store:  # which lists a whole tree in one request
            with suppress(FileNotFoundError), self._asking():
                found = self.fs.find(self.path, detail=True)
                inside = (p for p in found if p.startswith(f"{self.path}/") and p[-1] != "/")
                return {p.removeprefix(f"{self.path}/"): found[p] for p in inside}
            return {}
        files: dict[str, Facts] = {}
        for name, facts in self.entries().items():
            if (self / name).is_folder(facts):
                files |= {f"{name}/{key}": inner for key, inner in (self / name).files().items()}
            else:
                files[name] = facts
        return files

    def write(self, content: bytes) -> None:
        """Into a folder that exists, where the file system has folders."""
        with self._asking():
            self.fs.pipe_file(self.path, content)

    def copy_to(self, target: "Location") -> None:
        with self._asking():
            try:
                self.fs.cp_file(self.path, target.path)
            except NotImplementedError:
                target.write(self.read())

    def make_folder(self) -> None:
        if not self._is_object_store:  # there it would make a bucket of a mistyped name
            with self._asking():
                self.fs.makedirs(self.path, exist_ok=True)

    def remove(self) -> None:
        with suppress(FileNotFoundError), self._asking():
            self.fs.rm_file(self.path)

    def remove_if_empty(self) -> None:
        if not self._is_object_store:
            with suppress(OSError), self._asking():
                if self.is_local or not self.entries():  # HDFS would remove a full one too
                    self.fs.rmdir(self.path)

    def remove_folder(self) -> None:
        if self._is_object_store:
            self.each(Location.remove, [self / key for key in self.files()])
            return
        for name, facts in self.entries().items():
            is_folder = facts["type"] == "directory" and not facts.get("islink")
            (self / name).remove_folder() if is_folder else (self / name).remove()
        self.remove_if_empty()

    def each(self, request: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        """Many small requests: side by side where each one waits for a server."""
        if not self._is_object_store:
            return list(map(request, items))
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            return list(pool.map(request, items))

    @property
    def _is_object_store(self) -> bool:
        protocol = self.fs.protocol
        return not _OBJECT_STORES.isdisjoint([protocol] if isinstance(protocol, str) else protocol)

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            self.fs.invalidate_cache()
            yield
        except NotADirectoryError as error:
            raise FileNotFoundError(*error.args) from error
        except (OSError, MemoryError, Warning):
            raise
        except Exception as error:  # the clients of object stores have errors of their own
            raise ConnectionError(str(error) or type(error).__name__) from error
