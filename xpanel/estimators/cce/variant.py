"""What an estimator on CCE's projection supplies, if it is not plain least squares."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

from xpanel.data.panel import Panel
from xpanel.engine.source import Source
from xpanel.errors import ModelError, nearest_names
from xpanel.fitting.estimator import Estimate, Findings, Totals
from xpanel.fitting.linear.design import Design
from xpanel.fitting.linear.regression import Regression
from xpanel.model.expressions import feeds_back, multiplicands
from xpanel.model.formula import Formula, Term, as_list, parse_terms


class Variant(ABC):
    """Its `repr` is part of the model's."""

    @property
    def needs_gram(self) -> bool:
        """Whatever the standard errors are."""
        return False

    @property
    @abstractmethod
    def vcovs(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def refusals(self) -> Mapping[str, str]:
        """Why it lacks a `vcov`, `wild_test` or `rank_test` that plain CCE has."""

    @abstractmethod
    def regression(self, source: Source, design: Design, vcov: str) -> Regression:
        """It may read the data."""

    @abstractmethod
    def completed(
        self, source: Source, regression: Any, totals: Totals, estimate: Estimate
    ) -> Estimate:
        """The estimate as plain CCE describes it, with what is the variant's own."""


def refusing(estimate: Estimate, refusals: Mapping[str, str]) -> Estimate:
    """The estimate without what is refused, and with tests that say why."""
    follow_ups: dict[str, Callable[..., Any]] = {
        name: partial(_refuse, reason)
        for name, reason in refusals.items()
        if name.endswith("_test")
    }
    found = replace(estimate.findings, follow_ups={**estimate.findings.follow_ups, **follow_ups})
    return replace(
        estimate,
        findings=found,
        curvature=None if "wild_test" in refusals else estimate.curvature,
        generated=None if "generated" in refusals else estimate.generated,
    )


def _refuse(reason: str, *arguments: object) -> NoReturn:
    raise ModelError(reason)


def with_more(found: Findings, **more: Any) -> Findings:
    """Adds to its details, statistics, tests, tables, warnings and remarks."""
    for name, added in more.items():
        own = getattr(found, name)
        more[name] = {**own, **added} if isinstance(own, Mapping) else [*own, *added]
    return replace(found, **more)


def dynamic_terms(formula: Formula) -> list[Term]:
    outcome = formula.dependent.expression
    return [term for term in formula.regressors if feeds_back(term.expression, outcome)]


def named_regressors(
    option: str, texts: Sequence[str], formula: Formula, panel: Panel
) -> tuple[str, ...]:
    """The labels of those that an option lists. A term with categories stands for its columns."""
    named: set[str] = set()
    for text in as_list(texts):
        if text in formula.labels:
            named.add(text)
            continue
        for wanted in parse_terms([text], panel, categories=True):
            matches = {term.label for term in formula.regressors if _is(term, wanted)}
            if not matches:
                raise ModelError(
                    f"{option} names {wanted.label!r}, which is not a regressor in the formula. "
                    f"{nearest_names(wanted.label, formula.labels)}"
                )
            named |= matches
    return tuple(label for label in formula.labels if label in named)


def _is(term: Term, wanted: Term) -> bool:
    written = term.origin.term if term.origin else term
    is_alike = multiplicands(written.expression) == multiplicands(wanted.expression)
    return is_alike or written.label == wanted.label
