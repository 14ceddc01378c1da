"""What a family's module lists in `ROWS`, and the simulation of one line of the table."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import xarray as xr

import xpanel as xp

Fit = Callable[[xr.Dataset], xp.Result | xp.TestResult]


class Row(NamedTuple):
    """An estimator or a test on a design in which the null holds. It has a line for each N."""

    estimator: str
    setting: str  # the design in a few words, with its T
    design: Callable[..., xr.Dataset]  # called as design(n_units, seed=...)
    default: Fit
    recommended: tuple[str, Fit] | None = None  # its options in words; None if it is the default
    n_units: tuple[int, ...] = (200, 20_000)
    routine: str = ""  # a pattern for warnings that are not about the test, and are not counted


class Rates(NamedTuple):
    size: float  # of the first coefficient's test, for a fit
    error: float
    warned: float
    untested: float  # the share of samples without a test


def simulate(row: Row, n_units: int, replications: int) -> list[Rates]:
    """The rates of the default, and then of the recommended test if that is another."""
    fits = {"default": row.default} | dict([row.recommended] if row.recommended else [])
    study = xp.simulate.monte_carlo(partial(row.design, n_units), fits, replications=replications)
    return [_rates(study.sel(estimator=name).isel(term=0), row.routine) for name in fits]


def _rates(study: xr.Dataset, routine: str) -> Rates:
    is_test = bool(study["pvalue"].notnull().any())
    rate, source = ("rejection", "pvalue") if is_test else ("size", "std_error")
    warnings = study["warnings"]
    if routine:
        warnings = warnings.str.replace(f"(?m)^.*(?:{routine}).*$", "").str.strip()
    figures = study[rate], study[f"{rate}_error"], (warnings != "").mean()
    return Rates(*map(float, figures), float(study[source].isnull().mean()))
