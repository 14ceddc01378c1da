"""What only a local disk has: permissions, and content that a power cut may lose."""

import errno
import os
import stat
import sys
from contextlib import suppress
from pathlib import Path

_ACLS = ("system.posix_acl_access", "system.posix_acl_default", "system.nfs4_acl")


def copy_permissions(model: Path, path: Path) -> None:
    """Give `path` the owner, group, mode and access lists of `model`, as far as this user may."""
    if sys.platform == "win32":
        return
    wanted = model.stat()
    for owner, group in ((-1, wanted.st_gid), (wanted.st_uid, -1)):
        with suppress(OSError):  # only a member may choose a group, and only root an owner
            os.chown(path, owner, group)
    for name in _ACLS if hasattr(os, "getxattr") else ():
        with suppress(OSError):
            os.removexattr(path, name)  # one that it inherited from its folder
        with suppress(OSError):
            os.setxattr(path, name, os.getxattr(model, name))
    mode, found = stat.S_IMODE(wanted.st_mode), path.stat()
    if stat.S_ISDIR(wanted.st_mode) and not stat.S_ISDIR(found.st_mode):
        mode &= 0o666
    if found.st_gid != wanted.st_gid:  # then its group gets no more than everyone else
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    if mode != stat.S_IMODE(found.st_mode):  # some mounts have one mode for all, and refuse chmod
        path.chmod(mode)


def flush(path: Path) -> None:
    """Without this, a power cut could leave a new name on disk but not its content."""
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
