"""Compiled twins of the costliest NumPy kernels, for passes that are long enough to repay loading.

They need numba, the extra `fast`. The NumPy kernels are the fallback and the reference.
"""

import importlib
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from types import ModuleType

LANES = 16  # the units that a kernel takes side by side, and the fewest that it can be given
TURNED = 4  # the periods that are transposed at once

_is_wanted = ContextVar("is_wanted", default=False)


@contextmanager
def wanted(is_wanted: bool) -> Iterator[None]:
    token = _is_wanted.set(is_wanted)
    try:
        yield
    finally:
        _is_wanted.reset(token)


def kernels(n_units: int) -> ModuleType | None:
    """The module `calls`, if it is to be used on a tile of this size."""
    return _loaded() if n_units >= LANES and _is_wanted.get() else None


@cache
def _loaded() -> ModuleType | None:
    try:
        if importlib.import_module("numba").config.DISABLE_JIT:
            return None
        return importlib.import_module("xpanel.kernels.compiled.calls")
    except ImportError as error:  # also if numba does not support this NumPy
        logging.getLogger("xpanel").debug("The kernels are not compiled: %s", error)
        return None
