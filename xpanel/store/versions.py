"""Which files make up a store just now. Nothing here changes anything.

A store is in place whenever its root's metadata is. A writer that has prepared and verified a new
store removes that file, moves the others into place, and brings the new root last. In between,
the new store is the prepared files, with those that are in place already. So whatever a writer
leaves behind, it cannot hide a whole store.
"""

import glob
import json
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from xpanel.files.locations import Facts, Location
from xpanel.store.claims import GROUP, Claim, claims_on

METADATA = "zarr.json"
ROOT_FILES = (".zgroup", METADATA)  # of zarr 2 and 3
METADATA_FILES = (METADATA, ".zarray", ".zgroup", ".zattrs", ".zmetadata")
# In a writer's folder.
PREPARED, PLAN = "store", "plan.json"


class Plan(NamedTuple):
    """What it takes to put a prepared store in place. It is written once that is verified."""

    endings: dict[str, str]  # each prepared file's last bytes, in hexadecimal
    obsolete: list[str]  # the old store's files that the new one lacks


@dataclass(frozen=True)
class Version:
    root: Location
    folders: tuple[Location, ...]  # in which to look for a file, in this order
    root_file: bytes | None

    def read(self, key: str) -> bytes | None:
        contents = ((folder / key).read_if_there() for folder in self.folders)
        return next((content for content in contents if content is not None), None)

    @property
    def is_in_place(self) -> bool:
        return self.folders == (self.root,)


def current_version(root: Location) -> Version:
    """Its `root_file` is None if there is no store."""
    content = _root_file(root)
    if _is_whole(content):
        return Version(root, (root,), content)
    for claim in reversed(claims_on(root)):
        prepared = claim.folder / PREPARED
        if plan_of(claim) and _is_whole(new := _root_file(prepared)):
            return Version(root, (prepared, root), new)
    content = _root_file(root)  # a writer may have finished meanwhile
    for folder in moved_aside(root) if content is None else ():
        if _is_whole(aside := _root_file(folder)):
            return Version(root, (folder,), aside)
    return Version(root, (root,), content)


def store_files(root: Location, only: Collection[str] | None = None) -> dict[str, Facts]:
    """The files at the top, and those in all folders but xpanel's own, or in `only` these."""
    entries = root.entries()
    folders = [name for name, facts in entries.items() if (root / name).is_folder(facts)]
    files = {name: facts for name, facts in entries.items() if name not in folders}
    wanted = [name for name in folders if name != GROUP and (only is None or name in only)]
    for name, own in zip(wanted, root.each(lambda n: (root / n).files(), wanted), strict=True):
        files |= {f"{name}/{key}": facts for key, facts in own.items()}
    return files


def has_root(root: Location) -> bool:
    return _is_whole(_root_file(root))


def plan_of(claim: Claim) -> Plan | None:
    with suppress(ValueError, TypeError):  # its writer was killed in the middle of it
        return Plan(**json.loads((claim.folder / PLAN).read_if_there() or b""))
    return None


def moved_aside(root: Location) -> Iterator[Location]:
    """Where a killed writer of format 1 may have left the only whole store."""
    scratch = f".{glob.escape(root.last_part)}.{'[0-9a-f]' * 8}.partial"
    if root.is_local:
        for folder in Path(root.parent.path).glob(scratch):
            if (folder / "new" / root.last_part).exists():  # it was not moved in
                yield root.parent / folder.name / "previous"
        return
    with suppress(PermissionError):  # rights may be for the store alone
        name = (old_pointer(root).read_if_there() or b"").decode(errors="replace")
        if re.fullmatch(rf"\.{re.escape(root.last_part)}\.[0-9a-f]{{8}}\.partial", name):
            yield root.parent / name


def old_pointer(root: Location) -> Location:
    return root.parent / f".{root.last_part}.next"


def _root_file(folder: Location) -> bytes | None:
    content = (folder / METADATA).read_if_there()
    return (folder / ".zgroup").read_if_there() if content is None else content


def _is_whole(content: bytes | None) -> bool:
    """Some file systems show a file while it is written."""
    with suppress(ValueError):
        return isinstance(json.loads(content or b""), dict)
    return False
