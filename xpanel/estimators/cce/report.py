"""The words in which a CCE fit states its model, its sample and its doubts."""

import numpy as np

from xpanel.data.panel import Panel
from xpanel.errors import counted
from xpanel.estimators.cce.averages import Survey
from xpanel.estimators.cce.method import Method
from xpanel.estimators.cce.tally import Tally, singular_terms
from xpanel.estimators.wording import dynamic_bias, lengths_in_words, span_in_words

_CORRECTIONS = {"jackknife": "half-panel jackknife", "recursive": "recursive mean adjustment"}


def details(method: Method, survey: Survey, tally: Tally, panel: Panel) -> dict[str, str]:
    design = method.design
    averaged = "all units in each period"
    if survey.complete is not None:
        averaged = f"the {counted(int(survey.averaged.counts[0].max()), 'complete unit')}"
    constant = [] if design.model.correction == "recursive" else ["constant"]
    rows = {
        "Periods": span_in_words(panel.calendar, design.rows.start + np.flatnonzero(design.active)),
        "Periods per unit": lengths_in_words(tally.lengths),
        "Rows left out": _rows_left_out(method, survey, tally),
        "Units left out": _units_left_out(method, tally, panel.n_units),
        "Unit loadings on": ", ".join([*constant, *design.labels.common]),
        "Averages": ", ".join(design.labels.averages) or "none",
        "Averaged over": averaged if design.labels.averages else "",
        "Dropped as redundant": ", ".join(design.labels.redundant),
        "Correction": _CORRECTIONS.get(design.model.correction or "", ""),
    }
    return {name: text for name, text in rows.items() if text}


def warnings(method: Method, tally: Tally, n_units: int, converged: bool) -> list[str]:
    notes = []
    if left_out := _units_left_out(method, tally, n_units):
        notes.append(f"Of the {n_units:,} units, these are left out: {left_out}.")
    if not converged:
        notes.append(
            "The bias correction has no root in (-1, 1). The estimates are those that come "
            "closest, and have no analytic standard errors."
        )
    return notes


def remarks(method: Method) -> list[str]:
    """For the summary alone: true of the model as chosen, so no cause for a warning."""
    model = method.design.model
    advice = "The correction removes only part of that. " if model.correction else ""
    remark = dynamic_bias(method.name, model.formula, f"{advice}See ccepbc.")
    return [] if method.name == "ccepbc" else remark


def _units_left_out(method: Method, tally: Tally, n_units: int) -> str:
    reasons = []
    if short := n_units - tally.n_long_enough:
        reasons.append(f"{short:,} with too few periods")
    if singular := tally.n_long_enough - tally.n_units:
        reasons.append(f"{singular:,} singular on their own ({singular_terms(method, tally)})")
    return "; ".join(reasons)


def _rows_left_out(method: Method, survey: Survey, tally: Tally) -> str:
    """Of the rows that have the dependent variable."""
    design, by_period = method.design, survey.sums.counts[0]
    usable, with_averages = int(by_period.sum()), int(by_period[design.rows][design.active].sum())
    first_rows = tally.n_units if design.model.correction == "recursive" else 0
    reasons = {
        "lack a regressor or a lag": survey.n_dependent - usable,
        "lack an average or a common factor": usable - with_averages,
        "belong to units left out": with_averages - tally.nobs - first_rows,
        "only start the recursive mean": first_rows,
    }
    return "; ".join(f"{count:,} {reason}" for reason, count in reasons.items() if count)
