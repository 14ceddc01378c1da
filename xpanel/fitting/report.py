"""From what the estimator found and its standard errors to the result, with its warnings."""

from collections.abc import Sequence
from typing import NamedTuple

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.errors import warn
from xpanel.fitting.estimator import Findings, Solution
from xpanel.results.draws import Draws
from xpanel.results.record import Record
from xpanel.results.result import Result

_NO_VARIANCE = (
    "A standard error is zero but for rounding. The fit is perfect, or too few units inform it: "
    "check for a regressor made from the outcome, or for very small groups."
)


class Errors(NamedTuple):
    kind: str  # the name of the `vcov`
    cov: Floats
    in_words: str | None = None  # None for the estimator's own
    warnings: Sequence[str] = ()
    draws: Draws | None = None
    df: int | None = None  # of the t and F distributions, if tests refer to those


def result(solution: Solution, found: Findings, errors: Errors, panel: Panel) -> Result:
    """Also issues the warnings, which are notes in the summary as the remarks are."""
    warnings = [*found.formula.warnings, *found.warnings, *errors.warnings]
    short_t = [text for text in found.short_t if text not in warnings]
    remarks = [*found.formula.remarks, *found.remarks]
    (warnings if found.has_many_units else remarks).extend(short_t)
    if found.least_variances is not None and (errors.cov.diagonal() < found.least_variances).any():
        warnings.append(_NO_VARIANCE)
    for warning in warnings:
        warn(warning)
    details = {"Base levels": ", ".join(found.formula.bases), **found.details}
    details |= {"Standard errors": errors.in_words or found.errors}
    record = Record(
        method=found.method,
        title=found.title,
        formula=found.formula.text,
        terms=found.formula.labels,
        params=solution.params,
        cov=errors.cov,
        nobs=found.nobs,
        n_units=found.n_units,
        converged=solution.converged,
        vcov=errors.kind,
        details={name: text for name, text in details.items() if text},
        notes=[*warnings, *remarks],
        draws=errors.draws,
        df=errors.df,
        statistics=dict(found.statistics),
        tests=dict(found.tests),
        tables=dict(found.tables),
    )
    return Result(
        record,
        found.unit_outputs,
        has_common_effects=found.has_common_effects,
        follow_ups=found.follow_ups,
        groupings=found.groupings,
        panel=panel,
    )
