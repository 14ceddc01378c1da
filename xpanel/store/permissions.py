"""Leaving a store on a disk as open, and as closed, as it was."""

import stat
from pathlib import Path

from xpanel.files.disk import copy_permissions
from xpanel.store.versions import METADATA, METADATA_FILES


def make_private_folder(folder: Path, store: Path) -> None:
    """A writer's folder, which is closed to anyone to whom a part of the store is."""
    folder.mkdir()
    copy_permissions(store, folder)
    mode = before = stat.S_IMODE(folder.stat().st_mode)
    parts = [*store.iterdir(), *store.glob(f"*/{METADATA}")]
    for readable, rights in ((stat.S_IRGRP, stat.S_IRWXG), (stat.S_IROTH, stat.S_IRWXO)):
        if not all(part.stat().st_mode & readable for part in parts if part.exists()):
            mode &= ~rights
    if mode != before:
        folder.chmod(mode)


def inherit(prepared: Path, store: Path) -> None:
    """Each file and folder becomes like the one that it replaces, or else like its neighbours."""
    for path in (prepared, *prepared.rglob("*")):
        place = store / path.relative_to(prepared)
        folders = place.parents[: len(path.relative_to(prepared).parts)]
        if path.is_dir():
            model = next(filter(Path.is_dir, (place, *folders)), None)
        else:
            neighbours = (folder / name for folder in folders for name in METADATA_FILES)
            model = place if place.is_file() else next(filter(Path.is_file, neighbours), None)
        if model:
            copy_permissions(model, path)
