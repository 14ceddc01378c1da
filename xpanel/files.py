"""Writing files and folders so that they appear whole or not at all."""

import ctypes
import errno
import glob
import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TypeAlias

from xpanel.errors import StoreError

PathLike: TypeAlias = str | os.PathLike[str]

# A write works in a folder beside its target, which holds these.
_LOCK, _NEW, _PREVIOUS = "lock", "new", "previous"
_SECONDS_TO_LOCK = 60
_AT_FDCWD, _EXCHANGE = -100, 2  # RENAME_EXCHANGE on Linux and RENAME_SWAP on macOS are both 2


@contextmanager
def replacing(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place if the block succeeds.

    Whatever else is put in the scratch path's folder is removed with it, even after a kill.
    """
    target = Path(path).expanduser().resolve()
    clean_up_after_kills(target)
    refuse_existing(target, overwrite)
    folder = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    scratch = folder / _NEW / target.name
    try:
        scratch.parent.mkdir(parents=True)
        with (folder / _LOCK).open("wb", buffering=0) as lock:
            if _take(lock):
                lock.write(b"held")
            yield scratch
            _flush_tree(scratch)
            refuse_existing(target, overwrite)
            _move_into_place(scratch, target, folder / _PREVIOUS)
    except OSError as error:
        raise StoreError(f"Could not write {target}: {error}. Nothing was replaced.") from error
    finally:
        _undo_half_swap(folder, target)
        shutil.rmtree(folder, ignore_errors=True)


def write_text(path: PathLike, text: str, *, overwrite: bool) -> None:
    with replacing(path, overwrite=overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8")


def refuse_existing(target: Path, overwrite: bool) -> None:
    if target.exists() and not overwrite:
        raise already_exists(target)


def already_exists(target: object) -> StoreError:
    return StoreError(f"{target} already exists. Pass overwrite=True (--overwrite) to replace it.")


def clean_up_after_kills(target: Path) -> None:
    """Put back what a killed write had moved aside, and remove its scratch folder."""
    for folder in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.partial"):
        with suppress(OSError), (folder / _LOCK).open("ab+") as lock:
            if _take(lock) is False:
                continue  # its writer is at work
            _undo_half_swap(folder, target)
            state = os.fstat(lock.fileno())
            # An empty lock file may be that of a writer that has only just begun.
            if _take(lock) and (state.st_size or time.time() - state.st_mtime > _SECONDS_TO_LOCK):
                shutil.rmtree(folder)


def _take(lock: IO[bytes]) -> bool | None:
    """Lock a file until it is closed or its process dies. None if there are no locks here."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _move_into_place(scratch: Path, target: Path, previous: Path) -> None:
    if not (scratch.is_dir() and target.is_dir()):
        scratch.replace(target)
    elif not _exchange(scratch, target):
        # A rename cannot replace a folder, so the old one steps aside first.
        target.rename(previous)
        scratch.rename(target)
    with suppress(OSError):  # it is in place, and that must not be reported as a failure
        _flush(target.parent)


def _undo_half_swap(folder: Path, target: Path) -> None:
    was_not_moved_in = (folder / _NEW / target.name).exists()
    if (folder / _PREVIOUS).exists() and was_not_moved_in and not target.exists():
        (folder / _PREVIOUS).rename(target)


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders in one step, where the system and the file system can."""
    if sys.platform == "win32":
        return False
    libc, first, second = ctypes.CDLL(None), os.fsencode(one), os.fsencode(other)
    if hasattr(libc, "renameat2"):
        return libc.renameat2(_AT_FDCWD, first, _AT_FDCWD, second, _EXCHANGE) == 0
    return hasattr(libc, "renamex_np") and libc.renamex_np(first, second, _EXCHANGE) == 0


def _flush_tree(path: Path) -> None:
    """Without this, a power cut could leave the new name on disk but not its content."""
    for part in (*path.rglob("*"), path):
        _flush(part)


def _flush(path: Path) -> None:
    if sys.platform == "win32" and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # not every file system can
            raise
    finally:
        os.close(descriptor)
