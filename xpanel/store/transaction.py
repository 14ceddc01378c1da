"""A write to a store: all of it or none, by one writer at a time."""

import json
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from xpanel.errors import StoreError, warn
from xpanel.files import already_exists
from xpanel.files.disk import copy_permissions, flush
from xpanel.files.locations import Location
from xpanel.store import permissions
from xpanel.store.claims import GROUP, WRITES, Claim, announce, claiming, dead_rivals
from xpanel.store.moving import (
    DISCARDED,
    discard_root,
    move_into_place,
    require_standing,
    unarrived,
)
from xpanel.store.versions import (
    PLAN,
    PREPARED,
    ROOT_FILES,
    Plan,
    Version,
    current_version,
    has_root,
    old_pointer,
    plan_of,
    store_files,
)

Mode: TypeAlias = Literal["create", "overwrite", "append"]

SHARE_THE_PATH = "On a cluster, write to a path that the client and all workers share"


@dataclass(frozen=True)
class Draft:
    """The new store while it is prepared. Workers may hold it."""

    claim: Claim

    def put(self, key: str, content: bytes) -> None:
        file = self.claim.folder / PREPARED / key
        file.parent.make_folder()
        file.write(content)

    def require_in_sight(self) -> None:
        if not self.claim.stands():
            raise OSError(f"a worker cannot see the store's folder. {SHARE_THE_PATH}")


class Transaction:
    def __init__(self, claim: Claim, before: Version) -> None:
        self.draft, self.before = Draft(claim), before
        self.scratch = claim.folder.path if claim.root.is_local else None  # for other files
        self._claim = claim

    def commit(
        self, endings: Mapping[str, bytes], kept: Collection[str], spared: Collection[str]
    ) -> None:
        """Make the draft the store.

        `endings` has the last bytes of each of its files. The old store's files that are `kept`
        belong to it too, and so do the files and folders at its top that are `spared`.
        """
        claim, root = self._claim, self._claim.root
        prepared = claim.folder / PREPARED
        plan = Plan({key: ending.hex() for key, ending in endings.items()}, [])
        if lacking := unarrived(prepared, plan.endings):
            raise OSError(f"the file {lacking[0]} did not arrive. {SHARE_THE_PATH}")
        present = store_files(root)
        if lost := [key for key in kept if key not in present]:
            raise OSError(f"its chunk {lost[0]} is lost")
        if clash := {key.partition("/")[0] for key in endings} & {*spared}:
            raise OSError(f"it holds a {clash.pop()!r} that is no variable")
        plan.obsolete.extend(
            key
            for key in present
            if not (key in endings or key in kept or key in ROOT_FILES)
            and key.partition("/")[0] not in spared
        )
        if root.is_local:
            permissions.inherit(Path(prepared.path), Path(self.before.folders[-1].path))
            for path in (*Path(prepared.path).rglob("*"), Path(prepared.path)):
                flush(path)
        try:
            _publish(plan, claim)
        except OSError as error:  # a call that failed may still have had its effect
            if not _has_committed(claim, error):
                raise


@contextmanager
def writing(root: Location, mode: Mode) -> Iterator[Transaction]:
    """The store does not change during the block, except by its own `commit`."""
    try:
        _refuse_target(root, mode)
        was_there = root.facts() is not None
    except OSError as error:
        raise _failed(root, error) from error
    try:
        with claiming(root) as claim:
            before = None
            try:
                before = _begin(claim, mode)
                yield Transaction(claim, before)
            except BaseException as error:
                if not _has_committed(claim, error):
                    _remove(claim)
                    if isinstance(error, OSError):
                        raise _failed(root, error) from error
                elif isinstance(error, OSError):
                    raise _uncertain(root, error) from error
                raise
            _end(claim, before)
    finally:
        for folder in (root / WRITES, root / GROUP, *([] if was_there else [root])):
            folder.remove_if_empty()


def _refuse_target(root: Location, mode: Mode) -> None:
    is_top = "/" not in root.name.rpartition("://")[2].strip("/") and root.fs.root_marker == ""
    if is_top and not root.is_local:
        raise StoreError(f"{root} is a whole bucket or host. Name a folder in it for the store.")
    names, facts = root.entries(), root.facts()
    is_other = bool(names) and {GROUP, *ROOT_FILES}.isdisjoint(names)
    is_other |= not names and facts is not None and facts["type"] != "directory"
    if is_other and mode == "create":
        raise already_exists(root)
    if is_other:
        raise StoreError(f"{root} is not a zarr store, so it is not replaced. Choose another path.")
    for folder, inner, _ in os.walk(root.path) if root.is_local else ():
        if link := next(filter(Path.is_symlink, (Path(folder, name) for name in inner)), None):
            raise StoreError(
                f"{link} is a link, so writing {root} would change another folder. Replace the "
                "link by a copy, or choose another path."
            )


