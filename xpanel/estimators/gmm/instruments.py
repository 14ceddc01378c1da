"""Which series may instrument, and how far in the past their values must lie."""

from collections.abc import Sequence
from typing import NamedTuple

from xpanel.data.panel import Panel
from xpanel.errors import ModelError, listed
from xpanel.model.expressions import Expression, leaves, longest_lead, split_lag, variable_names
from xpanel.model.formula import Formula, Term, parse_terms


class Instrument(NamedTuple):
    """A series that one or more regressors, or external instruments, are lags of."""

    label: str
    series: Expression
    lags: tuple[int, ...]  # at which those terms take it
    first_lag: int | None  # the least that is uncorrelated with the error; None if leads are too
    in_levels: bool = True  # whether it also instruments a system's levels


class _Declared(NamedTuple):
    variables: set[str]
    first_lag: int

    @classmethod
    def of(cls, term: Term, *, is_endogenous: bool) -> "_Declared":
        lag = split_lag(term.expression)[1]
        return cls(set(variable_names(term.expression)), lag + is_endogenous)

    def covers(self, term: Term) -> bool:
        return self.variables <= set(variable_names(term.expression))

    def first_lag_of(self, series: Expression) -> int:
        delay = min(leaf.lag for leaf in leaves(series) if leaf.name in self.variables)
        return max(self.first_lag - delay, 0)


def read_terms(texts: Sequence[str], panel: Panel, *, categories: bool = False) -> list[Term]:
    terms: dict[Expression, Term] = {}
    for term in parse_terms(texts, panel, categories=categories):
        for name in variable_names(term.expression):
            panel.variable(name)  # also for a declaration, which no pass reads
        terms.setdefault(term.expression, term)
    return list(terms.values())


def find_instruments(
    formula: Formula,
    panel: Panel,
    *,
    endogenous: Sequence[str],
    predetermined: Sequence[str],
    external: Sequence[str],
    differences_only: Sequence[str] = (),
) -> tuple[Instrument, ...]:
    """A declaration holds for every term that is made from its variables: x covers I(x**2)."""
    terms = [*formula.regressors, *read_terms(external, panel)]
    for term in (formula.dependent, *terms):
        if longest_lead(term.expression):
            raise ModelError(
                f"GMM dates its instruments by their lags, and cannot take the lead in "
                f"{term.label!r}. Date the model from its latest term. If the lead is strictly "
                "exogenous, make it a variable with .shift(time=-1)."
            )
    declarations = _declarations(
        terms,
        read_terms(endogenous, panel, categories=True),
        read_terms(predetermined, panel, categories=True),
    )
    only = read_terms(differences_only, panel, categories=True)
    not_in_levels = _declared("differences_only", only, terms)
    outcome = _Declared.of(formula.dependent, is_endogenous=True)
    by_series: dict[Expression, list[Term]] = {}
    for term in terms:
        by_series.setdefault(split_lag(term.expression)[0], []).append(term)

    instruments = []
    for series, uses in by_series.items():
        limits = [declared for declared in declarations if declared.covers(uses[0])]
        lagged = {leaf.name for term in uses for leaf in leaves(term.expression) if leaf.lag}
        if outcome.covers(uses[0]) or outcome.variables & lagged:
            limits.append(outcome)
        labels = {split_lag(term.expression)[1]: term.label for term in uses}
        first_lag = max((limit.first_lag_of(series) for limit in limits), default=None)
        in_levels = not any(declared.covers(uses[0]) for declared in not_in_levels)
        label = labels.get(0, str(series))
        instruments.append(Instrument(label, series, (*labels,), first_lag, in_levels))
    return tuple(instruments)


def _declarations(
    terms: list[Term], endogenous: list[Term], predetermined: list[Term]
) -> list[_Declared]:
    if both := [a.label for a in endogenous for b in predetermined if a.expression == b.expression]:
        raise ModelError(f"{both[0]!r} is both endogenous and predetermined. Choose one.")
    return [
        *_declared("endogenous", endogenous, terms),
        *_declared("predetermined", predetermined, terms),
    ]


def _declared(option: str, chosen: list[Term], terms: list[Term]) -> list[_Declared]:
    declarations = [_Declared.of(term, is_endogenous=option == "endogenous") for term in chosen]
    for term, declared in zip(chosen, declarations, strict=True):
        if longest_lead(term.expression):
            raise ModelError(f"{option} cannot name a lead, as {term.label!r} is. Take it out.")
        if not any(map(declared.covers, terms)):
            raise ModelError(
                f"{option} names {term.label!r}, which is in no regressor or instrument. "
                f"Choose from {listed(repr(t.label) for t in terms)}, or add it to instruments."
            )
    return declarations


def roles(formula: Formula, instruments: Sequence[Instrument]) -> dict[str, list[str]]:
    """The regressors' labels under what is assumed of them."""
    first_lags = {instrument.series: instrument.first_lag for instrument in instruments}
    found: dict[str, list[str]] = {"Endogenous": [], "Predetermined": [], "Strictly exogenous": []}
    for term in formula.regressors:
        series, lag = split_lag(term.expression)
        if (first_lag := first_lags[series]) is None:
            found["Strictly exogenous"].append(term.label)
        else:
            found["Endogenous" if lag < first_lag else "Predetermined"].append(term.label)
    return found
