"""Unit weights such as "first(y)**2": arithmetic on what a unit is in the first period."""

import ast
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.errors import FormulaError, ModelError
from xpanel.model.expressions import Expression, Variable, longest_lag, longest_lead, variable_names
from xpanel.model.formula import Term, as_list
from xpanel.model.sample import Evaluator
from xpanel.model.syntax import Quoted


def read_weights(texts: Sequence[str], panel: Panel, dependent: Term) -> list[Term]:
    weights: dict[Expression, Term] = {}
    for text in as_list(texts):
        weight = _read_weight(str(text), panel, dependent)
        weights.setdefault(weight.expression, weight)
    if not weights:
        raise ModelError("weights is empty. Give at least one, such as '1'.")
    return list(weights.values())


def _read_weight(text: str, panel: Panel, dependent: Term) -> Term:
    variables = panel.dataset.variables
    quoted = Quoted(f"`{text}`" if text in variables else text)
    y_is_dependent = "y" not in variables

    def leaf(node: ast.expr) -> Expression | None:
        match node:
            case ast.Call(ast.Name("first"), [ast.Name("y")], []) if y_is_dependent:
                return dependent.expression
            case ast.Call(ast.Name("first"), [operand], []):
                return quoted.expression(operand)
            case ast.Name(identifier) if panel.time_dim in panel.dims_of(quoted.name(identifier)):
                name = Variable(quoted.name(identifier))
                raise FormulaError(
                    f"A weight is one number per unit, but {name} in {text!r} has a value per "
                    f"period. Write first({name})."
                )
        return None

    expression = quoted.expression(quoted.parse(quoted.text), leaf)
    if longest_lead(expression):
        raise FormulaError(f"The weight {text!r} needs a period after the first. Drop the lead.")
    if longest_lag(expression):
        raise FormulaError(f"The weight {text!r} needs a period before the first. Drop the lag.")
    label = text.replace("first(y)", f"first({dependent.label})") if y_is_dependent else text
    return Term(label.strip(), expression)


def weight_values(weights: Sequence[Term], tile: Tile, evaluator: Evaluator) -> list[Floats]:
    """Each weight as (1, unit). Call it last, since it carries on the tile's count of checks."""
    expressions = [weight.expression for weight in weights]
    raw = {name: evaluator.values(Variable(name))[:1].T for name in variable_names(*expressions)}
    kept = None if tile.kept is None else np.atleast_2d(tile.kept.any(axis=0))
    first = Evaluator(replace(tile, raw=raw, n_periods=1, positions=None, kept=kept, cache={}))
    return [first.values(expression) for expression in expressions]
