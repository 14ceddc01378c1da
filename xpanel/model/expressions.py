"""Arithmetic on variables, as small trees that are compared and shifted but never executed.

Lags sit on the leaves, so `lag(log(y))` and `log(lag(y))` are the same expression.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeGuard

import numpy as np

from xpanel.data.labels import plain
from xpanel.errors import listed

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": np.log,
    "log1p": np.log1p,
    "asinh": np.arcsinh,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
}
COMPARISONS: dict[str, Callable[..., Any]] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
# These give one, zero or NaN for true, false and unknown. "in" looks a variable up in a
# `OneOf`, and "bool" passes a 0/1 variable on.
CONDITIONS = frozenset({*COMPARISONS, "&", "|", "~", "in", "bool"})
TRUTHS = {"True": 1.0, "TRUE": 1.0, "False": 0.0, "FALSE": 0.0}


@dataclass(frozen=True)
class Number:
    value: float  # an int where a float would round it

    def __str__(self) -> str:
        short = f"{self.value:g}"
        return short if float(short) == self.value else str(self.value).removesuffix(".0")


@dataclass(frozen=True)
class Text:
    """Quoted text. What it stands for depends on the variable that it is compared with."""

    value: str

    def __str__(self) -> str:
        return f"'{self.value}'" if '"' in self.value else f'"{self.value}"'


@dataclass(frozen=True)
class Date:
    value: np.datetime64

    def __str__(self) -> str:
        return f'"{plain(self.value)}"'


@dataclass(frozen=True)
class OneOf:
    labels: tuple[Any, ...]  # as `plain` gives them

    def __str__(self) -> str:
        return f"({listed(map(repr, self.labels), 3)})"


@dataclass(frozen=True)
class Variable:
    name: str
    lag: int = 0  # negative for a lead

    def __str__(self) -> str:
        return lagged_label(self.name if self.name.isidentifier() else f"`{self.name}`", self.lag)


@dataclass(frozen=True)
class Operation:
    name: str
    operands: tuple["Expression", ...]

    @property
    def function(self) -> Callable[..., Any]:
        return FUNCTIONS.get(self.name) or OPERATORS[self.name]

    def __str__(self) -> str:
        if self.name in (*FUNCTIONS, "C"):
            return f"{self.name}({self.operands[0]})"
        if (series := differenced(self)) is not None:
            span = split_lag(self.operands[1])[1] - split_lag(series)[1]
            return f"diff({series})" if span == 1 else f"diff({series}, {span})"
        parts = (f"({o})" if _is_arithmetic(o) else str(o) for o in self.operands)
        return ("~" if self.name == "~" else "") + f" {self.name} ".join(parts)


Expression: TypeAlias = Number | Text | Date | OneOf | Variable | Operation


def _is_arithmetic(expression: Expression) -> bool:
    return isinstance(expression, Operation) and expression.name not in (*FUNCTIONS, "bool")


def is_condition(expression: Expression) -> bool:
    return isinstance(expression, Operation) and expression.name in CONDITIONS


def as_condition(expression: Expression) -> Expression:
    return expression if is_condition(expression) else Operation("bool", (expression,))


def is_one_of(series: Expression, *labels: object) -> Operation:
    return Operation("in", (series, OneOf(tuple(map(plain, labels)))))


def is_category(expression: Expression) -> TypeGuard[Operation]:
    """C(v), whose second operand is the base level if one is given."""
    return isinstance(expression, Operation) and expression.name == "C"


def base_of(expression: Expression) -> Text | Number | None:
    match expression:
        case Operation("C", (_, Text() | Number() as base)):
            return base
    return None


def multiplicands(*expressions: Expression) -> frozenset[tuple[Expression, int]]:
    """What is multiplied and how often, so that a * b is the same as b * a."""
    counts: Counter[Expression] = Counter()
    for expression in expressions:
        if isinstance(expression, Operation) and expression.name == "*":
            counts.update(dict(multiplicands(*expression.operands)))
        else:
            counts[expression] += 1
    return frozenset(counts.items())


def lagged_label(label: str, lag: int) -> str:
    function, span = "lag" if lag > 0 else "lead", abs(lag)
    return {0: label, 1: f"{function}({label})"}.get(span, f"{function}({label}, {span})")


def leaves(expression: Expression) -> Iterator[Variable]:
    if isinstance(expression, Variable):
        yield expression
    elif isinstance(expression, Operation):
        for operand in expression.operands:
            yield from leaves(operand)


def variable_names(*expressions: Expression) -> list[str]:
    return list(dict.fromkeys(leaf.name for e in expressions for leaf in leaves(e)))


def longest_lag(*expressions: Expression) -> int:
    return max([0, *(leaf.lag for e in expressions for leaf in leaves(e))])


def longest_lead(*expressions: Expression) -> int:
    return max([0, *(-leaf.lag for e in expressions for leaf in leaves(e))])


def shifted(expression: Expression, lag: int) -> Expression:
    if isinstance(expression, Variable):
        return Variable(expression.name, expression.lag + lag)
    if isinstance(expression, Operation):
        return Operation(expression.name, tuple(shifted(o, lag) for o in expression.operands))
    return expression


def split_lag(expression: Expression) -> tuple[Expression, int]:
    """The underlying series of an expression, and the lag at which it is taken."""
    lag = min((leaf.lag for leaf in leaves(expression)), default=0)
    return (shifted(expression, -lag) if lag else expression), lag


def differenced(expression: Expression) -> Expression | None:
    """The series of which `expression` is the change over some periods, if it is one."""
    if isinstance(expression, Operation) and expression.name == "-":
        now, before = expression.operands
        (series, lag), (earlier, longer) = split_lag(now), split_lag(before)
        if series == earlier and longer > lag:
            return now
    return None


def has_other_dates_of(expression: Expression, outcome: Expression) -> bool:
    """Whether `expression` takes any variable of `outcome` before or after the outcome's date."""
    sources, now = variable_names(outcome), split_lag(outcome)[1]
    return any(leaf.name in sources and leaf.lag != now for leaf in leaves(expression))


def feeds_back(expression: Expression, outcome: Expression) -> bool:
    """Whether `expression` is made, at least in part, from the past or future of `outcome`."""
    has_all = set(variable_names(outcome)) <= set(variable_names(expression))
    return has_all and has_other_dates_of(expression, outcome)
