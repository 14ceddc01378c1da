"""Arithmetic on variables, as small trees that are compared and shifted but never executed.

Lags sit on the leaves, so `lag(log(y))` and `log(lag(y))` are the same expression.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from xpanel.data.labels import plain
from xpanel.errors import listed

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": np.log,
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
    labels: frozenset[Any]  # as `plain` gives them

    def __str__(self) -> str:
        return f"({listed(sorted(map(repr, self.labels)), 3)})"


@dataclass(frozen=True)
class Variable:
    name: str
    lag: int = 0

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
        if self.name in FUNCTIONS:
            return f"{self.name}({self.operands[0]})"
        if (series := differenced(self)) is not None:
            return f"diff({series})"
        parts = (f"({o})" if _is_arithmetic(o) else str(o) for o in self.operands)
        return ("~" if self.name == "~" else "") + f" {self.name} ".join(parts)


Expression: TypeAlias = Number | Text | Date | OneOf | Variable | Operation


def _is_arithmetic(expression: Expression) -> bool:
    return isinstance(expression, Operation) and expression.name not in {*FUNCTIONS, "bool"}


def is_condition(expression: Expression) -> bool:
    return isinstance(expression, Operation) and expression.name in CONDITIONS


def as_condition(expression: Expression) -> Expression:
    return expression if is_condition(expression) else Operation("bool", (expression,))


def lagged_label(label: str, lag: int) -> str:
    return {0: label, 1: f"lag({label})"}.get(lag, f"lag({label}, {lag})")


def leaves(expression: Expression) -> Iterator[Variable]:
    if isinstance(expression, Variable):
        yield expression
    elif isinstance(expression, Operation):
        for operand in expression.operands:
            yield from leaves(operand)


def variable_names(*expressions: Expression) -> list[str]:
    return list(dict.fromkeys(leaf.name for e in expressions for leaf in leaves(e)))


def longest_lag(*expressions: Expression) -> int:
    return max((leaf.lag for e in expressions for leaf in leaves(e)), default=0)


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
    """The series of which `expression` is the first difference, if it is one."""
    if isinstance(expression, Operation) and expression.name == "-":
        now, before = expression.operands
        if before == shifted(now, 1):
            return now
    return None


def feeds_back(expression: Expression, outcome: Expression) -> bool:
    """Whether `expression` is made, at least in part, from the past of `outcome`."""
    sources = set(variable_names(outcome))
    lagged = {leaf.name for leaf in leaves(expression) if leaf.lag}
    return bool(sources & lagged) and sources <= set(variable_names(expression))
