"""The part of a result that may leave a secure room."""

from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from platform import python_version

import numpy as np
import pandas as pd

from xpanel.arrays import Floats
from xpanel.results.draws import Draws
from xpanel.results.inference import TestResult
from xpanel.version import __version__


@cache
def software_versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("numpy", "scipy", "xarray", "dask")}
    return {"xpanel": __version__, "python": python_version(), **packages}


@dataclass(frozen=True)
class Record:
    """Aggregates only: no field may hold a unit's id or data."""

    method: str
    title: str
    formula: str
    terms: list[str]
    params: Floats
    cov: Floats
    nobs: int
    n_units: int
    converged: bool
    vcov: str
    details: dict[str, str]  # the summary's rows
    notes: list[str]
    draws: Draws | None = None
    df: int | None = None  # of the t and F distributions, if tests refer to those
    statistics: dict[str, float] = field(default_factory=dict)
    tests: dict[str, TestResult] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # with plain or dated labels
    versions: dict[str, str] = field(default_factory=software_versions)

    @property
    def std_errors(self) -> Floats:
        return np.sqrt(self.cov.diagonal())
