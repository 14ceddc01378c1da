"""The `[compute]` table of a job file."""

from typing import Annotated, Literal, Self, TypeAlias

from dask.utils import parse_bytes
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PositiveInt, model_validator

from xpanel.errors import PanelError


class ClusterError(PanelError):
    """The workers could not be started or reached."""


def _in_bytes(memory: str) -> str:
    if not memory[:1].isdigit() or parse_bytes(memory) < 2**28:
        raise ValueError("give at least 256MiB, with its unit, such as '16GiB'")
    return memory


# These go into batch scripts, so they may hold nothing that a shell or a directive would act on.
_Word: TypeAlias = Annotated[str, Field(pattern=r"^\w[\w.,@+-]*$")]
_Line: TypeAlias = Annotated[str, Field(pattern=r"^[^\r\n]+$")]
_Memory: TypeAlias = Annotated[str, AfterValidator(_in_bytes)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class Threads(Table):
    on: Literal["threads"] = "threads"
    workers: PositiveInt | None = None


class Scheduler(Table):
    on: Literal["scheduler"]
    address: str | None = None
    scheduler_file: str | None = None
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.address is None) == (self.scheduler_file is None):
            raise ValueError("give either address or scheduler_file")
        if (self.tls_ca_file is None) != (self.tls_cert is None):
            raise ValueError("give tls_ca_file and tls_cert together")
        return self


class Started(Table):
    """A cluster that xpanel starts."""

    tls: bool = True
    dashboard: _Line | None = None
    local_directory: _Line | None = None


class Processes(Started):
    on: Literal["processes"]
    tls: bool = False
    workers: PositiveInt | None = None
    memory: _Memory | None = None


class Remote(Started):
    interface: _Word | None = None


class Allocation(Remote):
    on: Literal["allocation"]


class Queue(Remote):
    on: Literal["slurm", "pbs"]
    jobs: PositiveInt
    cores: PositiveInt
    memory: _Memory
    walltime: Annotated[str, Field(pattern=r"^\d+:[0-5]\d:[0-5]\d$")]
    queue: _Word | None = None
    account: _Word | None = None
    prologue: list[str] = []
    directives: list[_Line] = []
    skip_directives: list[_Line] = []


Compute: TypeAlias = Threads | Processes | Scheduler | Allocation | Queue
