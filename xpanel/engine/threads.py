"""Threads for data in memory, which no scheduler is given."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from xpanel.engine.allocator import keep_freed_memory

_MOST_THREADS = 8  # more would only wait for the interpreter's lock


@contextmanager
def mapping(n_tasks: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield a `map`, which keeps its order and has as many threads as Dask would."""
    is_within_a_task = threading.current_thread() is not threading.main_thread()
    if n_tasks < 2 or is_within_a_task:
        yield map
        return
    from xpanel.engine.schedulers import local_threads, one_blas_thread

    keep_freed_memory()
    if (n_threads := min(n_tasks, local_threads(), _MOST_THREADS)) == 1:
        yield map
        return
    pool = ThreadPoolExecutor(n_threads)
    with one_blas_thread():
        try:
            yield pool.map
        finally:
            pool.shutdown(cancel_futures=True)
