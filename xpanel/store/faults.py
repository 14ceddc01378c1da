"""Telling why a file of a store could not be read."""

import socket

from xpanel.errors import StoreError
from xpanel.files.locations import Location


def bad_chunk(root: Location, key: str, is_lost: bool) -> StoreError:
    return out_of_sight(root) or StoreError(
        f"The chunk {key} of {root} is {'lost' if is_lost else 'damaged'}, or the store was "
        "replaced after it was opened. Open it again, or restore it."
    )


def out_of_sight(root: Location) -> StoreError | None:
    if root.entries():
        return None
    return StoreError(
        f"The node {socket.gethostname()} cannot see {root.path if root.is_local else root}. On a "
        "cluster, put the store on a path that the client and all workers share. Otherwise it was "
        "moved or removed after it was opened."
    )


def unreadable(root: object, error: OSError) -> StoreError:
    return StoreError(
        f"Cannot read {root} from {socket.gethostname()}: {str(error).rstrip('.')}. Check that its "
        "disk or server is up and that you may read it, and try again."
    )
