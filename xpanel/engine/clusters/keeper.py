"""Keeping the wanted number of worker jobs in a queue, through its bad days too."""

import getpass
import re
import subprocess
import time
from pathlib import Path
from typing import Any

from distributed import Scheduler, SchedulerPlugin

from xpanel.engine.clusters.options import ClusterError, Queue
from xpanel.engine.progress import logger

COMMANDS = {"slurm": ("sbatch", "scancel", "squeue"), "pbs": ("qsub", "qdel", "qselect")}

_FIRST_PAUSE, _LONGEST_PAUSE = 4.0, 300.0
_PATIENCE_SECONDS = 6 * 3600
_TRIES_AT_THE_START = 3
_ANSWER_SECONDS = 30
# How SLURM and PBS word a refusal that says nothing against the job.
_PASSING = re.compile(
    "timed out|unable to contact|connect|zero bytes|standby|temporar|drain|not enabled|MaxSubmit",
    re.IGNORECASE,
)


class Setbacks:
    """When to try again, and when to give up."""

    def __init__(self) -> None:
        self.next_try = 0.0
        self._count, self._since, self._is_proven = 0, 0.0, False

    def clear(self) -> None:
        """A worker has arrived, so nothing is wrong with the job itself."""
        self.next_try, self._count, self._is_proven = 0.0, 0, True

    def note(self, reason: str, now: float, *, is_passing: bool, has_jobs: bool) -> None:
        if has_jobs or not self._count:
            self._since = now
        pause = min(_FIRST_PAUSE * 2 ** min(self._count, 10), _LONGEST_PAUSE)
        self._count, self.next_try = self._count + 1, now + pause
        is_hopeless = not (self._is_proven or is_passing) and self._count >= _TRIES_AT_THE_START
        if not has_jobs and (is_hopeless or now - self._since > _PATIENCE_SECONDS):
            raise ClusterError(f"No worker job could start in {self._count} tries. {reason}")
        logger.warning("%s Trying again in %.0f s.", reason, pause)


class _Arrivals(SchedulerPlugin):
    """The jobs that have reached the scheduler, also those that came and went between checks."""

    def __init__(self) -> None:
        self.jobs: set[str] = set()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.jobs.add(_job_of(scheduler.workers[worker].name))


def job_name(number: int) -> str:
    return f"job{number}"


def _job_of(worker_name: object) -> str:
    """A job's workers have its name, with a dash and a number after it if there are several."""
    return str(worker_name).partition("-")[0]


class Keeper:
    def __init__(self, cluster: Any, options: Queue, logs: Path) -> None:
        self._cluster, self._options, self._logs = cluster, options, logs
        self._arrivals, self._n_arrived, self._setbacks = _Arrivals(), 0, Setbacks()
        cluster.scheduler.add_plugin(self._arrivals)

    def replenish(self) -> None:
        if len(self._arrivals.jobs) > self._n_arrived:
            self._n_arrived = len(self._arrivals.jobs)
            self._setbacks.clear()
        if ended := self._ended_jobs():
            self._cluster.sync(self._cluster.scale_down, list(ended))
            if ended - self._arrivals.jobs:
                self._note(f"A worker job ended before it reached the scheduler: see {self._logs}.")
        is_short = len(self._cluster.worker_spec) < self._options.jobs
        if is_short and time.monotonic() >= self._setbacks.next_try:
            self._submit()

    def _submit(self) -> None:
        async def scale() -> None:
            self._cluster.scale(jobs=self._options.jobs)
            await self._cluster

        self._cluster.sync(scale)
        jobs = dict(self._cluster.workers)
        if ids := [job.job_id for job in jobs.values() if not job.refusal]:
            logger.info("Worker jobs in the queue: %s", ", ".join(ids))
        if refusals := {name: job.refusal for name, job in jobs.items() if job.refusal}:
            self._cluster.sync(self._cluster.scale_down, list(refusals))
            words = "; ".join(sorted(set(refusals.values()))).rstrip(".")
            self._note(f"The queue refused a worker job: {words}.", bool(_PASSING.search(words)))

    def _note(self, reason: str, is_passing: bool = False) -> None:
        has_jobs = bool(self._cluster.worker_spec or self._cluster.scheduler.workers)
        self._setbacks.note(reason, time.monotonic(), is_passing=is_passing, has_jobs=has_jobs)

    def _ended_jobs(self) -> set[str]:
        jobs, workers = dict(self._cluster.workers), list(self._cluster.scheduler.workers.values())
        absent = set(self._cluster.worker_spec) - {_job_of(worker.name) for worker in workers}
        if not absent or (queued := self._queued_ids()) is None:
            return set()
        return absent - {name for name, job in jobs.items() if job.job_id in queued}

    def _queued_ids(self) -> set[str] | None:
        """None if the queue does not answer just now."""
        flags = ["--all", "--noheader", "--format=%i"] if self._options.on == "slurm" else []
        command = [COMMANDS[self._options.on][2], "-u", getpass.getuser(), *flags]
        try:
            answer = subprocess.run(
                command, capture_output=True, text=True, check=True, timeout=_ANSWER_SECONDS
            )
        except (OSError, subprocess.SubprocessError):
            return None
        return {word.partition(".")[0] for word in answer.stdout.split()}
