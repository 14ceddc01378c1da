"""Which averages and observed factors a CCE model projects out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

from xpanel.data.panel import Panel
from xpanel.errors import ModelError, listed, require_choice, require_count
from xpanel.fitting.linear.design import Correction
from xpanel.model.expressions import (
    Expression,
    lagged_label,
    longest_lag,
    shifted,
    split_lag,
    variable_names,
)
from xpanel.model.formula import Formula, Term, parse_terms

AverageLags: TypeAlias = int | Literal["auto"] | Mapping[str, int]
AverageUnits: TypeAlias = Literal["all", "complete"]


class Column(NamedTuple):
    """One of the series that the first pass averages, at some lag."""

    label: str
    series: int
    lag: int


@dataclass(frozen=True)
class Averaging:
    formula: Formula
    averages: tuple[Term, ...]
    average_lags: Mapping[Expression, int | None]  # by underlying series; None is "auto"
    average_units: AverageUnits
    common: tuple[Term, ...]
    trend: bool
    correction: Correction

    @classmethod
    def specify(
        cls,
        panel: Panel,
        formula: Formula,
        *,
        extra_averages: Sequence[str] = (),
        averages: Sequence[str] | None = None,
        average_lags: AverageLags = 0,
        average_units: AverageUnits = "all",
        common: Sequence[str] = (),
        trend: bool = False,
        correction: Correction = None,
    ) -> "Averaging":
        require_choice("average_units", average_units, ("all", "complete"))
        require_choice("correction", correction, (None, "jackknife", "recursive"))
        require_choice("trend", trend, (False, True))
        chosen = formula.averaged if averages is None else parse_terms(averages, panel)
        distinct: dict[Expression, Term] = {}
        for term in (*chosen, *parse_terms(extra_averages, panel)):
            distinct.setdefault(term.expression, term)
        underlying = list(dict.fromkeys(split_lag(expression)[0] for expression in distinct))
        if not underlying and average_lags != 0:
            raise ModelError("average_lags has no average to lag. Leave it out, or name averages.")
        lags = _lags_by_series(average_lags, underlying, panel)
        factors = tuple(parse_terms(common, panel))
        return cls(formula, (*distinct.values(),), lags, average_units, factors, trend, correction)

    @cached_property
    def in_sample(self) -> list[Expression]:
        """What is averaged over the estimation sample: the formula's terms, then x of C(v):x."""
        terms = (*self.formula.terms, *self.formula.averaged)
        return list(dict.fromkeys(term.expression for term in terms))

    @cached_property
    def other_series(self) -> list[Expression]:
        """What is averaged over every unit that has it, not over the estimation sample."""
        others = [t.expression for t in self.averages if t.expression not in self.in_sample]
        others += [*self.average_lags, *(term.expression for term in self.common)]
        return list(dict.fromkeys(split_lag(expression)[0] for expression in others))

    @property
    def variables(self) -> list[str]:
        return variable_names(*self.formula.expressions, *self.other_series)

    @property
    def rows(self) -> slice:
        """The periods in which the formula's lags can exist."""
        return slice(longest_lag(*self.formula.expressions), None)

    def with_lags_for(self, n_periods: int) -> "Averaging":
        """With "auto" settled, so that a bootstrap draw cannot choose otherwise."""
        auto = _cube_root(n_periods)
        lags = {series: count or auto for series, count in self.average_lags.items()}
        return replace(self, average_lags=lags)

    @cached_property
    def common_columns(self) -> list[Column]:
        return [self._other_column(term.label, term.expression) for term in self.common]

    @cached_property
    def average_columns(self) -> list[Column]:
        in_sample = self.in_sample
        columns = {
            term.expression: Column(term.label, in_sample.index(term.expression), 0)
            if term.expression in in_sample
            else self._other_column(term.label, term.expression)
            for term in self.averages
        }
        for series, lags in self.average_lags.items():
            label = columns[series].label if series in columns else str(series)
            for lag in range(1, 1 + (lags or 0)):
                lagged = shifted(series, lag)
                columns.setdefault(lagged, self._other_column(lagged_label(label, lag), lagged))
        return list(columns.values())

    def _other_column(self, label: str, expression: Expression) -> Column:
        series, lag = split_lag(expression)
        return Column(label, len(self.in_sample) + self.other_series.index(series), lag)


def _cube_root(number: int) -> int:
    root = round(number ** (1 / 3))  # 64 ** (1 / 3) falls just short of 4
    return root - (root**3 > number)


def _lags_by_series(
    lags: AverageLags, underlying: list[Expression], panel: Panel
) -> dict[Expression, int | None]:
    def checked(count: object) -> int | None:
        if isinstance(count, str):
            require_choice("average_lags", count, ("auto",))
            return None
        if (whole := require_count("average_lags", count)) >= len(panel.calendar):
            raise ModelError(
                f"average_lags={whole} needs T above {whole}, and the panel has "
                f"{len(panel.calendar)} periods. Take fewer lags."
            )
        return whole

    if not isinstance(lags, Mapping):
        return dict.fromkeys(underlying, checked(lags)) if checked(lags) != 0 else {}
    by_series: dict[Expression, int | None] = {}
    for name, count in lags.items():
        named = [split_lag(t.expression)[0] for t in parse_terms([name], panel)]
        matches = [series for series in underlying if series in named] or [
            series for series in underlying if variable_names(series) == [name]
        ]
        if not matches:
            raise ModelError(
                f"average_lags names {name!r}, which is not averaged. Choose from "
                f"{listed(underlying)}, or add it to extra_averages."
            )
        by_series |= dict.fromkeys(matches, checked(count))
    return {series: count for series, count in by_series.items() if count != 0}
