"""Functions of the coefficients, read from text or implied by the lags, and their gradients."""

import ast
import re
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise

import numpy as np

from xpanel.arrays import Floats
from xpanel.errors import FormulaError, ModelError, nearest_names, warn
from xpanel.model.expressions import (
    Expression,
    Number,
    Operation,
    Variable,
    differenced,
    leaves,
    split_lag,
    variable_names,
)
from xpanel.model.formula import Formula
from xpanel.model.syntax import Quoted


class Combinations:
    """Expressions whose variables are the labels of a fit's coefficients."""

    def __init__(self, formula: Formula, labels: Sequence[str]) -> None:
        self._formula = formula
        self._labels = list(labels)

    def parse(self, text: str) -> Expression:
        quoted = self._quote(text)
        return self._convert(quoted, quoted.parse(quoted.text))

    def parse_restrictions(self, text: str) -> list[Expression]:
        """What is zero under restrictions such as "a + b = 1, c = d = 0"."""
        quoted = self._quote(text)
        tree = quoted.parse(re.sub(r"(?<![<>!=])=(?!=)", "==", quoted.text))
        differences: list[Expression] = []
        for node in tree.elts if isinstance(tree, ast.Tuple) else [tree]:
            sides = [node, ast.Constant(0)]
            if isinstance(node, ast.Compare) and all(isinstance(o, ast.Eq) for o in node.ops):
                sides = [node.left, *node.comparators]
            converted = [self._convert(quoted, side) for side in sides]
            differences += [Operation("-", pair) for pair in pairwise(converted)]
        return differences

    def _quote(self, text: str) -> Quoted:
        """An interaction's label is not arithmetic, so it is first put in backticks."""
        for label in sorted(self._labels, key=len, reverse=True):
            if ":" in label and "`" not in label:
                pattern = rf"`[^`]*`|(?<![\w.:])({re.escape(label)})(?![\w.:])"
                text = re.sub(pattern, lambda m: f"`{m[1]}`" if m[1] else m[0], text)
        return Quoted(text)

    def _convert(self, quoted: Quoted, tree: ast.expr) -> Expression:
        by_expression = {term.expression: term.label for term in self._formula.regressors}

        def coefficient(node: ast.expr) -> Expression | None:
            if isinstance(node, ast.Compare | ast.BoolOp) or isinstance(
                getattr(node, "op", None), ast.Not
            ):
                raise FormulaError(
                    "Cannot evaluate a condition on coefficients. Write arithmetic on them, and "
                    "restrictions as in 'a + b = 1, c = 0'."
                )
            if not isinstance(node, ast.Name | ast.Call):
                return None
            if isinstance(node, ast.Name) and quoted.name(node.id) in self._labels:
                return Variable(quoted.name(node.id))
            if label := by_expression.get(quoted.expression(node)):
                return Variable(label)
            if isinstance(node, ast.Call) and ast.unparse(node.func) not in ("lag", "diff", "I"):
                return None  # a function of coefficients
            written = quoted.as_written(ast.unparse(node))
            raise FormulaError(
                f"There is no coefficient {written!r}. {nearest_names(written, self._labels)}"
            )

        return quoted.expression(tree, coefficient)

    def long_run(self) -> tuple[dict[str, Expression], Expression]:
        """Each series' effect once all lags have played out, and the denominator they share."""
        formula = self._formula
        levels = [split_lag(expression)[0] for expression in formula.expressions]

        def in_steady_state(expression: Expression) -> Expression | None:
            """The series that a term equals, or None for a difference of one that is in levels."""
            series = split_lag(expression)[0]
            return None if differenced(series) in levels else series

        dependent = formula.dependent.expression
        outcome = in_steady_state(dependent) or differenced(split_lag(dependent)[0])
        assert outcome is not None
        own_weight = Number(float(in_steady_state(dependent) is not None))
        groups: dict[Expression, list[Expression]] = {outcome: []}
        for term in formula.regressors:
            if (series := in_steady_state(term.expression)) is None:
                continue
            if series != outcome and _has_past_of(term.expression, outcome):
                raise ModelError(
                    f"With {term.label!r} in the model the long run is not a ratio of sums of "
                    "coefficients. Write the effect that you want with nlcom()."
                )
            groups.setdefault(series, []).append(Variable(term.label))
        if not groups[outcome]:
            warn(
                f"No term is a lag of {formula.dependent.label!r}, so the effects are sums of "
                "coefficients, divided by nothing. If a column holds that lag, write it as "
                f"lag({formula.dependent.label})."
            )
        denominator = Operation("-", (own_weight, _sum(groups.pop(outcome))))
        names = {term.expression: term.label for term in formula.regressors}
        effects: dict[str, Expression] = {
            names.get(series, str(series)): Operation("/", (_sum(coefficients), denominator))
            for series, coefficients in groups.items()
        }
        if not effects:
            raise ModelError("The model has only lags of the dependent variable: no long run.")
        return effects, denominator

    def evaluate(self, expression: Expression, params: np.ndarray) -> np.ndarray:
        """The value at `params`, which has coefficients on its last axis."""
        if isinstance(expression, Number):
            return np.full(params.shape[:-1], expression.value)
        if isinstance(expression, Variable):
            return params[..., self._labels.index(expression.name)]
        assert isinstance(expression, Operation)
        operands = [self.evaluate(operand, params) for operand in expression.operands]
        with np.errstate(all="ignore"):
            if expression.name == "abs":  # the modulus would lose a complex step
                return operands[0] * np.sign(operands[0].real)
            return expression.function(*operands)

    def gradient(self, expression: Expression, params: Floats) -> Floats:
        """Exact to rounding, by a step along the imaginary axis."""
        steps = 1e-20 * np.where(params == 0, 1.0, np.abs(params))
        return self.evaluate(expression, params + 1j * np.diag(steps)).imag / steps


def _sum(parts: list[Expression]) -> Expression:
    start: Expression = Number(0.0)
    return reduce(lambda left, right: Operation("+", (left, right)), parts, start)


def _has_past_of(expression: Expression, outcome: Expression) -> bool:
    """Even in part: lag(y) may carry the dynamics of y / n."""
    return any(leaf.lag and leaf.name in variable_names(outcome) for leaf in leaves(expression))
