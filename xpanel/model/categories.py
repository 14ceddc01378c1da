"""Categories in a formula, and the columns that they give once their levels are known."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

from xpanel.data.panel import Panel
from xpanel.errors import FormulaError, nearest_names
from xpanel.model.expressions import (
    Expression,
    Variable,
    base_of,
    is_category,
    is_one_of,
    multiplicands,
)
from xpanel.model.formula import Formula
from xpanel.model.terms import MAX_TERMS, Origin, Term, product

Cell: TypeAlias = tuple[Any, ...]  # a level of each of a term's categories

_MAX_COMBINATIONS = 10_000  # of levels, most of which may be empty


class Category(NamedTuple):
    factor: Term  # as written
    series: Expression  # whose values are the levels

    @classmethod
    def of(cls, factor: Term) -> "Category":
        expression = factor.expression
        return cls(factor, expression.operands[0] if is_category(expression) else expression)

    @property
    def name(self) -> str:
        if not isinstance(self.series, Variable):
            return self.factor.label
        return str(self.series) if self.series.lag else self.series.name

    def dummy(self, value: object, name: str) -> Term:
        return Term(f"{self.name}[{name}]", is_one_of(self.series, value))


class Crossing(NamedTuple):
    """A term, taken apart into its categories and the product of its other factors."""

    term: Term
    categories: tuple[Category, ...]
    numeric: Term | None

    @classmethod
    def of(cls, term: Term, panel: Panel, numbers: Collection[Term] = ()) -> "Crossing":
        """`numbers` are factors that are known not to be text, whatever their type suggests."""
        factors = [
            f for f in term.factors if f not in numbers and _holds_labels(f.expression, panel)
        ]
        numeric = [factor for factor in term.factors if factor not in factors]
        categories = tuple(map(Category.of, factors))
        if len({category.series for category in categories}) < len(categories):
            raise FormulaError(f"{term.label} crosses a category with itself. Name it once.")
        return cls(term, categories, product(numeric) if numeric else None)

    @property
    def without_levels(self) -> Term:
        """A stand-in that is missing where the term's columns are."""
        marks = {c.factor: Term(c.factor.label, is_one_of(c.series)) for c in self.categories}
        return product([marks.get(factor, factor) for factor in self.term.factors])


def _holds_labels(expression: Expression, panel: Panel) -> bool:
    is_text = isinstance(expression, Variable) and panel.kind_of(expression.name) == "text"
    return is_text or is_category(expression)


class Coding(NamedTuple):
    """A category's levels in the sample: their names by value, in order, and the base."""

    category: Category
    names: dict[Any, str]
    base: Any

    @classmethod
    def of(cls, category: Category, values: Collection[Any], panel: Panel) -> "Coding":
        series, base = category.series, base_of(category.factor.expression)
        labels = panel.value_labels(series.name) if isinstance(series, Variable) else {}
        ordered = sorted(
            values, key=lambda v: (0, v) if isinstance(v, int | float) else (1, str(v))
        )
        names = {value: labels.get(value, str(value)) for value in ordered}
        uses = Counter(names.values())
        names = {v: name if uses[name] == 1 else f"{name} ({v})" for v, name in names.items()}
        if base is None:
            return cls(category, names, ordered[0])
        for value, name in names.items():
            if base.value in (value, name):
                return cls(category, names, value)
        raise FormulaError(
            f"The base {base} of {category.name} is in no row that the fit can use. "
            f"{nearest_names(str(base.value), names.values())} Put text in quotes."
        )


class Column(NamedTuple):
    cell: Cell
    term: Term


def columns_of(
    crossings: Sequence[Crossing], codings: Mapping[Category, Coding]
) -> dict[Term, list[Column]]:
    """Each term's columns. A base level has none where the other terms already span it."""
    spanned: set[tuple[object, frozenset[Expression]]] = {(multiplicands(), frozenset())}
    columns = {}
    for term, categories, numeric in sorted(crossings, key=lambda c: len(c.categories)):
        times = multiplicands(numeric.expression) if numeric else multiplicands()
        series = frozenset(category.series for category in categories)
        own = [codings[category] for category in categories]
        choices = [
            [v for v in names if v != base or (times, series - {category.series}) not in spanned]
            for category, names, base in own
        ]
        if (count := math.prod(map(len, choices))) > _MAX_COMBINATIONS:
            raise too_many(f"{term.label} has {count:,} combinations of levels")
        bases = tuple(coding.base for coding in own)
        columns[term] = [
            Column(cell, _column(term, own, cell, numeric, cell == bases) if cell else term)
            for cell in itertools.product(*choices)
            if not (cell and cell == bases and (times, frozenset()) in spanned)
        ]
        spanned |= {(times, subset) for subset in _subsets(series)}
    return columns


def _subsets(series: frozenset[Expression]) -> Iterator[frozenset[Expression]]:
    if 2 ** len(series) > _MAX_COMBINATIONS:
        raise too_many(f"a term crosses {len(series)} categories")
    for size in range(len(series) + 1):
        yield from map(frozenset, itertools.combinations(series, size))


def _column(
    term: Term, codings: Sequence[Coding], cell: Cell, numeric: Term | None, is_base: bool
) -> Term:
    dummies = {
        category.factor: category.dummy(value, names[value])
        for (category, names, _), value in zip(codings, cell, strict=True)
    }
    column = product([dummies.get(factor, factor) for factor in term.factors])
    return replace(column, origin=Origin(term, numeric, is_base))


def too_many(reason: str) -> FormulaError:
    return FormulaError(
        f"A formula may have at most {MAX_TERMS} terms, and {reason}. Merge levels, fit each "
        "with by=, or take out their period effects with fe(time_by=...). If text stands for "
        "quantities, convert it to numbers."
    )


def restored(formula: Formula, labels: Sequence[str]) -> Formula:
    """A fit's regressors from their labels, to tell which are alike but not to evaluate."""
    terms = {term.label: term for term in formula.regressors}
    for term in formula.regressors:
        categories = [Category.of(factor) for factor in term.factors]
        pattern = ":".join(
            rf"(?:{re.escape(c.factor.label)}|{re.escape(c.name)}\[(.*)\])" for c in categories
        )
        for label in labels:
            if found := re.fullmatch(pattern, label, re.DOTALL):
                pairs = zip(categories, found.groups(), strict=True)
                column = product([c.factor if k is None else c.dummy(k, k) for c, k in pairs])
                # v[a]:w[b] also reads as the level "a]:w[b" of v alone.
                if label not in terms or len(column.factors) > len(terms[label].factors):
                    terms[label] = column
    return replace(formula, regressors=tuple(terms[label] for label in labels if label in terms))
