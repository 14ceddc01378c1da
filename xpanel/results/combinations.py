"""Functions of the coefficients, read from text or implied by the lags, and their gradients."""

import ast
import re
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats
from xpanel.errors import FormulaError, ModelError, nearest_names
from xpanel.model.categories import restored
from xpanel.model.expressions import (
    FUNCTIONS,
    Expression,
    Number,
    Operation,
    Variable,
    differenced,
    has_other_dates_of,
    is_condition,
    multiplicands,
    split_lag,
)
from xpanel.model.formula import Formula
from xpanel.model.syntax import Quoted
from xpanel.results.long_run import adjustment_label


class SteadyState(NamedTuple):
    """Each series' effect once all lags have played out, and the denominator they share."""

    combinations: "Combinations"
    effects: dict[str, Expression]
    denominator: Expression
    is_dynamic: bool  # some term is a lag of the outcome
    has_differences: bool  # of a series that is there in levels too, as in CS-DL

    @property
    def labels(self) -> list[str]:
        """Of the `values`: the effects, and then the speed of adjustment."""
        return [*self.effects, adjustment_label(self.effects)]

    def values(self, params: Floats) -> Floats:
        """From (..., coefficient) to (..., value)."""
        return np.stack([self.combinations.evaluate(e, params) for e in self._all], axis=-1)

    def gradients(self, params: Floats) -> Floats:
        """(..., value, coefficient)."""
        return np.stack([self.combinations.gradient(e, params) for e in self._all], axis=-2)

    @property
    def _all(self) -> list[Expression]:
        return [*self.effects.values(), Operation("-", (Number(0.0), self.denominator))]


class Combinations:
    """Expressions whose variables are the labels of a fit's coefficients."""

    def __init__(self, formula: Formula, labels: Sequence[str]) -> None:
        self._formula = restored(formula, labels)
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
        """The labels a:b and v[level] are not arithmetic, so they are taken as they stand."""
        return Quoted(text, [label for label in self._labels if ":" in label or "[" in label])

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
            if isinstance(node, ast.Call) and ast.unparse(node.func) in FUNCTIONS:
                return None  # a function of coefficients
            written = quoted.as_written(ast.unparse(node))
            raise FormulaError(
                f"There is no coefficient {written!r}. {nearest_names(written, self._labels)}"
            )

        return quoted.expression(tree, coefficient)

    def long_run(self) -> SteadyState:
        formula = self._formula
        levels = [_undated(expression) for expression in formula.expressions]
        in_levels = {*levels, *(f for level in levels for f, _ in multiplicands(level))}
        first_written = {multiplicands(level): level for level in reversed(levels)}

        def in_steady_state(expression: Expression) -> Expression | None:
            """The series that a term equals, or None if it has the change of one in levels."""
            factors = multiplicands(_undated(expression))
            changes = (differenced(factor) for factor, _ in factors)
            is_zero = any(change and _undated(change) in in_levels for change in changes)
            return None if is_zero else first_written[factors]

        dependent = formula.dependent.expression
        outcome = in_steady_state(dependent) or differenced(split_lag(dependent)[0])
        assert outcome is not None
        own_weight = Number(float(in_steady_state(dependent) is not None))
        groups: dict[Expression, list[Expression]] = {outcome: []}
        for term in formula.regressors:
            if (series := in_steady_state(term.expression)) is None:
                continue
            if series != outcome and has_other_dates_of(term.expression, outcome):
                raise ModelError(
                    f"With {term.label!r} in the model the long run is not a ratio of sums of "
                    "coefficients. Write the effect that you want with nlcom()."
                )
            groups.setdefault(series, []).append(Variable(term.label))
        is_dynamic = bool(groups[outcome])
        has_differences = None in map(in_steady_state, formula.expressions[1:])
        denominator = Operation("-", (own_weight, _sum(groups.pop(outcome))))
        names = {
            in_steady_state(t.expression): t.label
            for t in reversed(formula.regressors)
            if _has_dummy(t.expression)
        }
        names |= {
            in_steady_state(term.expression): term.label
            for term in formula.regressors
            if term.expression == _undated(term.expression)
        }
        effects: dict[str, Expression] = {
            names.get(series, str(series)): Operation("/", (_sum(coefficients), denominator))
            for series, coefficients in groups.items()
        }
        if not effects:
            raise ModelError("The model has only lags of the dependent variable: no long run.")
        return SteadyState(self, effects, denominator, is_dynamic, has_differences)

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
        stepped = params[..., np.newaxis, :] + 1j * steps[..., np.newaxis] * np.eye(steps.shape[-1])
        return self.evaluate(expression, stepped).imag / steps


def _sum(parts: list[Expression]) -> Expression:
    start: Expression = Number(0.0)
    return reduce(lambda left, right: Operation("+", (left, right)), parts, start)


def _undated(expression: Expression) -> Expression:
    """The series that a term is a lag of. In the long run a:lag(b) is a:b."""
    if isinstance(expression, Operation) and expression.name == "*":
        return Operation("*", tuple(map(_undated, expression.operands)))
    return split_lag(expression)[0]


def _has_dummy(expression: Expression) -> bool:
    return any(is_condition(factor) for factor, _ in multiplicands(expression))
