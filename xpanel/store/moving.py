"""Putting a prepared store in place. Each step can be repeated, by its writer or by the next.

On a disk every step is a rename out of, or into, the writer's own folder. So a writer that was
taken for dead, and whose folder was removed, can do no harm if it wakes.
"""

import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path, PurePosixPath

from xpanel.files.disk import copy_permissions, flush
from xpanel.files.locations import Location
from xpanel.store.claims import Claim
from xpanel.store.versions import METADATA, PREPARED, ROOT_FILES, Plan

DISCARDED = "discarded"  # in a writer's folder
ENDING_BYTES = 4


def move_into_place(plan: Plan, author: Claim, mover: Claim) -> None:
    root, prepared = author.root, author.folder / PREPARED
    keys = [key for key in plan.endings if key != METADATA]
    # Once a new file is in place, an old name may lead to it: `x` and `X` are one on macOS.
    if (prepared / keys[0]).facts():
        root.each(lambda key: discard(root / key, mover), plan.obsolete)
    folders = _folders_of(keys)
    for folder in sorted({*_folders_of(plan.obsolete)} - {*folders}, reverse=True):
        (root / folder).remove_if_empty()
    for folder in folders:
        _make_like(prepared / folder, root / folder)
    root.each(lambda key: _move(prepared / key, root / key), keys)
    if lacking := unarrived(root, {key: plan.endings[key] for key in keys}):
        raise FileNotFoundError(f"the file {lacking[0]} is not as it was prepared")
    if root.is_local:
        for folder in (*folders, "."):
            flush(Path(root.path, folder))
    _move(prepared / METADATA, root / METADATA)
    if root.is_local:
        flush(Path(root.path))


def discard_root(mover: Claim) -> None:
    for name in ROOT_FILES:
        discard(mover.root / name, mover)
    if mover.root.is_local:
        flush(Path(mover.root.path))


def discard(file: Location, mover: Claim) -> None:
    if not file.is_local:
        require_standing(mover)
        if (file.facts() or {}).get("type") != "directory":  # then a new file is in it
            file.remove()
        return
    try:
        Path(file.path).replace(Path(mover.folder.path, DISCARDED, uuid.uuid4().hex))
    except (FileNotFoundError, NotADirectoryError):
        if Path(file.path).is_file():
            raise _taken_over() from None


def require_standing(claim: Claim) -> None:
    if not claim.stands():
        raise _taken_over()


def unarrived(folder: Location, endings: dict[str, str]) -> list[str]:
    found = folder.each(lambda key: (folder / key).read_if_there(-ENDING_BYTES), endings)
    return [
        key for key, end in zip(endings, found, strict=True) if (end or b"").hex() != endings[key]
    ]


def _taken_over() -> OSError:
    return OSError("this process stood still for so long that another writer took its place")


def _move(source: Location, target: Location) -> None:
    with suppress(FileNotFoundError):  # it was moved before; that it arrived is checked after
        Path(source.path).replace(target.path) if source.is_local else source.copy_to(target)


def _make_like(model: Location, folder: Location) -> None:
    is_new = folder.is_local and not Path(folder.path).is_dir()
    folder.make_folder()
    if is_new:
        copy_permissions(Path(model.path), Path(folder.path))


def _folders_of(keys: Iterable[str]) -> list[str]:
    """Each before those within it."""
    return sorted({str(folder) for key in keys for folder in PurePosixPath(key).parents[:-1]})
