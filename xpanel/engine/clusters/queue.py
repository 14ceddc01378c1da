"""Workers that come through a SLURM or PBS queue, by way of dask-jobqueue."""

import itertools
import logging
import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from distributed.deploy import ProcessInterface

from xpanel.engine.clusters.access import WORKER_ENVIRONMENT, Access
from xpanel.engine.clusters.keeper import Keeper, job_name
from xpanel.engine.clusters.options import Queue
from xpanel.engine.clusters.watch import watching

# In a user's profile these would hide jobs from squeue and scancel, or make sbatch wait.
_UNWANTED_VARIABLES = ("SQUEUE_", "SCANCEL_", "SBATCH_WAIT", "SBATCH_ARRAY_INX")


@contextmanager
def queue_cluster(options: Queue, access: Access, logs: Path) -> Iterator[Any]:
    import dask_jobqueue

    kind: Any = {"slurm": dask_jobqueue.SLURMCluster, "pbs": dask_jobqueue.PBSCluster}[options.on]

    logs.mkdir(exist_ok=True)
    exports = [f"export {name}={shlex.quote(value)}" for name, value in WORKER_ENVIRONMENT.items()]
    with (
        _plain_commands(),
        type("Cluster", (_FreshNames, kind), {})(
            job_cls=type("Job", (_JobMendings, kind.job_cls), {}),
            job_name="xpanel-worker",
            cores=options.cores,
            processes=options.cores,
            memory=options.memory,
            walltime=options.walltime,
            queue=options.queue,
            account=options.account,
            interface=options.interface,
            python=shlex.quote(sys.executable),
            protocol=access.protocol,
            security=access.security,
            scheduler_options=access.scheduler_options,
            worker_extra_args=[*map(shlex.quote, access.worker_arguments), *_lifetime(options)],
            job_script_prologue=[*options.prologue, *exports],
            job_extra_directives=[*_log_directives(options, logs), *options.directives],
            job_directives_skip=options.skip_directives,
            silence_logs=logging.ERROR,
        ) as cluster,
    ):
        keeper = Keeper(cluster, options, logs)
        keeper.replenish()
        with watching(keeper.replenish):
            yield cluster


@contextmanager
def _plain_commands() -> Iterator[None]:
    names = [name for name in os.environ if name.startswith(_UNWANTED_VARIABLES)]
    removed = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(removed)


class _FreshNames:
    """Dask would reuse a lost job's name, and soon after cancel the waiting job that bears it."""

    _numbers = itertools.count()

    def _new_worker_name(self, worker_number: int) -> str:
        return job_name(next(self._numbers))


class _JobMendings(ProcessInterface):
    """Stands before dask-jobqueue's class for a job."""

    refusal = ""

    def __init__(self, *args: Any, security: object = None, **kwargs: Any) -> None:
        """It would put the credentials' paths into the script unquoted."""
        super().__init__(*args, **kwargs)

    async def start(self) -> None:
        """It would raise a refusal in the background, with the whole script as the message."""
        try:
            await super().start()
        except (OSError, RuntimeError, ValueError) as error:
            self.refusal = (
                " ".join(str(error).rpartition("stderr:")[2].split()) or "no reason given"
            )
            await ProcessInterface.start(self)

    async def close(self) -> None:
        """It would not mark the job as closed, which the cluster asserts on closing."""
        await super().close()
        await ProcessInterface.close(self)


def _lifetime(options: Queue) -> list[str]:
    """Workers retire before their walltime, handing on what they hold, and not all at once."""
    hours, minutes, seconds = map(int, options.walltime.split(":"))
    walltime = 3600 * hours + 60 * minutes + seconds
    return ["--lifetime", f"{0.9 * walltime:.0f}s", "--lifetime-stagger", f"{walltime // 25}s"]


def _log_directives(options: Queue, logs: Path) -> list[str]:
    if options.on == "pbs":
        return ["-j oe", f"-o {shlex.quote(f'{logs}/')}"]
    return [f"--output={shlex.quote(str(logs).replace('%', '%%') + '/worker-%j.log')}"]
