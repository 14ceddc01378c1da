"""Formulas, and the terms that options list."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from xpanel.data.panel import Panel
from xpanel.errors import FormulaError
from xpanel.model.conditions import bound
from xpanel.model.expressions import Expression, Variable, base_of, is_category, multiplicands
from xpanel.model.syntax import Quoted
from xpanel.model.terms import MAX_TERMS, Term, TermReader, product

__all__ = ["MAX_TERMS", "Formula", "Term", "as_list", "is_formula", "parse_formula", "parse_terms"]


@dataclass(frozen=True)
class Formula:
    text: str
    dependent: Term
    regressors: tuple[Term, ...]
    idle: tuple[str, ...] = field(default=(), repr=False)  # notes on what was written to no effect
    warnings: tuple[str, ...] = field(default=(), repr=False)  # on columns that were dropped
    bases: tuple[str, ...] = field(default=(), repr=False)  # the levels that others are set against

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.dependent, *self.regressors)

    @property
    def expressions(self) -> list[Expression]:
        return [term.expression for term in self.terms]

    @property
    def labels(self) -> list[str]:
        return [term.label for term in self.regressors]

    @property
    def averaged(self) -> list[Term]:
        """What CCE averages by default: no generated dummy, and x for the columns of C(v):x."""
        terms = (term.origin.numeric if term.origin else term for term in self.terms)
        return list(dict.fromkeys(term for term in terms if term))

    @property
    def remarks(self) -> list[str]:
        with_every_level = [t.origin.term for t in self.regressors if t.origin and t.origin.is_base]
        unused_bases = [
            f"{term.label} has a coefficient for every level, so its base changes nothing. For "
            "differences from the base, add the rest of the interaction as a term."
            for term in with_every_level
            if any(base_of(factor.expression) for factor in term.factors)
        ]
        return [*self.idle, *unused_bases]

    @property
    def has_categories(self) -> bool:
        return any(term.origin for term in self.regressors)


def parse_formula(text: str, panel: Panel | None = None) -> Formula:
    """The terms as they are written. They can be evaluated only if `panel` is given."""
    if not isinstance(text, str):
        raise FormulaError(f"A formula is text such as 'y ~ x1 + x2', not {text!r}.")
    quoted = Quoted(text)
    if len(sides := quoted.sides()) != 2:
        raise FormulaError(f"The formula {text!r} needs exactly one '~', as in 'y ~ x1 + x2'.")
    left, right = (TermReader(side, quoted) for side in sides)
    dependent, regressors = left.terms(), right.terms()
    if len(dependent) != 1:
        raise FormulaError(f"{text!r} needs one dependent variable. Write a sum as I(a + b).")
    if not regressors:
        raise FormulaError(f"{text!r} has no regressor. Name at least one after the '~'.")
    terms = [_bound(term, panel) if panel else term for term in dependent + regressors]
    if any(is_category(factor.expression) for factor in terms[0].factors):
        raise FormulaError('The dependent variable cannot be a category. Write I(v == "a").')
    formula = Formula(text.strip(), terms[0], tuple(terms[1:]), (*left.notes, *right.notes))
    require_distinct(formula)
    return formula


def parse_outcome(text: str, panel: Panel) -> Term:
    """The left side of a formula, whose regressors the panel need not have."""
    return _bound(parse_formula(text).dependent, panel)


def require_distinct(formula: Formula) -> None:
    first: dict[object, Term] = {}
    for term in formula.terms:
        same = first.setdefault(multiplicands(term.expression), term)
        if same is formula.dependent and same is not term:
            raise FormulaError(f"{same.label!r} is on both sides. Take it off the right.")
        if same is not term:
            raise FormulaError(f"{same.label!r} and {term.label!r} are one term. Take one out.")
    if repeated := [label for label, count in Counter(formula.labels).items() if count > 1]:
        raise FormulaError(f"Two terms have the same name, {repeated[0]!r}. Rename a variable.")


def is_formula(text: object, panel: Panel) -> bool:
    """Whether an option that takes terms or a formula was given a formula."""
    if not isinstance(text, str) or text in panel.dataset.variables:
        return False
    return len(Quoted(text).sides()) > 1


def parse_terms(
    texts: str | Iterable[str] | None, panel: Panel, *, categories: bool = False
) -> list[Term]:
    """The terms that an option lists. A variable's exact name needs no backticks there."""
    terms = []
    for text in as_list(texts):
        if not isinstance(text, str):
            raise FormulaError(f"Expected the name of a variable, not a {type(text).__name__}.")
        quoted = Quoted(text)
        if text in panel.dataset.variables:
            terms.append(Term(text, Variable(text)))
        elif parsed := TermReader(quoted.text, quoted).terms():
            terms += parsed
        else:
            raise FormulaError(f"{text!r} names no variable. Take it out.")
    terms = [_bound(term, panel) for term in terms]
    for factor in (factor for term in terms for factor in term.factors):
        if is_category(factor.expression) and not categories:
            raise FormulaError(
                f"{factor.label} is a category, and only a formula's regressors can be. Name a "
                'level, as in I(v == "a").'
            )
    return terms


def as_list(texts: str | Iterable[str] | None) -> list[str]:
    if not isinstance(texts, Iterable | None):
        raise FormulaError(f"Expected a list of names, such as ['x'], not {texts!r}.")
    return [texts] if isinstance(texts, str) else [] if texts is None else list(texts)


def _bound(term: Term, panel: Panel) -> Term:
    factors = [replace(f, expression=bound(f.expression, panel)) for f in term.factors]
    return product(factors)
