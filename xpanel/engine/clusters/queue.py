"""Workers that come through a SLURM or PBS queue, by way of dask-jobqueue."""

import getpass
import logging
import shlex
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from distributed import Scheduler, SchedulerPlugin
from distributed.deploy import ProcessInterface

from xpanel.engine.clusters.access import WORKER_ENVIRONMENT, Access
from xpanel.engine.clusters.options import ClusterError, Queue
from xpanel.engine.clusters.watch import watching
from xpanel.engine.progress import logger

COMMANDS = {"slurm": ("sbatch", "scancel", "squeue"), "pbs": ("qsub", "qdel", "qselect")}


@contextmanager
def queue_cluster(options: Queue, access: Access, logs: Path) -> Iterator[Any]:
    import dask_jobqueue

    kind: Any = {"slurm": dask_jobqueue.SLURMCluster, "pbs": dask_jobqueue.PBSCluster}[options.on]

    logs.mkdir(exist_ok=True)
    exports = [f"export {name}={shlex.quote(value)}" for name, value in WORKER_ENVIRONMENT.items()]
    with kind(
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
    ) as cluster:
        keeper = _Keeper(cluster, options, logs)
        keeper.submit()
        with watching(keeper.replace_ended_jobs):
            yield cluster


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
        except (RuntimeError, ValueError) as error:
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


def _job_of(worker_name: object, options: Queue) -> str:
    """A job's workers have its name, with a number after it if there are several."""
    return str(worker_name).rpartition("-")[0] if options.cores > 1 else str(worker_name)


class _Arrivals(SchedulerPlugin):
    """The jobs that have reached the scheduler, also those that came and went between checks."""

    def __init__(self, options: Queue) -> None:
        self._options = options
        self.jobs: set[str] = set()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.jobs.add(_job_of(scheduler.workers[worker].name, self._options))


class _Keeper:
    """Keeps the wanted number of jobs in the queue, since each ends at its walltime."""

    def __init__(self, cluster: Any, options: Queue, logs: Path) -> None:
        self._cluster, self._options, self._logs = cluster, options, logs
        self._wanted = options.jobs
        self._arrivals = _Arrivals(options)
        cluster.scheduler.add_plugin(self._arrivals)

    def submit(self) -> None:
        async def scale() -> None:
            self._cluster.scale(jobs=self._wanted)
            await self._cluster

        self._cluster.sync(scale)
        jobs = list(self._cluster.workers.values())
        ids = [job.job_id for job in jobs if not job.refusal]
        for refusal in {job.refusal for job in jobs if job.refusal}:
            if not ids:
                raise ClusterError(f"The queue refused a worker job: {refusal}")
            logger.warning("The queue refused a worker job: %s", refusal)
        logger.info("Worker jobs in the queue: %s", ", ".join(ids))

    def replace_ended_jobs(self) -> None:
        jobs = dict(self._cluster.workers)
        workers = list(self._cluster.scheduler.workers.values())
        working = {_job_of(worker.name, self._options) for worker in workers}
        queued = self._queued_ids() if working != set(self._cluster.worker_spec) else None
        if queued is None:
            return
        alive = {name for name, job in jobs.items() if job.job_id in queued} | working
        ended = set(self._cluster.worker_spec) - alive
        if not ended:
            return
        if failed := ended - self._arrivals.jobs:  # another try would fail in the same way
            self._wanted -= len(failed)
            logger.warning("A worker job ended before it reached the scheduler: see %s", self._logs)
        if not self._wanted:
            raise ClusterError(f"No worker job could start. See their logs in {self._logs}.")
        self._arrivals.jobs -= ended  # their names go to the next jobs
        self._cluster.sync(self._cluster.scale_down, list(ended))
        self.submit()

    def _queued_ids(self) -> set[str] | None:
        """None if the queue does not answer just now."""
        flags = ["--noheader", "--format=%i"] if self._options.on == "slurm" else []
        command = [COMMANDS[self._options.on][2], "-u", getpass.getuser(), *flags]
        answer = subprocess.run(command, capture_output=True, text=True, check=False)
        return None if answer.returncode else {i.partition(".")[0] for i in answer.stdout.split()}
