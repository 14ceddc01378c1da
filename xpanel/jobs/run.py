"""Checking a job against its store and its output folder, and running what is left of it."""

import hashlib
import json
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from xpanel import methods
from xpanel.engine.clusters.start import check_available, computing
from xpanel.engine.progress import logger
from xpanel.engine.rehearsal import rehearsal
from xpanel.errors import PanelError, silenced, warn
from xpanel.files import read_bytes, write_text
from xpanel.files.locations import Location
from xpanel.fitting.several import outcomes_together
from xpanel.jobs.file import Job, JobError, Model
from xpanel.store.read import open_with_fingerprint
from xpanel.version import __version__


@dataclass(frozen=True)
class Task:
    """One model on one state of the store."""

    model: Model
    folder: Location
    data: str

    @property
    def path(self) -> Location:
        return self.folder / f"{self.model.name}.json"

    @property
    def origin(self) -> dict[str, Any]:
        """Saved with the result, so that an edited model or a new store is not skipped."""
        return {"model": self.model.model_dump(mode="json"), "store": self.data}

    @property
    def checkpoint(self) -> Location:
        key = json.dumps([self.origin, __version__], sort_keys=True).encode()
        return self.folder / f".{self.model.name}+{hashlib.sha256(key).hexdigest()[:16]}.checkpoint"

    def is_finished(self) -> bool:
        """It goes by what the job file says, so new options and defaults change nothing."""
        own_arrays = self.data.partition("+")[0]  # if others were added to the store since
        try:
            origin = json.loads(read_bytes(self.path) or b"")["job"]
            is_same_data = origin["store"] in (self.data, own_arrays)
            return is_same_data and Model(**origin["model"]) == self.model
        except (ValueError, LookupError, TypeError):
            return False

    def run(self, ds: xr.Dataset) -> None:
        model = self.model
        result = methods.call(ds, model.method, model.formula, model.options(str(self.checkpoint)))
        write_text(self.folder / f"{model.name}.txt", f"{result}\n", overwrite=True)
        content = json.loads(result.to_json()) | {"job": self.origin}
        write_text(self.path, json.dumps(content, indent=1) + "\n", overwrite=True)
        with suppress(OSError):  # the result is there
            for name in self.folder.entries():
                if name.startswith(f".{model.name}+") and name.endswith(".checkpoint"):
                    (self.folder / name).remove()


def check_job(job: Job, overwrite: bool) -> tuple[xr.Dataset, list[Task]]:
    """The store and the models still to fit. Reports every mistake at once, and reads no data."""
    ds, data = open_with_fingerprint(job.store)
    pending, mistakes = [], []
    for task in (Task(model, Location.of(job.output), data) for model in job.models):
        model = task.model
        if task.is_finished():  # and not checked again, since the checks may have changed
            logger.info("%s: finished before, skipped", model.name)
            continue
        try:
            with rehearsal(), silenced():
                methods.call(ds, model.method, model.formula, model.options())
        except (PanelError, TypeError) as error:
            mistakes.append(f"{model.name}: {error}")
        if not overwrite and read_bytes(task.path) is not None:
            mistakes.append(
                f"{model.name}: {task.path} is from another model or other data. Rename the "
                "model, or pass --overwrite."
            )
        else:
            pending.append(task)
    if mistakes:
        raise JobError("\n  ".join(["The job has mistakes:", *mistakes]))
    if pending:
        check_available(job.compute)
    return ds, pending


def run_job(job: Job, ds: xr.Dataset, tasks: list[Task], home: Path) -> list[str]:
    """Fit the models in shared passes, going on after a failure. Returns those that failed.

    If the output is a URL, the workers' logs and credentials go to the folder `home`.
    """
    folder = Location.of(job.output)
    write_text(folder / ".writable", "", overwrite=True)  # known before any node is asked for
    with suppress(OSError):
        (folder / ".writable").remove()
    with computing(job.compute, Path(folder.path) if folder.is_local else home):
        outcomes = outcomes_together([partial(_run_logged, task, ds) for task in tasks])
    return [
        task.model.name for task, error in zip(tasks, outcomes, strict=True) if error is not None
    ]


def _run_logged(task: Task, ds: xr.Dataset) -> None:
    name, started = task.model.name, time.monotonic()
    logger.info("%s: started", name)
    try:
        with silenced() as warnings:
            task.run(ds)
    except Exception as error:
        logger.error("%s: failed: %s", name, error, exc_info=not isinstance(error, PanelError))
        raise
    for warning in warnings:  # the models run side by side
        warn(f"{name}: {warning}")
    logger.info("%s: wrote %s after %.0f s", name, task.path, time.monotonic() - started)
