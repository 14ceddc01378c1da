"""What the summaries of all estimators say in the same words."""

import numpy as np

from xpanel.arrays import Ints
from xpanel.data.calendar import Calendar
from xpanel.model.expressions import feeds_back
from xpanel.model.formula import Formula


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
