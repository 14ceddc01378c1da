"""Single files, on a disk or behind a URL, written so that they appear whole or not at all."""

import glob
import os
import time
import uuid
from contextlib import suppress
from pathlib import Path

from xpanel.errors import StoreError
from xpanel.files.disk import copy_permissions, flush
from xpanel.files.locations import Location, PathLike

__all__ = ["PathLike", "already_exists", "read_bytes", "refuse_existing", "write_text"]

_STALE_SECONDS = 3600  # a scratch file of this age is from a writer that was killed


def read_bytes(path: PathLike | Location) -> bytes | None:
    """None if there is no such file."""
    try:
        return Location.of(path).read_if_there()
    except OSError as error:
        raise StoreError(f"Cannot read {path}: {error}.") from error


def write_text(path: PathLike | Location, text: str, *, overwrite: bool) -> None:
    refuse_existing(path, overwrite)
    target = Location.of(path)
    try:
        target.parent.make_folder()
        if target.is_local:
            _write_to_disk(Path(target.path), text.encode(), overwrite)
        else:
            target.write(text.encode())
    except OSError as error:
        raise StoreError(f"Could not write {target}: {error}.") from error


def refuse_existing(path: PathLike | Location, overwrite: bool) -> None:
    try:
        if not overwrite and Location.of(path).facts():
            raise already_exists(path)
    except OSError as error:
        raise StoreError(f"Could not write {path}: {error}.") from error


def already_exists(target: object) -> StoreError:
    return StoreError(f"{target} already exists. Pass overwrite=True (--overwrite) to replace it.")


def _write_to_disk(target: Path, content: bytes, overwrite: bool) -> None:
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with scratch.open("xb") as file:
            if target.is_file():
                copy_permissions(target, scratch)
            file.write(content)
        flush(scratch)
        if overwrite or not _link(scratch, target):
            refuse_existing(target, overwrite)
            scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
    with suppress(OSError):  # it is in place, and that must not be reported as a failure
        flush(target.parent)
        for left in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.partial"):
            if time.time() - left.stat().st_mtime > _STALE_SECONDS:
                left.unlink()


def _link(scratch: Path, target: Path) -> bool:
    """Unlike a rename, a link cannot replace what another writer has just put there."""
    try:
        os.link(scratch, target)
    except OSError:  # also where the file system has no links
        return False
    return True
