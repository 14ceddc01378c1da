"""Compiling a kernel on its first call, through a cache on disk that can never fail a fit."""

import hashlib
import threading
from collections.abc import Callable
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

# Kernels allocate nothing, so they need not count references.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_lock = threading.Lock()

inlined: Callable[..., Any] = partial(
    numba.njit, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS
)


def kernel(*arguments: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """A decorator, given the numba types of the function's arguments."""

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        build = cache(partial(_built, function, numba.void(*arguments)))

        @wraps(function)
        def call(*values: Any) -> None:
            with _lock:
                built = build()
            built(*values)

        return call

    return decorate


def array(dtype: Any, ndim: int, layout: Any = "C", *, out: bool = False) -> Any:
    return numba.types.Array(dtype, ndim, layout, readonly=not out)


def _built(function: Callable[..., None], signature: Any) -> Any:
    # Numba names its files after the function and numbers them without a lock, so unlike nodes
    # that start at once could swap their code. With this name, all who write a file write the same.
    function.__qualname__ = f"{function.__name__}_{_identity()}"
    try:
        return numba.njit(signature, cache=True, **_OPTIONS)(function)
    except Exception:  # no folder can be written, the disk is full, or a file is damaged
        return numba.njit(signature, **_OPTIONS)(function)


def _identity() -> str:
    sources = [file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py"))]
    chosen = (numba.config.CPU_NAME, numba.config.CPU_FEATURES, numba.__version__)  # type: ignore[attr-defined]
    host = (binding.get_host_cpu_name(), numba.core.codegen.get_host_cpu_features())
    return hashlib.sha256(repr((sources, chosen, host)).encode()).hexdigest()[:16]
