"""Computing a Dask collection wherever Dask is set to run, with progress."""

import sys
from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import dask
import dask.threaded
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from xpanel.engine.progress import Report, progress

_POLL_SECONDS = 1.0


def compute(collection: Any, label: str, *, writes: bool = False) -> Any:
    """Dask raises an error while other tasks run on. With `writes`, its threads end first."""
    get = dask.base.get_scheduler(collections=[collection])
    client = getattr(get, "__self__", None)  # a distributed.Client schedules with its own method
    with progress(label) as report:
        if hasattr(client, "run_on_scheduler"):
            return _compute_on_cluster(client, collection, report)
        if writes and get is dask.threaded.get and not dask.config.get("pool", None):
            with ThreadPoolExecutor(local_threads()) as pool:
                return _compute_locally(collection, report, pool=pool)
        return _compute_locally(collection, report)


def _compute_locally(collection: Any, report: Report, **options: Any) -> Any:
    def after_task(_key: Any, _result: Any, _graph: Any, state: Any, _worker: Any) -> None:
        done = len(state["finished"])
        report(done, done + sum(len(state[stage]) for stage in ("ready", "waiting", "running")))

    # Passed by argument: a registered callback would also see other threads' computations.
    callbacks = [*Callback.active, (None, None, None, after_task, None)]
    with one_blas_thread():
        return dask.compute(collection, callbacks=callbacks, **options)[0]


def local_threads() -> int:
    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    return dask.config.get("num_workers", None) or CPU_COUNT


def one_blas_thread() -> AbstractContextManager[Any]:
    """For when threads already fill the cores, so that those of BLAS would only contend."""
    return _thread_pools("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")


@cache
def _thread_pools(has_scipy: bool) -> ThreadpoolController:
    """It knows the libraries that were loaded when it was made, and SciPy brings its own BLAS."""
    return ThreadpoolController()


def _compute_on_cluster(client: Any, collection: Any, report: Report) -> Any:
    from distributed import wait

    future = client.compute(collection)
    total = 0
    try:
        while not future.done():
            try:
                wait(future, timeout=_POLL_SECONDS)
            except TimeoutError:
                pending = client.run_on_scheduler(_count_pending, future.key)
                total = max(total, pending)
                report(total - pending, total)
        return future.result()
    finally:
        future.release()  # an interrupt must not leave the cluster working


def _count_pending(key: Hashable, dask_scheduler: Any) -> int:
    """The number of tasks that `key` still waits for. Runs on the scheduler."""
    frontier = {dask_scheduler.tasks[key]} if key in dask_scheduler.tasks else set()
    pending = set()
    while frontier:
        pending |= frontier
        frontier = {needed for task in frontier for needed in task.waiting_on or ()} - pending
    return len(pending)
