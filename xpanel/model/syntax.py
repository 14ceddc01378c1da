"""Reading users' arithmetic into expressions. Text is parsed, and never run."""

import ast
import keyword
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import reduce
from itertools import pairwise

from xpanel.errors import FormulaError
from xpanel.model.expressions import (
    FUNCTIONS,
    TRUTHS,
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
_NAME_OR_TEXT = r"""`([^`]*)`|(?<![\w.])([^\W\d][\w.]*)|"[^"]*"|'[^']*'"""
_PLACEHOLDER = re.compile(r"_quoted(\d+)_")
_MAX_LEAVES = 1_000
_ALLOWED = (
    f"Use lag, lead, diff, {', '.join(FUNCTIONS)}, C(...), and I(...) with + - * / ** and "
    "comparisons. Put `backticks` around odd names"
)
_LAGS = (
    "Write lag(x), lag(x, 2), lag(x, 1:3), lead(x) or diff(x, 4), with whole numbers that are not "
    "negative"
)
_ADVICE = dict.fromkeys(("lag", "lead", "diff"), _LAGS)
_ADVICE["C"] = 'Write C(v) or C(v, base="a") as a term, or in an interaction such as C(v):x'
_DIRECTIONS = {"lag": 1, "lead": -1}


class Quoted:
    """Text with a placeholder for each quotation, and each name that Python would misread."""

    def __init__(self, original: str, names: Iterable[str] = ()) -> None:
        """`names` are taken as they stand, without backticks."""
        self._written: dict[str | Text, str] = {}  # each name or text, as it was first written
        known = "|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "(?!)"
        pattern = rf"(?<![\w.:])({known})(?![\w.:\[])|{_NAME_OR_TEXT}"
        self.text = re.sub(pattern, self._quote, original)

    def sides(self) -> list[str]:
        """The text between the tildes of a formula. One inside brackets means "not"."""
        depth, cuts = 0, [-1]
        for place, sign in enumerate(self.text):
            depth += (sign in "({") - (sign in ")}")
            if sign == "~" and depth <= 0:
                cuts.append(place)
        return [self.text[start + 1 : end] for start, end in pairwise([*cuts, len(self.text)])]

    def _quote(self, match: re.Match[str]) -> str:
        name = match[match.lastindex] if match.lastindex else None
        meant = Text(match[0][1:-1]) if name is None else name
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

    def factor(self, node: ast.expr) -> Expression:
        """An expression, or a category, which may be lagged but not computed with."""
        match node:
            case ast.Call(ast.Name("C"), [series], []):
                return Operation("C", (self.expression(series),))
            case ast.Call(ast.Name("C"), [series], [ast.keyword("base", written)]):
                base = self.expression(written)
                if isinstance(base, Variable) and base.name in TRUTHS:
                    base = Number(TRUTHS[base.name])
                if isinstance(base, Number | Text):
                    return Operation("C", (self.expression(series), base))
            case ast.Call(ast.Name("lag" | "lead"), [inner, *_]):
                return self.expression(node, lambda n: self.factor(n) if n is inner else None)
        return self.expression(node)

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
            case ast.Call(ast.Name("lag" | "lead" as function), [operand, *rest], []):
                if (span := _span(rest)) is not None:
                    return shifted(convert(operand), span * _DIRECTIONS[function])
            case ast.Call(ast.Name("diff"), [operand, *rest], []) if span := _span(rest):
                series = convert(operand)
                if len(list(leaves(series))) <= _MAX_LEAVES:  # each diff doubles the tree
                    return Operation("-", (series, shifted(series, span)))
        advice = _ADVICE.get(ast.unparse(node.func) if isinstance(node, ast.Call) else "", _ALLOWED)
        raise FormulaError(f"Cannot evaluate {self.as_written(ast.unparse(node))!r}. {advice}.")


def _span(arguments: list[ast.expr]) -> int | None:
    match arguments:
        case []:
            return 1
        case [ast.Constant(int() as span)]:
            return span
    return None


def _is_plain(name: str) -> bool:
    is_identifier = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return is_identifier and not _PLACEHOLDER.search(name)


def _joined(sign: str, conditions: list[Expression]) -> Expression:
    return reduce(lambda left, right: Operation(sign, (left, right)), conditions)