def _begin(claim: Claim, mode: Mode) -> Version:
    """Become the only writer, and finish or remove what dead ones have left."""
    root = claim.root
    _announce(claim)
    rivals = dead_rivals(claim)
    if root.is_local:
        permissions.make_private_folder(Path(claim.folder.path), Path(root.path))
        (claim.folder / DISCARDED).make_folder()
        _as_open_as_the_store(claim.folder / DISCARDED, claim.folder)
    else:
        claim.folder.make_folder()
    for rival in reversed(rivals):
        (rival.folder / DISCARDED).remove_if_empty()  # from here on, it cannot commit
        if not has_root(root) and (plan := plan_of(rival)):
            # If its files are lost, an overwrite must still work.
            with suppress(*[FileNotFoundError] if mode == "overwrite" else []):
                move_into_place(plan, rival, claim)
        rival.file.remove()
    for name, facts in (root / WRITES).entries().items():
        token = name.partition(".")[0]
        if token != claim.token and not Claim(root, token).stands():
            left = root / WRITES / name
            with suppress(OSError):  # it may be another user's, and is in nobody's way
                left.remove_folder() if facts["type"] == "directory" else left.remove()
    before = current_version(root)
    if mode == "create" and (before.root_file is not None or _is_damaged(root)):
        raise already_exists(root)
    return before


def _announce(claim: Claim) -> None:
    root = claim.root
    for attempts_left in (2, 1, 0):
        try:
            for folder in (root / GROUP, root / WRITES):
                if folder.facts() is None:
                    folder.make_folder()
                    _as_open_as_the_store(folder, root)
            announce(claim)
        except FileNotFoundError:  # a writer that ended has just removed the empty folder
            if not attempts_left:
                raise
        else:
            for file in (claim.file, claim.pulse):
                _as_open_as_the_store(file, root)
            return


def _is_damaged(root: Location) -> bool:
    """Whether a store without a root has data, which only an overwrite may remove."""
    return bool(root.entries().keys() - {GROUP})


def _publish(plan: Plan, claim: Claim) -> None:
    (claim.folder / PLAN).write(json.dumps(plan._asdict()).encode())
    if claim.root.is_local:
        _as_open_as_the_store(claim.folder / PLAN, claim.folder)
        for location in (claim.folder / PLAN, claim.folder, claim.file, claim.root / WRITES):
            flush(Path(location.path))
    require_standing(claim)
    discard_root(claim)


def _has_committed(claim: Claim, cause: BaseException) -> bool:
    """If that cannot be told, it counts as committed, so that nothing is removed."""
    try:
        return bool(plan_of(claim)) and claim.stands() and not has_root(claim.root)
    except OSError as error:
        if isinstance(cause, OSError):
            raise _uncertain(claim.root, cause) from error
        return True


def _end(claim: Claim, before: Version | None) -> None:
    root = claim.root
    try:
        if not has_root(root) and (plan := plan_of(claim)):
            move_into_place(plan, claim, claim)
        require_standing(claim)
        if not has_root(root):
            raise OSError("its root did not arrive")
    except OSError as error:
        with suppress(OSError):
            if not claim.stands():
                raise _uncertain(root, error) from error
        warn(
            f"The new store at {root} is complete, but could not be moved into place: {error}. "
            "xpanel reads it as it is, and the next write moves it. Until then, other programs "
            "find no store there."
        )
        return
    _remove(claim)
    with suppress(OSError):
        if before and not before.is_in_place:
            (aside,) = before.folders
            (aside.parent if root.is_local else aside).remove_folder()
        if not root.is_local:
            old_pointer(root).remove()


def _remove(claim: Claim) -> None:
    with suppress(OSError):  # the next writer removes what is left
        claim.file.remove()
        claim.folder.remove_folder()


def _as_open_as_the_store(part: Location, model: Location) -> None:
    if part.is_local:
        copy_permissions(Path(model.path), Path(part.path))


def _uncertain(root: Location, cause: BaseException) -> StoreError:
    return StoreError(
        f"Could not write {root}: {cause}. It holds the old store or a new one, whole. Open it to "
        "see which."
    )


def _failed(root: Location, error: OSError) -> StoreError:
    return StoreError(f"Could not write {root}: {error}. Nothing was replaced.")
