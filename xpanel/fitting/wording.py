"""What the summaries of all estimators say in the same words."""

from collections.abc import Sequence

import numpy as np

from xpanel.arrays import Ints
from xpanel.data.calendar import Calendar
from xpanel.errors import listed
from xpanel.model.expressions import feeds_back, leaves
from xpanel.model.formula import Formula, Term


def span_in_words(calendar: Calendar, periods: Ints) -> str:
    """`periods` are the places on the calendar that the sample uses, in order."""
    first, last = int(periods[0]), int(periods[-1])
    gaps = last + 1 - first - len(periods)
    span = f"{calendar.name(first)} to {calendar.name(last)} ({calendar.frequency})"
    return span + (f", {gaps} of them unusable" if gaps else "")


def lengths_in_words(lengths: Ints) -> str:
    """`lengths` counts the units by their number of rows."""
    shortest, longest = np.flatnonzero(lengths)[[0, -1]]
    mean = np.average(np.arange(len(lengths)), weights=lengths)
    return str(longest) if shortest == longest else f"{shortest} to {longest}, mean {mean:.1f}"


def dynamic_bias(name: str, formula: Formula, advice: str) -> list[str]:
    """What to say if the model has a lag of its outcome."""
    outcome = formula.dependent.expression
    if not any(feeds_back(term.expression, outcome) for term in formula.regressors):
        return []
    return [
        f"With a lagged dependent variable {name} is biased unless T is long, and more units do "
        f"not help. {advice}"
    ]


def endogenous_instruments(endogenous: Sequence[Term], instruments: Sequence[Term]) -> list[str]:
    """Warnings of the instruments that are made from an endogenous regressor at the same date."""
    warnings = []
    for term in endogenous:
        parts = set(leaves(term.expression))
        if made := [repr(own.label) for own in instruments if parts <= set(leaves(own.expression))]:
            warnings.append(
                f"{term.label!r} is endogenous, yet {listed(made)}, made from it, is taken as "
                "exogenous. Check endogenous and instruments."
            )
    return warnings
