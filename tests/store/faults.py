"""File systems on which a chosen call fails, or kills its caller."""

import builtins
import errno
import io
import os
import threading
from contextlib import contextmanager

import fsspec
import pytest
from fsspec import AbstractFileSystem
from fsspec.implementations.memory import MemoryFileSystem

DISK_CALLS = {
    os: "chmod chown fsync listdir mkdir open remove rename replace rmdir scandir stat unlink",
    io: "open FileIO",
    builtins: "open",
}
URL_CALLS = "cat_file cp_file info ls makedirs pipe_file rm_file rmdir"


class Killed(BaseException):
    """No later call of this writer has any effect."""


class Remote(MemoryFileSystem):
    """It finds files by listing folders, as SFTP and HDFS do."""

    protocol = "remote"
    find = AbstractFileSystem.find

    def __init__(self):
        super().__init__()
        self.store, self.pseudo_dirs = {}, [""]

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.replace("remote://", "memory://"))


fsspec.register_implementation("remote", Remote, clobber=True)


class Fault:
    """At call number `step`, first `meanwhile` runs undisturbed. Then, by `kind`:

    - "refused": the call fails;
    - "unanswered": it has its effect, and then fails;
    - "killed": it and all later calls are lost, except for half of a file that was being sent.
    """

    def __init__(self, step=-1, kind="refused", meanwhile=lambda: None):
        self.calls = []
        self._step, self._kind, self._meanwhile = step, kind, meanwhile
        self._thread, self._is_inside = threading.get_ident(), False

    @contextmanager
    def on(self, store):
        with pytest.MonkeyPatch.context() as patch:
            for owner, names in ({Remote: URL_CALLS} if "://" in store else DISK_CALLS).items():
                for name in names.split():
                    patch.setattr(owner, name, self._watched(name, getattr(owner, name), store))
            yield self

    def _watched(self, name, function, store):
        def call(*args, **kwargs):
            is_ours = name == "fsync" or "://" in store or str(args[0]).startswith(store)
            if self._is_inside or not is_ours or threading.get_ident() != self._thread:
                return function(*args, **kwargs)
            self._is_inside = True
            try:
                self._strike(name, function, args, kwargs)
                return function(*args, **kwargs)
            finally:
                self._is_inside = False

        return call

    def _strike(self, name, function, args, kwargs):
        number = len(self.calls)
        self.calls.append(name)
        if number > self._step >= 0 and self._kind == "killed":
            raise Killed
        if number != self._step:
            return
        self._meanwhile()
        if self._kind == "killed":
            if name == "pipe_file":
                function(*args[:2], args[2][: len(args[2]) // 2])
            elif name == "cp_file":
                content = args[0].cat_file(args[1])
                args[0].pipe_file(args[2], content[: len(content) // 2])
            raise Killed
        if self._kind == "unanswered":
            result = function(*args, **kwargs)
            if name == "open" and isinstance(result, int):
                os.close(result)
            elif hasattr(result, "close"):
                result.close()
        raise OSError(errno.EIO, "Input/output error")
