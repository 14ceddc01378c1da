"""Reading users' arithmetic into expressions. Text is parsed, and never run."""

import ast
import keyword
import re
from collections.abc import Callable

from xpanel.errors import FormulaError
from xpanel.model.expressions import (
    FUNCTIONS,
    Expression,
    Number,
    Operation,
    Variable,
    leaves,
    shifted,
)

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_NAME = re.compile(r"`([^`]*)`|(?<![\w.])([^\W\d][\w.]*)")
_PLACEHOLDER = re.compile(r"_quoted(\d+)_")
_MAX_LEAVES = 1_000
_ALLOWED = (
    "Use lag, diff, log, exp, sqrt, abs and I(...) with + - * / **, and `backticks` for names"
)
_LAGS = "Write lag(x), lag(x, 2) or diff(x), one term for each; a lag cannot be negative"


class Quoted:
    """Text in which every name that Python would misread is swapped for a plain placeholder."""

    def __init__(self, original: str) -> None:
        self._names: dict[str, str] = {}  # each name, and how it was first written
        self.text = _NAME.sub(self._quote, original)

    def _quote(self, match: re.Match[str]) -> str:
        name = match[2] or match[1]
        is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
        if is_plain and not _PLACEHOLDER.search(name):
            return name
        self._names.setdefault(name, match[0])
        return f"_quoted{list(self._names).index(name)}_"

    def name(self, identifier: str) -> str:
        match = _PLACEHOLDER.fullmatch(identifier)
        return list(self._names)[int(match[1])] if match else identifier

    def as_written(self, fragment: str) -> str:
        return _PLACEHOLDER.sub(lambda match: self._names[self.name(match[0])], fragment)

    def parse(self, fragment: str) -> ast.expr:
        try:
            return ast.parse(fragment.replace("^", "**").strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise FormulaError(f"Cannot read {self.as_written(fragment)!r}. {_ALLOWED}.") from None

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
                return Variable(self.name(identifier))
            case ast.Constant(int() | float() as value) if abs(value) < 1e308:
                return Number(float(value))
            case ast.UnaryOp(ast.UAdd(), operand) | ast.Call(ast.Name("I"), [operand], []):
                return convert(operand)
            case ast.UnaryOp(ast.USub(), operand):
                return Operation("*", (Number(-1.0), convert(operand)))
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
