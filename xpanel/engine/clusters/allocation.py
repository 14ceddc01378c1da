"""Workers inside the SLURM allocation that the job itself runs in: one for each of its tasks."""

import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from distributed import Scheduler, SpecCluster

from xpanel.engine.clusters.access import WORKER_ENVIRONMENT, Access
from xpanel.engine.clusters.options import Allocation, ClusterError
from xpanel.engine.clusters.watch import watching

_GRACE_SECONDS = 15


@contextmanager
def allocation_cluster(options: Allocation, access: Access, logs: Path) -> Iterator[Any]:
    network = {"protocol": access.protocol, "interface": options.interface}
    settings = {**network, **access.scheduler_options, "security": access.security}
    scheduler = {"cls": Scheduler, "options": settings}
    logs.mkdir(exist_ok=True)
    log = logs / f"workers-{os.environ['SLURM_JOB_ID']}.log"
    with (
        SpecCluster(
            scheduler=scheduler, security=access.security, silence_logs=logging.ERROR
        ) as cluster,
        log.open("a") as output,
    ):
        srun = subprocess.Popen(
            _srun_command(options, access, cluster.scheduler_address),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            env=os.environ | WORKER_ENVIRONMENT,
        )

        def check() -> None:
            if srun.poll() is not None:
                raise ClusterError(f"The workers ended with status {srun.returncode}. See {log}.")

        try:
            with watching(check):
                yield cluster
        finally:
            _end(srun)


def _srun_command(options: Allocation, access: Access, address: str) -> list[str]:
    cores = int(os.environ.get("SLURM_CPUS_PER_TASK", 1))
    command = ["srun", f"--cpus-per-task={cores}", "--kill-on-bad-exit=0", "--no-kill"]
    command += [sys.executable, "-m", "distributed.cli.dask_worker", address]
    command += ["--nworkers", str(cores), "--nthreads", "1", "--protocol", access.protocol]
    if megabytes := os.environ.get("SLURM_MEM_PER_CPU"):
        command += ["--memory-limit", f"{int(megabytes)}MiB"]
    if options.interface:
        command += ["--interface", options.interface]
    return command + access.worker_arguments


def _end(srun: subprocess.Popen[bytes]) -> None:
    srun.terminate()  # srun then cancels its step on every node
    try:
        srun.wait(_GRACE_SECONDS)
    except subprocess.TimeoutExpired:
        srun.kill()
        srun.wait()
