"""Running an estimator only as far as its first pass, to check a call without reading data."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

_rehearsing = ContextVar("rehearsing", default=False)


class _FirstPass(BaseException):
    pass


@contextlib.contextmanager
def rehearsal() -> Iterator[None]:
    token = _rehearsing.set(True)
    try:
        with contextlib.suppress(_FirstPass):
            yield
    finally:
        _rehearsing.reset(token)


def is_rehearsing() -> bool:
    return _rehearsing.get()


def stop_if_rehearsing() -> None:
    if is_rehearsing():
        raise _FirstPass
