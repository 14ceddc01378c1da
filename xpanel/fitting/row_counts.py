"""Counting a sample in the first pass, refusing one that will not do, and describing it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Ints, Mask
from xpanel.data.gaps import regular_gap_note
from xpanel.data.panel import Panel
from xpanel.errors import ModelError, counted, listed
from xpanel.fitting.wording import lengths_in_words, span_in_words
from xpanel.model.expressions import longest_lag, longest_lead
from xpanel.model.formula import Term
from xpanel.model.sample import Evaluator

# Two units mirror each other around their average, which makes every variance zero.
MIN_UNITS = 3


def usable_rows(panel: Panel, terms: Sequence[Term]) -> slice:
    """The periods in which the terms' lags and leads can exist."""
    expressions, n_periods = [term.expression for term in terms], len(panel.calendar)
    lag, lead = longest_lag(*expressions), longest_lead(*expressions)
    if lag + lead >= n_periods:
        spans = " and ".join(f"{k} of {n}" for k, n in (("lags", lag), ("leads", lead)) if n)
        raise ModelError(
            f"The panel is too short: {spans} need T above {lag + lead}, and it has "
            f"{counted(n_periods, 'period')}. Take fewer lags."
        )
    return slice(lag, n_periods - lead)


class RowCounts(NamedTuple):
    by_period: Ints  # the units with a usable row
    n_units: int  # with any usable row
    with_dependent: Ints  # the units that have the first term, in each period of the calendar

    @classmethod
    def of(cls, observed: Mask, evaluator: Evaluator, first: Term) -> "RowCounts":
        dependent = np.array([np.count_nonzero(row) for row in evaluator.has(first.expression)])
        if observed.size and observed.all():
            return cls(np.full(len(observed), observed.shape[1]), observed.shape[1], dependent)
        return cls(observed.sum(axis=1), int(observed.any(axis=0).sum()), dependent)

    @property
    def n_dependent(self) -> int:
        return int(self.with_dependent.sum())

    @property
    def active(self) -> Mask:
        return self.by_period > 0

    @property
    def n_periods(self) -> int:
        return int(np.count_nonzero(self.by_period))

    @property
    def nobs(self) -> int:
        return int(self.by_period.sum())

    @property
    def is_balanced(self) -> bool:
        return self.nobs == self.n_units * self.n_periods

    def check(self, name: str, terms: Sequence[Term]) -> None:
        if not self.n_units:
            raise ModelError(
                f"No row has all of {listed(term.label for term in terms)}. See "
                "ds.panel.describe() for what is missing, and for the calendar that lags follow."
            )
        if self.n_units < MIN_UNITS:
            raise ModelError(
                f"{name} needs at least {MIN_UNITS} units with usable rows, and the sample has "
                f"{self.n_units}. Check that unit and time name the right columns."
            )

    def require_balance(self, name: str, panel: Panel, rows: slice) -> None:
        if not self.is_balanced:
            thinnest = int(np.where(self.active, self.by_period, self.n_units).argmin())
            raise ModelError(
                f"{name} needs a balanced panel, and period "
                f"{panel.calendar.name(rows.start + thinnest)} has only "
                f"{self.by_period[thinnest]:,} of the {self.n_units:,} units. Keep the complete "
                "units with ds.panel.balance(), or select fewer periods with ds.sel()."
            )

    def span(self, panel: Panel, rows: slice) -> str:
        return span_in_words(panel.calendar, rows.start + np.flatnonzero(self.active))

    def details(self, panel: Panel, rows: slice, lengths: Ints | None = None) -> dict[str, str]:
        """`lengths` counts the units used by their number of rows, unless all are, and complete."""
        if lengths is None:
            lengths = self.n_units * (np.arange(self.n_periods + 1) == self.n_periods)
        n_units, nobs = int(lengths.sum()), int(lengths @ np.arange(len(lengths)))
        reasons = {
            "lack another variable or a lag": self.n_dependent - self.nobs,
            "belong to units left out": self.nobs - nobs,
        }
        facts = {
            "Periods": self.span(panel, rows),
            "Periods per unit": lengths_in_words(lengths),
            "Rows left out": "; ".join(f"{n:,} {reason}" for reason, n in reasons.items() if n),
            "Units left out": f"{panel.n_units - n_units:,}" if panel.n_units > n_units else "",
        }
        return {name: text for name, text in facts.items() if text}

    def regular_gap(self, panel: Panel, rows: slice) -> list[str]:
        if panel.part and not panel.part.periods.all():  # lags reach the periods left out
            return []
        note = regular_gap_note(panel.calendar, self.with_dependent, max_lag=rows.start)
        return [note] if note else []

    def absent_units(self, panel: Panel) -> list[str]:
        if not (absent := panel.n_units - self.n_units):
            return []
        return [f"Of the {panel.n_units:,} units, {absent:,} have no usable row and are left out."]
