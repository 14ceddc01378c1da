"""The algebra of a formula's sides: sums, `a:b`, `a*b` and ranges of lags, as lists of terms."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

from xpanel.errors import FormulaError
from xpanel.model.expressions import Expression, Operation, Text, variable_names
from xpanel.model.syntax import Quoted

MAX_TERMS = 200
_TOKEN = re.compile(r"\s*(\*\*|\d[\w.]*|\w+|\S)")
_RANGE = re.compile(r",\s*(\d{1,9})\s*:\s*(\d{1,9})\s*\)")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_ARITHMETIC = ("**", "^", "/", "-", "|", "&", "<", ">", "=", "!", "%")


@dataclass(frozen=True)
class Term:
    label: str  # as the user wrote it
    expression: Expression
    parts: tuple["Term", ...] = field(default=(), repr=False, compare=False)  # of a:b
    origin: "Origin | None" = field(default=None, repr=False, compare=False)

    @property
    def factors(self) -> tuple["Term", ...]:
        return self.parts or (self,)


class Origin(NamedTuple):
    """Where a column that was generated from categories comes from."""

    term: Term  # as written
    numeric: Term | None  # the product of its factors that are not categories
    is_base: bool  # of every category


def product(factors: Sequence[Term]) -> Term:
    if len(factors) == 1:
        return factors[0]
    expressions = [factor.expression for factor in factors]
    expression = reduce(lambda left, right: Operation("*", (left, right)), expressions)
    return Term(":".join(factor.label for factor in factors), expression, tuple(factors))


class _Factor(NamedTuple):
    spelling: str  # without the user's spacing
    term: Term


_Product = tuple[_Factor, ...]  # empty for the intercept


def _key(factors: _Product) -> tuple[str, ...]:
    return tuple(sorted(factor.spelling for factor in factors))


class TermReader:
    """Reads one side of a formula. What it leaves out of the terms, it says in `notes`."""

    def __init__(self, text: str, quoted: Quoted) -> None:
        self._text, self._quoted, self._place = text, quoted, 0
        self._written = quoted.as_written(text).strip()
        self.notes: list[str] = []

    def terms(self) -> list[Term]:
        try:
            products = self._sum() if self._peek() else []
        except RecursionError:
            raise self._unreadable("it is nested too deeply") from None
        if self._peek():
            raise self._unexpected()
        return [product([factor.term for factor in factors]) for factors in products if factors]

    def _sum(self) -> list[_Product]:
        products: list[_Product] = []
        single: set[tuple[str, ...]] = set()  # a*b + a repeats a, as people expect
        while not products or self._peek() in ("+", "-"):
            is_negative = False
            while self._peek() in ("+", "-"):
                is_negative ^= self._take() == "-"
            is_zero = self._peek() == "0"
            summand = self._crossing()
            if is_negative and summand != [()]:
                raise self._not_arithmetic("-")
            if summand == [()]:
                if is_negative != is_zero:
                    self.notes.append(
                        f"'{'0' if is_zero else '- 1'}' in the formula changes nothing: the "
                        "estimator decides on the intercepts."
                    )
            elif len(summand) == 1:
                if _key(summand[0]) in single:
                    label = ":".join(factor.term.label for factor in summand[0])
                    self.notes.append(f"{label} repeats an earlier term, and is fitted once.")
                single.add(_key(summand[0]))
            products = _distinct(products + summand)
        return products

    def _crossing(self) -> list[_Product]:
        products = self._interaction()
        while self._peek() == "*":
            self._take()
            others = self._interaction()
            products = _distinct(products + others + self._pairs(products, others))
        return products

    def _interaction(self) -> list[_Product]:
        products = self._operand()
        while self._peek() == ":":
            self._take()
            products = self._pairs(products, self._operand())
        return products

    def _pairs(self, left: list[_Product], right: list[_Product]) -> list[_Product]:
        if () in left + right:
            raise _bare_number(self._written)
        return _distinct([first + second for first in left for second in right])

    def _operand(self) -> list[_Product]:
        token = self._peek()
        if token in ("(", "["):
            self._take()
            products = self._sum()
            if self._peek() != _CLOSERS[token]:
                raise self._unexpected()
            self._take()
            return products
        if token != "{" and not re.match(r"\w", token):
            raise self._unexpected()
        self._take()
        if token in ("0", "1"):
            return [()]
        if token == "{":
            token = self._rest_of_bracket("{")[:-1]
        elif self._peek() == "(":
            token += self._take() + self._rest_of_bracket("(")
        return [(self._factor(fragment),) for fragment in _each_of_range(token)]

    def _factor(self, fragment: str) -> _Factor:
        quoted = self._quoted
        label = quoted.name(fragment) if fragment.isidentifier() else quoted.as_written(fragment)
        tree = quoted.parse(fragment)
        expression = quoted.factor(tree)
        if isinstance(expression, Text):
            raise FormulaError(f"{label} is text. Put `backticks` around a name, not quotes.")
        if not variable_names(expression):
            raise _bare_number(label)
        return _Factor(ast.dump(tree), Term(label, expression))

    def _rest_of_bracket(self, opener: str) -> str:
        start, depth = self._place, 1
        while depth:
            if not (token := self._take()):
                raise self._unreadable(f"a {opener!r} is not closed")
            depth += (token == opener) - (token == _CLOSERS[opener])
        return self._text[start : self._place]

    def _peek(self) -> str:
        match = _TOKEN.match(self._text, self._place)
        return match[1] if match else ""

    def _take(self) -> str:
        if not (match := _TOKEN.match(self._text, self._place)):
            return ""
        self._place = match.end()
        return match[1]

    def _unexpected(self) -> FormulaError:
        if (token := self._peek()) in _ARITHMETIC:
            return self._not_arithmetic(token)
        found = self._quoted.as_written(token)
        return self._unreadable(f"{found!r} is out of place" if token else "it ends too soon")

    def _unreadable(self, reason: str) -> FormulaError:
        return FormulaError(
            f"Cannot read {self._written!r}: {reason}. Join terms such as lag(x, 2) or a:b with +."
        )

    def _not_arithmetic(self, sign: str) -> FormulaError:
        return FormulaError(
            f"{sign!r} in {self._written!r} is not arithmetic in a formula. Write arithmetic "
            "inside I(), as in I(a / b), I(x**2) or I(x > 0), and put `backticks` around a name "
            "that has such a sign."
        )


def _bare_number(label: str) -> FormulaError:
    return FormulaError(f"{label!r} is or has a bare number. Scale a variable as I(2 * x).")


def _require_few(count: int) -> None:
    if count > MAX_TERMS:
        raise FormulaError(f"A formula may have at most {MAX_TERMS} terms. Use fewer.")


def _distinct(products: list[_Product]) -> list[_Product]:
    """Counted at each step, since a*b*c*... has exponentially many."""
    first: dict[tuple[str, ...], _Product] = {}
    for factors in products:
        first.setdefault(_key(factors), factors)
        _require_few(len(first) - (() in first))
    return list(first.values())


def _each_of_range(fragment: str) -> list[str]:
    """lag(x, 0:2) as x, lag(x) and lag(x, 2), also inside a function."""
    ranges = list(_RANGE.finditer(fragment))
    if not ranges:
        return [fragment]
    if len(ranges) > 1:
        raise FormulaError("A function may hold one range of lags. Write the others out.")
    (found,), depth = ranges, 0
    for opening in range(found.start(), -1, -1):
        depth += (fragment[opening] == ")") - (fragment[opening] == "(")
        if depth < 0:
            break
    if not (call := re.search(r"\b(lag|lead|diff)\s*$", fragment[:opening])):
        return [fragment]
    series, (first, last) = fragment[opening + 1 : found.start()], map(int, found.groups())
    _require_few(abs(last - first) + 1)
    short = {1: f"{call[1]}({series})"}
    if call[1] != "diff" and re.fullmatch(r"\w+|\w+\([^()]*\)", series.strip()):
        short[0] = series.strip()
    step = 1 if last >= first else -1
    calls = (short.get(k, f"{call[1]}({series}, {k})") for k in range(first, last + step, step))
    return [fragment[: call.start()] + text + fragment[found.end() :] for text in calls]
