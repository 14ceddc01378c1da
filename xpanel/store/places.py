"""Where a store is, and how a finished one takes the place of another.

On a local disk a folder is renamed. Behind a URL nothing can be, so a small file beside the store
points to the finished copy for as long as that is being copied into place.
"""

import re
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from xpanel.data.locations import Location
from xpanel.errors import StoreError, warn
from xpanel.files import already_exists, clean_up_after_kills, replacing

_ROOT_FILES = ("zarr.json", ".zgroup")


def zarr_store(location: Location, read_only: bool = False) -> Store:
    if location.is_local:
        return LocalStore(location.path, read_only=read_only)
    return FsspecStore.from_url(location.name, read_only=read_only)


def current_store(target: Location) -> Location:
    """Where the whole store is now, even if its last writer was killed."""
    target.fs.invalidate_cache()
    if not target.is_local:
        target = _pointed_to(target) or target
    elif not target.fs.exists(target.path):
        clean_up_after_kills(Path(target.path))
    if not target.fs.isdir(target.path):
        raise StoreError(f"There is no store at {target}. Check the path, or write one first.")
    return target


@contextmanager
def replacing_store(target: Location, overwrite: bool) -> Iterator[tuple[Location, Path]]:
    """Yield where to write the store, and a local folder for other scratch files."""
    if target.is_local:
        if overwrite:
            _refuse_other_content(target)
        with replacing(target.path, overwrite=overwrite) as scratch:
            yield (
                replace(target, path=scratch.as_posix()),
                Path(tempfile.mkdtemp(dir=scratch.parent)),
            )
        return
    try:
        with (
            _replacing_remote(target, overwrite) as remote,
            tempfile.TemporaryDirectory() as folder,
        ):
            yield remote, Path(folder)
    except OSError as error:
        raise StoreError(f"Could not write {target}: {error}. Nothing was replaced.") from error


def _refuse_other_content(target: Location) -> None:
    fs, path = target.fs, target.path
    if any(fs.exists(target / marker) for marker in (*_ROOT_FILES, "_xpanel")):
        return
    if fs.isfile(path) or (fs.isdir(path) and fs.ls(path)):
        raise StoreError(
            f"{target} is not a zarr store, so it is not replaced. Choose another path."
        )


@contextmanager
def _replacing_remote(target: Location, overwrite: bool) -> Iterator[Location]:
    if "/" not in target.name.rpartition("://")[2].strip("/") and target.fs.root_marker == "":
        raise StoreError(f"{target} is a whole bucket or host. Name a folder in it for the store.")
    _settle(target)
    _refuse_taken(target, overwrite)
    scratch = _beside(target, f"{uuid.uuid4().hex[:8]}.partial")
    try:
        yield scratch
        _refuse_taken(target, overwrite)
        target.fs.pipe_file(_beside(target, "next").path, _last_part(scratch).encode())
    except BaseException:
        with suppress(OSError):
            if not _pointed_to(target):
                _remove(scratch)
        raise
    try:
        _settle(target)
    except OSError as error:
        warn(
            f"The new store is complete in {scratch}, but could not be copied to {target}: {error}."
            " xpanel reads it from there until the next write; other programs cannot read it."
        )


def _refuse_taken(target: Location, overwrite: bool) -> None:
    target.fs.invalidate_cache()
    if overwrite:
        _refuse_other_content(target)
    elif target.fs.find(target.path):
        raise already_exists(target)


def _settle(target: Location) -> None:
    """Copy a finished store into place, if there is one, and remove what writers left behind."""
    fs, pointer = target.fs, _beside(target, "next")
    fs.invalidate_cache()
    if finished := _pointed_to(target):
        # The root's metadata goes first and comes last, so that no reader takes a part for a store.
        for marker in _ROOT_FILES:
            if fs.exists(target / marker):
                fs.rm_file(target / marker)
        _remove(target)
        files = [file.removeprefix(finished / "") for file in fs.find(finished.path)]
        for file in sorted(files, key=lambda file: file in _ROOT_FILES):
            fs.makedirs((target / file).rpartition("/")[0], exist_ok=True)
            try:
                fs.cp_file(finished / file, target / file)
            except NotImplementedError:
                fs.pipe_file(target / file, fs.cat_file(finished / file))
    if fs.exists(pointer.path):
        fs.rm_file(pointer.path)
    with suppress(FileNotFoundError):
        for path in fs.ls(target.beside("").path, detail=False):
            if _is_scratch(name := path.rstrip("/").rpartition("/")[2], target):
                _remove(target.beside(name))


def _pointed_to(target: Location) -> Location | None:
    pointer = _beside(target, "next")
    name = target.fs.cat_file(pointer.path).decode() if target.fs.exists(pointer.path) else ""
    return target.beside(name) if _is_scratch(name, target) else None


def _is_scratch(name: str, target: Location) -> bool:
    return bool(re.fullmatch(rf"\.{re.escape(_last_part(target))}\.[0-9a-f]{{8}}\.partial", name))


def _beside(target: Location, ending: str) -> Location:
    return target.beside(f".{_last_part(target)}.{ending}")


def _last_part(location: Location) -> str:
    return location.path.rpartition("/")[2]


def _remove(folder: Location) -> None:
    # One by one, since fsspec's rm would take brackets in a name for a pattern.
    folder.fs.invalidate_cache()
    entries = folder.fs.find(folder.path, withdirs=True, detail=True)
    for path in sorted(entries, reverse=True):
        if entries[path]["type"] == "directory":
            with suppress(OSError, NotImplementedError):  # most such systems have no folders
                folder.fs.rmdir(path)
        else:
            folder.fs.rm_file(path)
