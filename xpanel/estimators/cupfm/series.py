"""y and x less their unit means or trends, and then the changes in x."""

from dataclasses import dataclass

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.panel import Panel
from xpanel.errors import ModelError
from xpanel.estimators.pc.series import Centred, Series
from xpanel.fitting.row_counts import usable_rows
from xpanel.kernels.projection import demeaned
from xpanel.model.expressions import Operation, feeds_back, shifted
from xpanel.model.formula import Formula, Term
from xpanel.model.sample import Evaluator

_MAX_THIRD_MOMENTS = 20_000_000


@dataclass(frozen=True)
class WithChanges(Series):
    """The changes keep their unit means, unless there are trends: then those are drifts."""

    has_trends: bool = False

    @classmethod
    def of(cls, formula: Formula, rows: slice, has_trends: bool) -> "WithChanges":
        terms = _with_changes(formula)
        kept_means = () if has_trends else tuple(range(len(formula.terms), len(terms)))
        return cls(terms, rows, kept_means, has_trends=has_trends)

    @property
    def n_levels(self) -> int:
        return len(self.terms) // 2 + 1

    @property
    def x(self) -> slice:
        return slice(1, self.n_levels)

    @property
    def dx(self) -> slice:
        return slice(self.n_levels, None)

    @property
    def wandering(self) -> float:
        """A random walk's mean square about its mean or trend, per period, for steps of one."""
        return 1 / 15 if self.has_trends else 1 / 6

    def centred(self, evaluator: Evaluator) -> Centred:
        centred = super().centred(evaluator)
        if self.has_trends:
            _detrend(centred.values[: self.n_levels], centred.observed)
        return centred

    def levels(self, evaluator: Evaluator) -> tuple[Floats, Mask]:
        """y and x as within OLS takes them, with the period that the changes lose."""
        sample = evaluator.sample([term.expression for term in self.terms[: self.n_levels]])
        values, _ = demeaned(*sample)
        if self.has_trends:
            _detrend(values, sample.observed)
        return values, sample.observed

    def basis(self, active: Mask) -> Floats:
        """Orthonormal (column, period): what each unit's levels have lost."""
        periods = np.arange(len(active)) - np.flatnonzero(active).mean()
        columns = np.array([active, periods * active])[: 1 + self.has_trends]
        return columns / np.linalg.norm(columns, axis=1, keepdims=True)


def checked_rows(panel: Panel, formula: Formula) -> slice:
    if len(formula.terms) ** 3 * len(panel.calendar) > _MAX_THIRD_MOMENTS:
        count = len(formula.regressors)
        raise ModelError(f"{count} regressors are too many for cupfm at this T. Use fewer.")
    return usable_rows(panel, _with_changes(formula))


def _with_changes(formula: Formula) -> tuple[Term, ...]:
    return (*formula.terms, *(_change(term, formula) for term in formula.regressors))


def _change(term: Term, formula: Formula) -> Term:
    if feeds_back(term.expression, formula.dependent.expression):
        raise ModelError(
            f"cupfm estimates a static relation, and {term.label!r} is a lag of its outcome. "
            "Take it out of the formula: the errors may be serially correlated."
        )
    change = Operation("-", (term.expression, shifted(term.expression, 1)))
    return Term(f"diff({term.label})", change)


def _detrend(deviations: Floats, observed: Mask) -> None:
    (periods,), _ = demeaned([np.arange(float(len(observed)))[:, np.newaxis] * observed], observed)
    squares = np.einsum("tn,tn->n", periods, periods)
    slopes = np.einsum("ktn,tn->kn", deviations, periods) / np.where(squares > 0, squares, 1)
    deviations -= slopes[:, np.newaxis] * periods
