"""Conditions: reading one, and settling what its comparisons mean for the variables of a panel."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from xpanel.data.labels import plain
from xpanel.data.panel import Panel, stored_name
from xpanel.errors import DataError, FormulaError, nearest_names
from xpanel.model.expressions import (
    COMPARISONS,
    TRUTHS,
    Date,
    Expression,
    Number,
    Operation,
    Text,
    Variable,
    as_condition,
    is_one_of,
    variable_names,
)
from xpanel.model.syntax import Quoted

_ADVICE = (
    "Compare with == != < <= > >=, join with & (and), | (or) and ~ (not), and quote text, as in "
    'emp >= 10 & region == "north"'
)
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
_SPAN = re.compile(r"\d{4}(Q[1-4]|-\d\d?(-\d\d?([ T]\d\d:\d\d(:\d\d)?)?)?)?", re.IGNORECASE)


def parse_condition(text: str, panel: Panel) -> Expression:
    """A condition such as `emp >= 10 & region == "north"`, or the name of a 0/1 variable."""
    if not isinstance(text, str):
        raise FormulaError(
            f"A condition is text such as 'emp >= 10', not a {type(text).__name__}. To use an "
            "array, put it in the Dataset and give its name."
        )
    if text in panel.dataset.variables:
        return bound(as_condition(Variable(text)), panel)
    quoted = Quoted(text)
    try:
        condition = bound(
            as_condition(quoted.expression(quoted.parse(quoted.text, _ADVICE))), panel
        )
    except RecursionError:
        raise FormulaError("The condition is too long. Make a 0/1 variable of it.") from None
    if not variable_names(condition):
        raise FormulaError(f"The condition {text!r} names no variable. {_ADVICE}.")
    return condition


def bound(expression: Expression, panel: Panel) -> Expression:
    """The expression, checked against the panel, with its quoted text as labels or dates."""
    match expression:
        case Operation(sign, (left, right)) if sign in COMPARISONS:
            left, right = _truth(left, panel), _truth(right, panel)
            if isinstance(right, Variable) and not isinstance(left, Variable):
                return _comparison(_MIRRORED[sign], right, left, panel)
            return _comparison(sign, left, right, panel)
        case Operation("C", (series, *base)):
            labels = series if isinstance(series, Variable) else bound(series, panel)
            return Operation("C", (labels, *base))
        case Operation("bool", (Variable(name),)) if panel.kind_of(name) == "text":
            raise DataError(f'{name!r} holds text. Compare it, as in {expression} == "a".')
        case Operation(name, operands):
            return Operation(name, tuple(bound(operand, panel) for operand in operands))
        case Text():
            raise FormulaError(
                f'The text {expression} can only be compared with a variable: v == "a". Write a '
                "variable's name without quotes, or in `backticks`."
            )
        case Variable(name) if panel.kind_of(name) == "dates":
            raise DataError(
                f"{name!r} holds dates. Convert it to real numbers, or compare it, as in "
                f'{expression} >= "2010-01-01".'
            )
    return expression


def _truth(side: Expression, panel: Panel) -> Expression:
    if isinstance(side, Variable) and side.name in TRUTHS.keys() - panel.dataset.variables.keys():
        return Number(TRUTHS[side.name])
    return side


def _comparison(sign: str, left: Expression, right: Expression, panel: Panel) -> Expression:
    if isinstance(left, Variable):
        is_time = stored_name(left.name, panel.dataset.variables) == panel.time_dim
        if is_time and isinstance(right, Number | Text):
            return _of_periods(sign, left, right, panel)
        match panel.kind_of(left.name), right:
            case "text", _:
                return _of_text(sign, left, right, panel)
            case "dates", Number() | Text():
                return _of_dates(sign, left, right)
            case "dates", Variable(name) if panel.kind_of(name) == "dates":
                return Operation(sign, (left, right))
            case "numbers", Text():
                return _of_codes(sign, left, right, panel)
    if isinstance(right, Variable) and panel.kind_of(right.name) == "text":
        return _of_text(_MIRRORED[sign], right, left, panel)
    return Operation(sign, (bound(left, panel), bound(right, panel)))


def _of_text(sign: str, variable: Variable, other: Expression, panel: Panel) -> Expression:
    if sign in ("==", "!="):
        if isinstance(other, Text):
            if not other.value:
                raise FormulaError(
                    f'Empty text counts as missing, so {variable} {sign} "" never holds. To keep '
                    f"the rows that have a label, write {variable} == {variable}."
                )
            return _equality(sign, is_one_of(variable, other.value))
        with suppress(FormulaError):  # an unknown name is most likely text without its quotes
            if isinstance(other, Variable) and panel.kind_of(other.name) == "text":
                return Operation(sign, (variable, other))
    example = other if isinstance(other, Text) else Text(str(other))
    raise FormulaError(
        f"{variable.name!r} holds text, which can only be equal or unequal to quoted text. Write "
        f"{variable} {'!=' if sign == '!=' else '=='} {example}, or convert it to numbers."
    )


def _of_codes(sign: str, variable: Variable, text: Text, panel: Panel) -> Expression:
    labels = panel.value_labels(variable.name)
    codes = [code for code, label in labels.items() if label == text.value]
    if codes and sign in ("==", "!="):
        return _equality(sign, is_one_of(variable, *codes))
    if len(codes) == 1:
        return Operation(sign, (variable, Number(codes[0])))
    if labels and not codes:
        raise FormulaError(
            f"{variable.name!r} has no label {text}. {nearest_names(text.value, labels.values())} "
            "Write a code without quotes."
        )
    example = int(text.value) if text.value.isdecimal() else 1
    raise FormulaError(
        f"{variable.name!r} holds numbers, and {text} is text. Write a number without quotes, as "
        f"in {variable} {sign} {example}."
    )


def _equality(sign: str, is_equal: Expression) -> Expression:
    return is_equal if sign == "==" else Operation("~", (is_equal,))


def _of_dates(sign: str, variable: Variable, when: Number | Text) -> Expression:
    start, end = (Date(edge.to_datetime64()) for edge in _span(when))
    if sign in ("==", "!="):
        inside = (Operation(">=", (variable, start)), Operation("<", (variable, end)))
        return _equality(sign, Operation("&", inside))
    edge = start if sign in (">=", "<") else end
    return Operation(">=" if ">" in sign else "<", (variable, edge))


def _of_periods(sign: str, time: Variable, when: Number | Text, panel: Panel) -> Expression:
    """The calendar has read the periods, however they are stored, so it says which ones hold."""
    stored = panel.array(time.name)[0]
    periods = panel.calendar.periods[panel.calendar.positions]
    is_dated, compare = isinstance(periods, pd.DatetimeIndex), COMPARISONS[sign]
    names = zip(stored, map(panel.calendar.name, panel.calendar.positions), strict=True)
    named = [k for k, (label, name) in enumerate(names) if when.value in (str(plain(label)), name)]
    is_year = isinstance(when, Number) and 1000 <= when.value < 3000
    if named:
        holds = compare(periods, periods[named[0]])
    elif isinstance(when, Number) and stored.dtype.kind in "iuf" and not (is_dated and is_year):
        return Operation(sign, (time, when))
    elif is_dated:
        start, end = _span(when)
        holds = compare((periods >= end).astype(int) - (periods < start), 0)
    elif isinstance(when, Number):
        holds = compare(periods, when.value)
    else:
        raise FormulaError(
            f"The periods are numbers, and none is called {when}. Write a number without quotes, "
            f"as in {time} {sign} {periods[-1]}."
        )
    return is_one_of(time, *stored[np.asarray(holds)])


def _span(when: Number | Text) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The start of a year, quarter, month or day, and of the next."""
    text = re.sub(r"^(\d{4})[mM]", r"\1-", str(plain(when.value)).strip())
    with suppress(ValueError):
        if _SPAN.fullmatch(text):
            span = pd.Period(text)
            return span.start_time, (span + 1).start_time
    raise FormulaError(
        f'Cannot read {when} as a date. Write 2010, "2010Q3", "2010-07" or "2010-07-31", '
        "with the quotes."
    )
