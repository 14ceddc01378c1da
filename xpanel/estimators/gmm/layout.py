"""Pairing dated instruments with each period's equations: the list of moments."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from xpanel.arrays import Ints
from xpanel.data.calendar import Calendar
from xpanel.errors import ModelError
from xpanel.estimators.gmm.instruments import Instrument
from xpanel.model.expressions import Expression, Number, Operation, lagged_label, shifted

MAX_MOMENTS = 5_000
_ONE = Number(1.0)
_MAX_ENTRIES = 200_000  # reached only by collapsing all the lags of a long panel

Intercepts: TypeAlias = Literal["constant", "by period"] | None


class Run(NamedTuple):
    """Consecutive dates of one series that instrument one equation."""

    label: str
    series: Expression
    dates: range
    pooled: bool = False  # one moment per lag serves all periods


Plan: TypeAlias = Iterable[tuple[int, bool, list[Run]]]  # period, whether differenced, instruments


class Moment(NamedTuple):
    label: str
    series: Expression
    lag: int
    period: int | None  # None if pooled over periods
    differenced: bool

    @property
    def is_dummy(self) -> bool:
        return self.series == _ONE

    def name(self, calendar: Calendar) -> str:
        kind = "differenced equation" if self.differenced else "equation"
        if self.period is None:
            return f"{lagged_label(self.label, self.lag)} in the {kind}s"
        date, period = calendar.name(self.period - self.lag), calendar.name(self.period)
        return f"{self.label} of {date} in the {kind} of {period}"


class Equation(NamedTuple):
    """One period's equation. Each of its entries adds an instrument times the error to a moment."""

    period: int
    differenced: bool
    sources: Ints  # per entry, the instrument: series * T + date
    moments: Ints  # per entry; the first `n_own` are consecutive, and in no other equation
    n_own: int


@dataclass(frozen=True)
class Layout:
    series: tuple[Expression, ...]
    equations: tuple[Equation, ...]
    moments: tuple[Moment, ...]

    @classmethod
    def of(cls, plan: Plan, n_periods: int) -> "Layout":
        planned = _within_limits(plan)
        series = list(dict.fromkeys(run.series for *_, runs in planned for run in runs))
        numbers: dict[Moment, int] = {}
        equations = []
        for period, differenced, runs in planned:
            sources, moments = [], []
            for run in sorted(runs, key=lambda run: run.pooled):
                first, owner = series.index(run.series) * n_periods, None if run.pooled else period
                for date in run.dates:
                    moment = Moment(run.label, run.series, period - date, owner, differenced)
                    sources.append(first + date)
                    moments.append(numbers.setdefault(moment, len(numbers)))
            n_own = sum(len(run.dates) for run in runs if not run.pooled)
            equations.append(
                Equation(period, differenced, np.array(sources), np.array(moments), n_own)
            )
        return cls(tuple(series), tuple(equations), tuple(numbers))

    @property
    def has_differences(self) -> bool:
        return any(equation.differenced for equation in self.equations)

    @property
    def has_levels(self) -> bool:
        return not all(equation.differenced for equation in self.equations)

    @property
    def is_system(self) -> bool:
        return self.has_differences and self.has_levels

    @cached_property
    def pooled(self) -> Ints:
        return np.flatnonzero([moment.period is None for moment in self.moments])

    @cached_property
    def entry_moments(self) -> Ints:
        return np.concatenate([equation.moments for equation in self.equations])

    @cached_property
    def entry_sources(self) -> Ints:
        return np.concatenate([equation.sources for equation in self.equations])

    @cached_property
    def entry_equations(self) -> Ints:
        sizes = [len(equation.moments) for equation in self.equations]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def entries(self) -> list[slice]:
        """Where each equation's entries stand among all."""
        stops = np.cumsum([len(equation.moments) for equation in self.equations]).tolist()
        return [slice(*bounds) for bounds in zip([0, *stops], stops, strict=False)]

    @cached_property
    def overlaps(self) -> dict[tuple[int, int], float]:
        """The upper triangle of the equations' covariance, were the errors white noise."""
        by_period = defaultdict(list)
        for index, equation in enumerate(self.equations):
            by_period[equation.period].append((index, 1.0))
            if equation.differenced:
                by_period[equation.period - 1].append((index, -1.0))
        overlaps: dict[tuple[int, int], float] = defaultdict(float)
        for sharing in by_period.values():
            for (one, sign), (other, other_sign) in combinations_with_replacement(sharing, 2):
                overlaps[one, other] += sign * other_sign
        return dict(overlaps)


def _within_limits(plan: Plan) -> list[tuple[int, bool, list[Run]]]:
    """The equations that have an instrument, counted before any moment is made."""
    planned, n_own, n_entries = [], 0, 0
    pooled: dict[object, int] = {}
    for period, differenced, all_runs in plan:
        runs = [run for run in all_runs if run.dates]
        for run in runs:
            n_entries += len(run.dates)
            if run.pooled:  # its lags only grow with the period
                pooled[run.series, period - run.dates[-1], differenced] = len(run.dates)
            else:
                n_own += len(run.dates)
        if n_own + sum(pooled.values()) > MAX_MOMENTS or n_entries > _MAX_ENTRIES:
            size = f"{MAX_MOMENTS:,} moments"
            if n_entries > _MAX_ENTRIES:
                size = f"{_MAX_ENTRIES:,} pairs of an instrument and a period"
            raise ModelError(
                f"The model has over {size}. Cap the instruments with max_lags, collapse them in "
                "dynamic_gmm, or select fewer periods."
            )
        if runs:
            planned.append((period, differenced, runs))
    return planned


def levels_plan(
    instruments: Sequence[Instrument], first_period: int, max_lags: int | None, n_periods: int
) -> Plan:
    """Juodis and Sarafidis: every valid date of every series instruments the levels."""
    reach = max_lags or n_periods
    for period in range(first_period, n_periods):
        runs = []
        for label, series, lags, first_lag, _ in instruments:
            # Only a series that cannot instrument itself is used from before the equations.
            start = 0 if first_lag else max(first_period - max(lags), 0)
            latest = period - (first_lag or 0)
            stop = min(period + reach, n_periods) if first_lag is None else latest + 1
            runs.append(Run(label, series, range(max(start, latest + 1 - reach), stop)))
        yield period, False, runs


def differences_plan(
    instruments: Sequence[Instrument],
    first_period: int,
    max_lags: int | None,
    n_periods: int,
    *,
    system: bool,
    collapse: bool,
    intercepts: Intercepts,
) -> Plan:
    """Arellano and Bond, and with `system` the levels equations of Blundell and Bond as well."""

    def runs(period: int, differenced: bool) -> Iterator[Run]:
        if intercepts and differenced != system:
            pooled = intercepts == "constant"
            yield Run(
                "the constant" if pooled else "the dummy", _ONE, range(period, period + 1), pooled
            )
        for label, series, lags, first_lag, in_levels in instruments:
            if not (differenced or in_levels):
                continue
            level = label, series
            change = f"diff({label})", Operation("-", (series, shifted(series, 1)))
            if first_lag is None:
                for date in (period - lag for lag in lags):
                    dates = range(max(date, differenced), date + 1)
                    yield Run(*(change if differenced else level), dates, pooled=True)
            elif differenced:
                stop = period - first_lag
                yield Run(*level, range(max(stop - (max_lags or stop), 0), stop), collapse)
            else:
                date = period - first_lag
                yield Run(*change, range(max(date, 1), date + 1), collapse)

    for differenced in (True, False) if system else (True,):
        for period in range(first_period + differenced, n_periods):
            yield period, differenced, list(runs(period, differenced))
