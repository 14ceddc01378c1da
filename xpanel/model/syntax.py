"""Reading users' arithmetic into expressions. Text is parsed, and never run."""

import ast
import keyword
import re
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from itertools import pairwise

from xpanel.errors import FormulaError
from xpanel.model.expressions import (
    FUNCTIONS,
    Expression,
    Number,
    Operation,
    Text,
    Variable,
    as_condition,
    leaves,
    shifted,
)

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_COMPARISONS = {
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
# Python's words have the precedence that people expect of the signs: below the comparisons.
_IN_PYTHON = {"^": "**", "~=": "!=", "!=": "!=", "~": " not ", "!": " not "}
_IN_PYTHON |= {"&&": " and ", "&": " and ", "||": " or ", "|": " or "}
_SIGN = re.compile("|".join(map(re.escape, _IN_PYTHON)))
_NAME_OR_TEXT = re.compile(r"""`([^`]*)`|(?<![\w.])([^\W\d][\w.]*)|"[^"]*"|'[^']*'""")
_PLACEHOLDER = re.compile(r"_quoted(\d+)_")
_MAX_LEAVES = 1_000
_ALLOWED = (
    "Use lag, diff, log, exp, sqrt, abs and I(...) with + - * / **, and `backticks` for names"
)
_LAGS = "Write lag(x), lag(x, 2) or diff(x), one term for each; a lag cannot be negative"


class Quoted:
    """Text with a placeholder for each quotation, and each name that Python would misread."""

    def __init__(self, original: str) -> None:
        self._written: dict[str | Text, str] = {}  # each name or text, as it was first written
        self.text = _NAME_OR_TEXT.sub(self._quote, original)

    def _quote(self, match: re.Match[str]) -> str:
        meant = Text(match[0][1:-1]) if match[0][0] in "'\"" else match[2] or match[1]
        if isinstance(meant, str) and _is_plain(meant):
            return meant
        self._written.setdefault(meant, match[0])
        return f"_quoted{list(self._written).index(meant)}_"

    def _meant(self, identifier: str) -> str | Text:
        match = _PLACEHOLDER.fullmatch(identifier)
        return list(self._written)[int(match[1])] if match else identifier

    def name(self, identifier: str) -> str:
        return str(self._meant(identifier))

    def as_written(self, fragment: str) -> str:
        return _PLACEHOLDER.sub(lambda match: self._written[self._meant(match[0])], fragment)

    def parse(self, fragment: str, advice: str = _ALLOWED) -> ast.expr:
        source = _SIGN.sub(lambda match: _IN_PYTHON[match[0]], " ".join(fragment.split()))
        with suppress(SyntaxError, ValueError, RecursionError, MemoryError):
            if "#" not in source:  # Python would drop the rest as a comment
                return ast.parse(source.strip(), mode="eval").body
        raise FormulaError(f"Cannot read {self.as_written(fragment)!r}. {advice}.")

    def expression(
        self, node: ast.expr, resolve: Callable[[ast.expr], Expression | None] = lambda _: None
    ) -> Expression:
        """The expression for a syntax tree. `resolve` may claim any node as a leaf."""
        if (leaf := resolve(node)) is not None:
            return leaf

        def convert(operand: ast.expr) -> Expression:
            return self.expression(operand, resolve)

        match node:
            case ast.Name(identifier):
                meant = self._meant(identifier)
                return Variable(meant) if isinstance(meant, str) else meant
            case ast.Constant(int() | float() as value) if abs(value) < 1e308:
                return Number(float(value) if float(value) == value else value)
            case ast.UnaryOp(ast.UAdd(), operand) | ast.Call(ast.Name("I"), [operand], []):
                return convert(operand)
            case ast.UnaryOp(ast.USub(), operand):
                if isinstance(negated := convert(operand), Number):
                    return Number(-negated.value)
                return Operation("*", (Number(-1.0), negated))
            case ast.UnaryOp(ast.Not(), operand):
                return Operation("~", (as_condition(convert(operand)),))
            case ast.BoolOp(word, operands):
                sign = "&" if isinstance(word, ast.And) else "|"
                return _joined(sign, [as_condition(convert(operand)) for operand in operands])
            case ast.Compare(first, signs, others):
                pairs = pairwise(map(convert, [first, *others]))
                names = [_COMPARISONS[type(sign)] for sign in signs]
                return _joined("&", list(map(Operation, names, pairs)))
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return Operation(_OPERATORS[type(operator)], (convert(left), convert(right)))
            case ast.Call(ast.Name(function), [operand], []) if function in FUNCTIONS:
                return Operation(function, (convert(operand),))
            case ast.Call(ast.Name("lag"), [operand], []):
                return shifted(convert(operand), 1)
            case ast.Call(ast.Name("lag"), [operand, ast.Constant(int() as lag)], []):
                return shifted(convert(operand), lag)
            case ast.Call(ast.Name("diff"), [operand], []):
                series = convert(operand)
                if len(list(leaves(series))) <= _MAX_LEAVES:  # each diff doubles the tree
                    return Operation("-", (series, shifted(series, 1)))
        is_lag = isinstance(node, ast.Call) and ast.unparse(node.func) in ("lag", "diff")
        advice = _LAGS if is_lag else _ALLOWED
        raise FormulaError(f"Cannot evaluate {self.as_written(ast.unparse(node))!r}. {advice}.")


def _is_plain(name: str) -> bool:
    is_identifier = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return is_identifier and not _PLACEHOLDER.search(name)


def _joined(sign: str, conditions: list[Expression]) -> Expression:
    return reduce(lambda left, right: Operation(sign, (left, right)), conditions)
