"""Writing files and folders so that they appear whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from xpanel.errors import StoreError

PathLike: TypeAlias = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place if the block succeeds."""
    target = Path(path).expanduser().resolve()
    refuse_existing(target, overwrite)
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        refuse_existing(target, overwrite)
        _move_into_place(scratch, target)
    except OSError as error:
        raise StoreError(f"Could not write {target}: {error}. Nothing was replaced.") from error
    finally:
        _remove(scratch)


def write_text(path: PathLike, text: str, *, overwrite: bool) -> None:
    with replacing(path, overwrite=overwrite) as scratch, scratch.open("w", encoding="utf-8") as f:
        f.write(text)
        f.flush()
        os.fsync(f.fileno())


def refuse_existing(target: Path, overwrite: bool) -> None:
    if target.exists() and not overwrite:
        raise StoreError(
            f"{target} already exists. Pass overwrite=True (--overwrite) to replace it."
        )


def _move_into_place(scratch: Path, target: Path) -> None:
    if not (scratch.is_dir() and target.is_dir()):
        scratch.replace(target)
        return
    # A rename cannot replace a folder, so the old one steps aside first.
    previous = scratch.with_suffix(".previous")
    target.rename(previous)
    try:
        scratch.rename(target)
    except BaseException:
        previous.rename(target)
        raise
    _remove(previous)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    elif path.exists():
        path.unlink()
