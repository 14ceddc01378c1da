"""What the user asks of a bootstrap."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, TypeAlias

from xpanel.errors import ModelError, require_choice, require_count
from xpanel.files import PathLike

MIN_GROUPS = 10


@dataclass(frozen=True)
class Bootstrap:
    """Standard errors from resampling whole units, or whole clusters: `vcov=Bootstrap(...)`.

    Parameters
    ----------
    draws
        The number of bootstrap samples.
    seed
        The same seed gives the same draws under any chunking, scheduler and number of workers.
    groups
        None resamples the units themselves. A number resamples that many random groups of units,
        at a cost that hardly grows with the draws. "auto" takes groups only for a large panel.
    checkpoint
        A file that keeps the finished draws, so that an interrupted run resumes.
    """

    draws: int = 999
    seed: int = 0
    groups: int | Literal["auto"] | None = "auto"
    checkpoint: PathLike | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "draws", require_count("draws", self.draws, 2))
        object.__setattr__(self, "seed", require_count("seed", self.seed))
        if self.groups is None or isinstance(self.groups, str):
            require_choice("groups", self.groups, (None, "auto"))
        else:
            object.__setattr__(self, "groups", require_count("groups", self.groups, MIN_GROUPS))
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise ModelError(f"checkpoint must be the path of a file, not {self.checkpoint!r}.")


Vcov: TypeAlias = str | Bootstrap


def read_vcov(vcov: Vcov, analytic: Collection[str]) -> tuple[str, Bootstrap | None]:
    """The kind of standard error by name, and the bootstrap's options if it is that."""
    if isinstance(vcov, Bootstrap):
        return "bootstrap", vcov
    require_choice("vcov", vcov, (*analytic, "bootstrap", "jackknife"))
    return vcov, Bootstrap() if vcov == "bootstrap" else None
