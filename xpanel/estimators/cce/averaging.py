"""Which averages and observed factors a CCE model projects out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.errors import ModelError, listed, require_choice, require_count
from xpanel.estimators.cce.members import Members, stand_in, with_unit_weights
from xpanel.fitting.groupings import Grouping, read_grouping
from xpanel.fitting.linear.design import Correction
from xpanel.model.conditions import parse_condition
from xpanel.model.expressions import (
    Expression,
    Operation,
    lagged_label,
    longest_lag,
    longest_lead,
    shifted,
    split_lag,
    variable_names,
)
from xpanel.model.formula import Formula, Term, as_list, parse_terms
from xpanel.model.unit_weights import read_weights

AverageLags: TypeAlias = int | Literal["auto"] | Mapping[str, int]
AverageUnits: TypeAlias = Literal["all", "complete", "spanning", "chained"]


class Column(NamedTuple):
    """An average that is projected out: that of one of the first pass's series, at some lag."""

    label: str
    expression: Expression
    series: int  # among the `own_series`, and then the `other_series`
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
    by_bootstrap: bool  # whether the draws correct the estimate
    groups: Grouping
    condition: Term | None
    weights: tuple[Term, ...]  # each average is taken again, times each of these
    periods: tuple[bool, ...] | None  # those that `where` keeps any row of, if not all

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
        averages_by: Any = None,
        average_where: str | None = None,
        average_weights: Sequence[str] = (),
        common: Sequence[str] = (),
        trend: bool = False,
        correction: Correction | Literal["bootstrap"] = None,
        by_default: Sequence[Term] | None = None,
    ) -> "Averaging":
        require_choice("average_units", average_units, get_args(AverageUnits))
        require_choice("correction", correction, (None, "jackknife", "recursive", "bootstrap"))
        require_choice("trend", trend, (False, True))
        chosen = (
            (by_default or formula.averaged) if averages is None else parse_terms(averages, panel)
        )
        distinct: dict[Expression, Term] = {}
        for term in (*chosen, *parse_terms(extra_averages, panel)):
            distinct.setdefault(term.expression, term)
        underlying = list(dict.fromkeys(split_lag(expression)[0] for expression in distinct))
        groups, weights = (
            _read_groups(panel, averages_by),
            _read_weights(panel, formula, average_weights),
        )
        condition = None
        if average_where is not None:
            condition = Term(average_where, parse_condition(average_where, panel))
        if not underlying and average_lags != 0:
            raise ModelError("average_lags has no average to lag. Leave it out, or name averages.")
        if not underlying and (
            groups or condition or weights or average_units in ("spanning", "chained")
        ):
            raise ModelError(
                "With averages=[] there is nothing to average. Name averages, or leave out the "
                "options that say how to take them."
            )
        periods = panel.part.periods if panel.part else np.ones(1, bool)
        return cls(
            formula,
            (*distinct.values(),),
            _lags_by_series(average_lags, underlying, panel),
            average_units,
            tuple(parse_terms(common, panel)),
            trend,
            None if correction == "bootstrap" else correction,
            correction == "bootstrap",
            groups,
            condition,
            weights,
            None if periods.all() else tuple(periods.tolist()),
        )

    @cached_property
    def in_sample(self) -> list[Expression]:
        """What is averaged over the estimation sample: the formula's terms, then x of C(v):x."""
        terms = (*self.formula.terms, *self.formula.averaged)
        return list(dict.fromkeys(term.expression for term in terms))

    @cached_property
    def _averaged(self) -> dict[Expression, str]:
        """Every column's label. Lags that are still "auto" count as one."""
        labels = {term.expression: term.label for term in self.averages}
        for series, lags in self.average_lags.items():
            for lag in range(1, 1 + (lags or 1)):
                labels.setdefault(
                    shifted(series, lag), lagged_label(labels.get(series, str(series)), lag)
                )
        return labels | {
            Operation("*", (expression, stand_in(weight.expression))): f"{label}:{weight.label}"
            for weight in self.weights
            for expression, label in labels.items()
        }

    @cached_property
    def own_series(self) -> list[int]:
        """The places in `in_sample` of those that are averaged."""
        return [place for place, series in enumerate(self.in_sample) if series in self._averaged]

    @cached_property
    def other_series(self) -> list[Expression]:
        """What is averaged over every unit that has it, not over the estimation sample."""
        others = [e for e in self._averaged if e not in self.in_sample]
        return list(dict.fromkeys([*self.average_lags, *(split_lag(e)[0] for e in others)]))

    @cached_property
    def columns(self) -> list[Column]:
        own, columns = [self.in_sample[place] for place in self.own_series], []
        for expression, label in self._averaged.items():
            series, lag = split_lag(expression)
            if expression in own:
                columns.append(Column(label, expression, own.index(expression), 0))
            else:
                columns.append(
                    Column(label, expression, len(own) + self.other_series.index(series), lag)
                )
        return columns

    @property
    def common_columns(self) -> list[tuple[str, Expression, int]]:
        """Each observed factor's label, its underlying series and the lag."""
        return [(term.label, *split_lag(term.expression)) for term in self.common]

    @property
    def common_labels(self) -> list[str]:
        return [*(term.label for term in self.common), *["trend"] * self.trend]

    @property
    def variables(self) -> list[str]:
        terms = (*self.formula.terms, *self.averages, *self.common, *self.weights, self.condition)
        return [*variable_names(*(term.expression for term in terms if term)), *self.groups]

    @property
    def rows(self) -> slice:
        """The periods in which the formula's lags can exist."""
        return slice(longest_lag(*self.formula.expressions), None)

    def with_lags_for(self, n_periods: int) -> "Averaging":
        """With "auto" settled, so that a bootstrap draw cannot choose otherwise."""
        auto = _cube_root(n_periods)
        lags = {series: count or auto for series, count in self.average_lags.items()}
        return replace(self, average_lags=lags)

    def with_weights(self, tile: Tile) -> Tile:
        return with_unit_weights(tile, [weight.expression for weight in self.weights])

    def members(self, tile: Tile) -> Members:
        return Members.of(self.with_weights(tile), self.groups)

    def reaching_back(self, tile: Tile) -> Tile:
        """Lags come before `where`, so a lagged average may be in a period that it leaves out.

        Such a period's average is over the units of the nearest one that is kept.
        """
        if self._stand_ins is None or tile.kept is None:
            return tile
        weights = tile.weights
        if weights is not None and len(weights) > 1:
            weights = weights[self._stand_ins]
        return replace(tile, kept=tile.kept[self._stand_ins], weights=weights)

    @cached_property
    def _stand_ins(self) -> list[int] | None:
        if self.periods is None:
            return None
        wanted = [*self._averaged, *(term.expression for term in self.common)]
        shifts = [*range(longest_lag(*wanted) + 1), *range(-1, -1 - longest_lead(*wanted), -1)]
        kept = {period for period, is_kept in enumerate(self.periods) if is_kept}
        return [next((t + s for s in shifts if t + s in kept), t) for t in range(len(self.periods))]


def _read_groups(panel: Panel, averages_by: Any) -> Grouping:
    if averages_by is None or (isinstance(averages_by, list | tuple) and not averages_by):
        return ()
    groups = read_grouping(panel, averages_by, "averages_by")
    for name in groups:
        if name == panel.unit_dim or not panel.varies_by_unit(name):
            raise ModelError(
                f"{name!r} does not put units in groups. Give averages_by a variable such as an "
                "industry."
            )
    return groups


def _read_weights(panel: Panel, formula: Formula, texts: Sequence[str]) -> tuple[Term, ...]:
    """The plain averages are always there, so a constant weight adds nothing."""
    weights = read_weights(texts, panel, formula.dependent) if as_list(texts) else []
    return tuple(weight for weight in weights if variable_names(weight.expression))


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
