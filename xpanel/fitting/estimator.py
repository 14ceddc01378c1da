"""What an estimator supplies to the driver. docs/architecture.md follows one fit through it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.arrays import Floats, Ints, Mask
from xpanel.data.tile import Tile
from xpanel.engine.resample import Statistic
from xpanel.engine.source import Source
from xpanel.model.formula import Formula
from xpanel.results.diagnosis import Check
from xpanel.results.inference import TestResult
from xpanel.results.result import Result


class FittedRows(NamedTuple):
    periods: slice
    observed: Mask  # (period, unit), false throughout for a unit that is not used
    # Some units' features as (feature, period, unit), if they are sums over their rows.
    features: Callable[[Ints], Floats] | None = None

    def none(self, units: Ints) -> Floats:
        """In place of `features`, where only the rows are counted."""
        return np.empty((0, len(self.observed), len(units)))


class Contributions(NamedTuple):
    """What the units of a tile add to the estimate."""

    features: Floats  # (feature, unit), times the unit's weight; zero for one that is not used
    checks: Any  # further sums, with which the estimator checks and describes its sample
    rows: Callable[[], FittedRows] | None = None  # asked for only with weights or clusters

    def fitted_rows(self, tile: Tile) -> FittedRows:
        if self.rows:
            return self.rows()
        kept = np.ones((tile.n_periods, 1), bool) if tile.kept is None else tile.kept
        return FittedRows(slice(None), kept & self.features.any(axis=0))


class Totals(NamedTuple):
    """The contributions, added up over all units."""

    features: Floats
    checks: Any
    gram: Floats | None  # of the features, unless it is large or not needed


class Solution(NamedTuple):
    params: Floats
    converged: bool = True
    influence: Floats | None = None  # (parameter, feature): from a unit's features to its influence

    def followed_by(self, other: "Solution") -> "Solution":
        assert self.influence is not None and other.influence is not None
        influence = np.vstack([self.influence, other.influence])
        return Solution(np.append(self.params, other.params), self.converged, influence)


class Derived(NamedTuple):
    """Estimates that are no functions of the coefficients, and go to a table of their own.

    The draws, the generated influences and any `cov` have them after the coefficients.
    """

    table: str
    labels: list[str]
    solution: Solution


class Refit(NamedTuple):
    """A pass over a bootstrap draw's units, and what follows: a solution, or another pass.

    `solve` raises `ModelError` for a draw that does not identify the model. Both parts are sent
    to the workers, so they hold nothing of size N.
    """

    statistic: Statistic
    solve: Callable[[Floats], "Solution | Refit"]


class Renewal(NamedTuple):
    """How a bootstrap draw comes by what the first pass estimated."""

    if_renewed: str  # for the summary
    if_fixed: str
    is_possible: bool = True
    sufficient: Statistic | None = None  # sums from which a whole draw follows


class Generated(NamedTuple):
    """The error that the first pass brings into the estimate."""

    influences: Callable[[], Callable[[Tile], Floats]]  # may take a pass; gives (parameter, unit)
    in_words: str
    is_first_order: bool  # or else it vanishes beside the units' own errors as N grows


@dataclass(frozen=True)
class Findings:
    """What an estimator says of its fit."""

    method: str
    title: str
    formula: Formula
    nobs: int
    n_units: int
    details: Mapping[str, str]  # the summary's rows; an empty one is left out
    errors: str  # the analytic standard errors in words
    warnings: Sequence[str] = ()
    remarks: Sequence[str] = ()  # true of the model as chosen, so no cause for a warning
    short_t: Sequence[str] = ()  # of a bias that only a longer T removes: a warning if N is large
    statistics: Mapping[str, float] = field(default_factory=dict)
    tests: Mapping[str, TestResult] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    unit_outputs: Mapping[str, Callable[[], xr.DataArray]] = field(default_factory=dict)
    follow_ups: Mapping[str, Callable[..., Any]] = field(default_factory=dict)  # read data again
    has_common_effects: bool = True  # period effects, averages or factors
    groupings: Sequence[tuple[str, ...]] = ()  # each of whose groups has had its shocks taken out
    least_variances: Floats | None = None  # below which a standard error is only rounding
    unconverged: str = "did not converge"  # said of bootstrap draws

    @property
    def has_many_units(self) -> bool:
        """A bias of order 1 / T, about sqrt(N / T) standard errors, is then over five of them."""
        return self.n_units > 25 * self.nobs / self.n_units


@dataclass(frozen=True)
class Estimate:
    """A fit that lacks only its standard errors."""

    solution: Solution
    findings: Findings
    fixed: Refit  # a draw that keeps the first pass as it is
    renewed: Refit | None = None  # one that makes its own
    cov: Floats | None = None  # if the analytic variance is not the sandwich of the influences
    centres_on_mean: bool = False  # the influences have lost a degree of freedom to their mean
    generated: Generated | None = None
    # (parameter, parameter, feature): from a unit's features to its part in the normal equations.
    curvature: Floats | None = None
    outputs_at: Callable[[Floats], Mapping[str, Callable[[], xr.DataArray]]] | None = None
    derived: Derived | None = None
    summed: Refit | None = None  # as `renewed`, from the `sufficient` sums alone


class Estimator(ABC):
    """A model after its first pass. It stays on the client; only `contributions` travels."""

    activity: ClassVar[str] = "Summing over the units"  # what the second pass shows as it runs

    @property
    @abstractmethod
    def contributions(self) -> Callable[[Tile], Contributions]: ...

    @property
    @abstractmethod
    def width(self) -> int:
        """About how many numbers per unit the contributions hold."""

    @abstractmethod
    def solve(self, source: Source, totals: Totals) -> Estimate:
        """Raises `ModelError` if the totals do not identify the model."""

    @property
    def renewal(self) -> Renewal | None:
        """None if the first pass estimated nothing."""
        return None

    @property
    def if_weights_vary(self) -> str | None:
        """Why a unit's weight must not change over time, or None if it may."""
        return "this estimator takes each unit as a whole"

    def checks(
        self, source: Source, totals: Totals, estimate: Estimate, fit: Result
    ) -> list[Check]:
        """Its own rows of `diagnose`."""
        return []

    def wants_gram(self, is_analytic: bool) -> bool:
        return is_analytic


class Model(ABC):
    """What the user asked for, checked before any data are read.

    Its `repr` must change with every option, since a checkpoint knows the model by it.
    """

    @property
    @abstractmethod
    def variables(self) -> list[str]: ...

    @property
    @abstractmethod
    def vcovs(self) -> tuple[str, ...]:
        """The analytic standard errors that it has, the default first."""

    @property
    def corrects_by_bootstrap(self) -> bool:
        return False

    @abstractmethod
    def first_pass(self, source: Source, vcov: str) -> Estimator: ...

    def with_formula(self: Any, change: Callable[[Formula], Formula]) -> "Model":
        """The model with fewer generated columns, for an estimator that raises `Unidentified`."""
        return replace(self, formula=change(self.formula))
