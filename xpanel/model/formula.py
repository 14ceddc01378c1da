"""Formulas: formulaic finds the terms, and each becomes an expression."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor

from xpanel.errors import FormulaError
from xpanel.model.expressions import Expression, Operation, Variable, variable_names
from xpanel.model.syntax import Quoted

MAX_TERMS = 200


@dataclass(frozen=True)
class Term:
    label: str  # as the user wrote it
    expression: Expression


@dataclass(frozen=True)
class Formula:
    text: str
    dependent: Term
    regressors: tuple[Term, ...]

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.dependent, *self.regressors)

    @property
    def expressions(self) -> list[Expression]:
        return [term.expression for term in self.terms]

    @property
    def labels(self) -> list[str]:
        return [term.label for term in self.regressors]


def parse_formula(text: str) -> Formula:
    if not isinstance(text, str):
        raise FormulaError(f"A formula is text such as 'y ~ x1 + x2', not {text!r}.")
    quoted = Quoted(text)
    sides = quoted.text.split("~")
    if len(sides) != 2:
        raise FormulaError(f"The formula {text!r} needs exactly one '~', as in 'y ~ x1 + x2'.")
    dependent, regressors = (_parse_sum(side, quoted) for side in sides)
    if len(dependent) != 1:
        raise FormulaError(f"{text!r} needs one dependent variable. Write a sum as I(a + b).")
    if not regressors:
        raise FormulaError(f"{text!r} has no regressor. Name at least one after the '~'.")
    if any(term.expression == dependent[0].expression for term in regressors):
        raise FormulaError(f"{dependent[0].label!r} is on both sides. Take it off the right.")
    formula = Formula(text.strip(), dependent[0], tuple(regressors))
    if len(set(formula.labels)) < len(regressors):
        raise FormulaError(f"Two terms of {text!r} have the same name. Rename the quoted one.")
    return formula


def parse_terms(texts: str | Iterable[str] | None, variables: Collection[object]) -> list[Term]:
    """The terms that an option lists. A variable's exact name needs no backticks there."""
    terms = []
    for text in as_list(texts):
        if not isinstance(text, str):
            raise FormulaError(f"Expected the name of a variable, not a {type(text).__name__}.")
        quoted = Quoted(text)
        if text in variables:
            terms.append(Term(text, Variable(text)))
        elif parsed := _parse_sum(quoted.text, quoted):
            terms += parsed
        else:
            raise FormulaError(f"{text!r} names no variable. Take it out.")
    return terms


def as_list(texts: str | Iterable[str] | None) -> list[str]:
    if not isinstance(texts, Iterable | None):
        raise FormulaError(f"Expected a list of names, such as ['x'], not {texts!r}.")
    return [texts] if isinstance(texts, str) else [] if texts is None else list(texts)


def _parse_sum(text: str, quoted: Quoted) -> list[Term]:
    parser = DefaultFormulaParser(include_intercept=False)
    written = quoted.as_written(text).strip()
    try:
        # Counted before they are expanded: a*b*c*... has exponentially many.
        if _most_terms(parser.get_ast(text), written) > MAX_TERMS:
            raise RecursionError
        factor_lists = [term.factors for term in parser.get_terms(text).root]
        return [_term(factors, quoted) for factors in factor_lists if factors != ("1",)]
    except RecursionError:
        raise FormulaError(f"A formula may have at most {MAX_TERMS} terms. Use fewer.") from None
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = quoted.as_written(str(error).partition("\n")[0]).partition(" (<")[0].rstrip(".")
        raise FormulaError(
            f"Cannot read {written!r}: {reason}. Join terms such as lag(x, 2) or a:b with +."
        ) from None


def _most_terms(node: Any, written: str) -> int:
    """An upper bound on the number of terms. Refuses operators that look like arithmetic."""
    if not isinstance(node, ASTNode):
        return int(node is not None and node != "1")
    symbol = node.operator.symbol
    counts = [_most_terms(operand, written) for operand in node.args]
    if symbol == "+" or (symbol == "-" and node.args[-1] == "1"):
        return sum(counts)
    if symbol in (":", "*"):
        left, right = (max(count, 1) for count in counts)
        return left * right + (left + right if symbol == "*" else 0)
    raise FormulaError(
        f"{symbol!r} in {written!r} is not arithmetic in a formula. Write arithmetic inside I(), "
        "as in I(a / b) or I(x**2), and put `backticks` around a name that has such a sign."
    )


def _term(factors: Iterable[Factor], quoted: Quoted) -> Term:
    fragments = [_source(factor) for factor in factors]
    label = ":".join(
        quoted.name(f) if f.isidentifier() else quoted.as_written(f) for f in fragments
    )
    parts = [quoted.expression(quoted.parse(fragment)) for fragment in fragments]
    if not all(variable_names(part) for part in parts):
        raise FormulaError(f"{label!r} is or has a bare number. Scale a variable as I(2 * x).")
    return Term(label, reduce(lambda left, right: Operation("*", (left, right)), parts))


def _source(factor: Factor) -> str:
    """A factor with the user's own spacing, which formulaic would normalise."""
    token = factor.token
    if token is None or token.source is None or token.source_end is None:
        return factor.expr
    return token.source[token.source_start : token.source_end + 1].lstrip("{")
