"""Reading a job file."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

from pydantic import ConfigDict, Field, ValidationError

from xpanel import methods
from xpanel.engine.clusters.options import Compute, Scheduler, Table, Threads
from xpanel.errors import PanelError, listed
from xpanel.fitting.inference.bootstrap.options import Bootstrap


class JobError(PanelError):
    """A job file cannot be run as it stands."""


class BootstrapTable(Table):
    draws: int = Bootstrap.draws
    seed: int = Bootstrap.seed
    groups: int | str = "auto"


class Model(Table):
    """Any other key is an option of the method."""

    model_config = ConfigDict(extra="allow")

    name: Annotated[str, Field(pattern=r"^\w[\w.-]{0,99}$")]  # it becomes a file's name
    method: str
    formula: str | None = None
    bootstrap: BootstrapTable | None = None

    def options(self, checkpoint: str | None = None) -> dict[str, Any]:
        options = dict(self.model_extra or {})
        methods.check_options(self.method, options | ({"vcov": None} if self.bootstrap else {}))
        options = methods.from_text(methods.METHODS[self.method], options)  # TOML has no null
        if self.bootstrap is None and options.get("vcov") != "bootstrap":
            return options
        if options.get("vcov", "bootstrap") != "bootstrap":
            raise JobError(f"It has a bootstrap table but vcov = {options['vcov']!r}. Keep one.")
        table = methods.from_text(Bootstrap, (self.bootstrap or BootstrapTable()).model_dump())
        return options | {"vcov": Bootstrap(**table, checkpoint=checkpoint)}


class Job(Table):
    store: str
    output: str
    compute: Compute = Field(Threads(), discriminator="on")
    models: list[Model] = Field(min_length=1)


def read_job(path: Path) -> Job:
    """The job, with its paths taken from the folder of the file."""
    try:
        job = Job.model_validate(tomllib.loads(path.read_text(encoding="utf-8-sig")))
    except ValidationError as error:
        raise JobError(
            "\n  ".join([f"{path} has mistakes:", *map(_in_words, error.errors())])
        ) from None
    except (OSError, ValueError) as error:
        raise JobError(f"Cannot read the job file {path}: {error}") from error
    names = [model.name.lower() for model in job.models]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise JobError(f"{path} has several models called {listed(repeated)}. Rename them.")

    def located(table: Table, *keys: str) -> dict[str, Any]:
        given = {key: getattr(table, key) for key in keys if getattr(table, key)}
        return {key: _locate(text, path.parent) for key, text in given.items()}

    update = located(job, "store", "output")
    if isinstance(job.compute, Scheduler):
        files = located(job.compute, "scheduler_file", "tls_ca_file", "tls_cert", "tls_key")
        update["compute"] = job.compute.model_copy(update=files)
    return job.model_copy(update=update)


def _locate(text: str, folder: Path) -> str:
    return text if "://" in text else str((folder / Path(text).expanduser()).resolve())


def _in_words(error: Any) -> str:
    place = ".".join(str(part + 1 if isinstance(part, int) else part) for part in error["loc"])
    problems = {
        "extra_forbidden": "there is no such key",
        "missing": "this key is required",
        "union_tag_not_found": "the key 'on' is required",
    }
    return f"{place}: {problems.get(error['type'], error['msg'])}"
