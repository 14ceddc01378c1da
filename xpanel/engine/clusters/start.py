"""Making the place that a job file names Dask's default for a while."""

import importlib.util
import logging
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, LocalCluster

from xpanel.engine.clusters.access import NO_DASHBOARD, Access, access, security_from
from xpanel.engine.clusters.allocation import allocation_cluster
from xpanel.engine.clusters.keeper import COMMANDS
from xpanel.engine.clusters.options import (
    Allocation,
    ClusterError,
    Compute,
    Processes,
    Queue,
    Scheduler,
    Started,
    Threads,
)
from xpanel.engine.clusters.queue import queue_cluster
from xpanel.engine.progress import logger

_CONNECT_SECONDS = 30


def check_available(options: Compute) -> None:
    """Refuse a place that this machine cannot reach, without asking it for anything."""
    packages = ["cryptography"] if isinstance(options, Started) and options.tls else []
    commands: tuple[str, ...] = ("srun",) if isinstance(options, Allocation) else ()
    if isinstance(options, Queue):
        packages, commands = [*packages, "dask_jobqueue"], COMMANDS[options.on]
    for package in packages:
        if importlib.util.find_spec(package) is None:
            raise ClusterError(f"This job needs {package}. Install xpanel with its cluster extra.")
    for command in commands:
        if shutil.which(command) is None:
            raise ClusterError(
                f"on = {options.on!r} needs the command {command}. Run it on the cluster."
            )
    if isinstance(options, Scheduler):
        for file in (
            options.scheduler_file,
            options.tls_ca_file,
            options.tls_cert,
            options.tls_key,
        ):
            if file is not None and not Path(file).is_file():
                raise ClusterError(
                    f"There is no file {file}. Start the scheduler, or check the path."
                )


@contextmanager
def computing(options: Compute, folder: Path) -> Iterator[None]:
    """`folder`, which the workers must see too, takes their logs and credentials."""
    if isinstance(options, Threads):
        logger.info("Computing on %d threads", options.workers or CPU_COUNT)
        with dask.config.set(scheduler="threads", num_workers=options.workers):
            yield
        return
    with ExitStack() as stack:
        try:
            client = stack.enter_context(_client(options, folder, stack))
        except (OSError, RuntimeError, ValueError) as error:
            raise ClusterError(f"Could not start or reach the scheduler: {error}") from error
        logger.info("Scheduler at %s; waiting for a worker", client.scheduler.address)
        while not client.nthreads():  # wait_for_workers would be slow to notice a signal
            time.sleep(0.2)
        yield


def _client(options: Compute, folder: Path, stack: ExitStack) -> Client:
    if isinstance(options, Scheduler):
        security = None
        if options.tls_ca_file and options.tls_cert:
            security = security_from(options.tls_ca_file, options.tls_cert, options.tls_key)
        where = {"address": options.address, "scheduler_file": options.scheduler_file}
        return Client(**where, security=security, timeout=_CONNECT_SECONDS)
    assert isinstance(options, Started)
    rights = stack.enter_context(access(options, folder))
    return Client(stack.enter_context(_cluster(options, rights, folder / "logs")))


def _cluster(options: Compute, rights: Access, logs: Path) -> AbstractContextManager[Any]:
    if isinstance(options, Queue):
        return queue_cluster(options, rights, logs)
    if isinstance(options, Allocation):
        if "SLURM_JOB_ID" not in os.environ:
            raise ClusterError("on = 'allocation' runs inside a SLURM job. Start it with sbatch.")
        return allocation_cluster(options, rights, logs)
    assert isinstance(options, Processes)
    workers = options.workers or CPU_COUNT
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=parse_bytes(options.memory) // workers if options.memory else "auto",
        host="127.0.0.1",
        protocol=rights.protocol,
        security=rights.security,
        scheduler_kwargs=rights.scheduler_options,
        worker_dashboard_address=NO_DASHBOARD,
        local_directory=options.local_directory,
        silence_logs=logging.ERROR,
    )
