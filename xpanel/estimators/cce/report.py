"""What a CCE fit says of its sample and its averages, and when it warns."""

import numpy as np

from xpanel.arrays import Floats, Ints
from xpanel.data.panel import Panel
from xpanel.errors import counted, listed
from xpanel.estimators.cce import reforms, strength
from xpanel.estimators.cce.averaging import Averaging
from xpanel.estimators.cce.design import CceCounts, CceDesign
from xpanel.estimators.cce.first_pass import FirstPass
from xpanel.estimators.cce.schemes import MAX_SUMS, Scheme, Spanning
from xpanel.fitting.groupings import in_words
from xpanel.fitting.linear.identification import UnitCounts, units_left_out
from xpanel.fitting.wording import lengths_in_words, span_in_words
from xpanel.kernels.moments import pair_index
from xpanel.model.formula import Term

_CORRECTIONS = {"jackknife": "half-panel jackknife", "recursive": "recursive mean adjustment"}
_LEAST_SHARE = 1e-3  # of a regressor's variation within units, that the projection should leave
_LEAST_SHARE_OF_DUMMY = 0.02  # a reform's dummy keeps about 1 / N, so more in a small panel
_FEW_UNITS = 150
IF_A_REFORM = (
    "If it is a reform, take the averages over the units that are never treated: average_where=, "
    "with average_units='spanning'."
)


def units_by_period(design: CceDesign, first_pass: FirstPass) -> Ints:
    """Those with a usable row, in each period that has averages."""
    start = design.rows.start - design.averaging.rows.start
    return first_pass.counts.by_period[start:][: len(design.active)][design.active]


def details(
    panel: Panel,
    design: CceDesign,
    counts: UnitCounts,
    first_pass: FirstPass,
    sizes: Floats,
    strengths: Floats | None,
) -> dict[str, str]:
    constant = [] if design.correction == "recursive" else ["constant"]
    periods = design.rows.start + np.flatnonzero(design.active)
    has_averages = strengths is not None
    rows = {
        "Periods": span_in_words(panel.calendar, periods),
        "Periods per unit": lengths_in_words(counts.lengths),
        "Rows left out": _rows_left_out(design, counts, first_pass),
        "Units left out": units_left_out(design, counts, panel.n_units),
        "Unit loadings on": ", ".join([*constant, *design.labels.common]),
        "Averages": ", ".join(design.labels.averages) or "none",
        **(_whose_averages(design, counts.own, sizes) if has_averages else {}),
        "Their strength": "" if strengths is None else strength.in_words(strengths),
        "Dropped as redundant": ", ".join(design.labels.redundant),
        "Correction": _CORRECTIONS.get(design.correction or "", ""),
    }
    return {name: text for name, text in rows.items() if text}


def _whose_averages(design: CceDesign, counts: CceCounts, sizes: Floats) -> dict[str, str]:
    averaging, within = design.averaging, ""
    complete = "the complete units"
    if not averaging.groups:
        complete = f"the {counted(int(sizes.max()), 'complete unit')}"
    text = {
        "all": "all units in each period",
        "complete": complete,
        "spanning": "the units that span each unit's periods",
        "chained": "the units in both of two periods, chained",
    }[averaging.average_units]
    if design.table is not None:
        text += (
            f"; at least {_fewest(design, sizes)[counts.by_cell > 0].min():,.0f} in each average"
        )
    if design.table is not None and averaging.groups:
        n_groups = counts.by_cell.reshape(len(design.table.keys), -1).any(axis=1).sum()
        movers = f"; {counts.n_movers:,} of the units move" if counts.n_movers else ""
        within = f"{in_words(averaging.groups)} ({counted(n_groups, 'group')}{movers})"
    where = averaging.condition.label if averaging.condition else ""
    return {"Averaged over": text, "Averaged within": within, "Averaged where": where}


def _fewest(design: CceDesign, sizes: Floats) -> Floats:
    own = sizes[:, design.rows]
    return np.where(own > 0, own, np.inf).min(axis=1)


def _rows_left_out(design: CceDesign, counts: UnitCounts, first_pass: FirstPass) -> str:
    """Of the rows that have the dependent variable."""
    usable, with_averages = first_pass.counts.nobs, int(units_by_period(design, first_pass).sum())
    first_rows = int(counts.own.by_cell.sum()) if design.correction == "recursive" else 0
    whose = "units left out" if design.table is None else "units or spells left out"
    reasons = {
        f"lack {in_words(design.averaging.groups)}": first_pass.n_unlabelled,
        "lack a regressor or a lag": first_pass.counts.n_dependent - usable,
        "lack an average or a common factor": usable - with_averages,
        f"belong to {whose}": with_averages - counts.nobs - first_rows,
        "only start the recursive mean": first_rows,
    }
    return "; ".join(f"{count:,} {reason}" for reason, count in reasons.items() if count)


def composition_warnings(moved: list[str], scheme: Scheme) -> list[str]:
    if not moved:
        return []
    fits = Spanning(scheme.averaging, scheme.n_periods).n_sums <= MAX_SUMS
    cure = "average_units='spanning'" + ("" if fits else ", or for so long a calendar 'chained'")
    harm = ", however many units there are"
    if scheme.averaging.groups:
        harm = ". A unit that changes group leaves one and enters another"
    return [
        f"Entry and exit move the averages of {listed(moved)} by more than their noise. That "
        f"biases the estimates{harm}. Use {cure}."
    ]


def bare_groups(scheme: Scheme, first_pass: FirstPass) -> list[str]:
    averaging, has_rows = scheme.averaging, first_pass.sums(scheme).present.any(axis=1)
    if not (averaging.groups and averaging.condition) or has_rows.all():
        return []
    return [
        f"In {(~has_rows).sum():,} of the {has_rows.size:,} groups of averages_by, no usable row "
        "meets average_where. Their units have no averages, and are left out: use groups that all "
        "have some."
    ]


def absorbed(design: CceDesign, counts: UnitCounts, first_pass: FirstPass) -> dict[Term, float]:
    """The regressors that the projection all but removes, and the share that it leaves."""
    variation, found = counts.variation[0], {}
    left = variation.products[pair_index(len(design.formula.terms)).diagonal()]
    shares = (left / variation.around_unit_means)[1:]
    averaged = {column.expression for column in design.averaging.columns}
    for term, share, varies in zip(
        design.formula.regressors, shares, first_pass.not_dummies, strict=True
    ):
        is_reform = not varies and term.expression in averaged and not design.averaging.condition
        if share < (_LEAST_SHARE_OF_DUMMY if is_reform else _LEAST_SHARE):
            found[term] = share
    return found


def what_is_left(term: Term, share: float) -> str:
    return f"The projection leaves only {share:.1g} of the variation of {term.label!r} within units"


def absorbed_warnings(shares: dict[Term, float]) -> list[str]:
    return [
        f"{what_is_left(term, share)}, so its coefficient means little. {IF_A_REFORM}"
        for term, share in shares.items()
    ]


def held_by_averages(averaging: Averaging, first_pass: FirstPass) -> list[str]:
    sums = first_pass.switches, first_pass.counts.by_period, first_pass.not_dummies == 0
    if not (terms := reforms.unaveraged(averaging, *sums)):
        return []
    return [
        f"Many units switch at once in {listed((repr(term.label) for term in terms), 3)}, so the "
        "average of the outcome holds the effect, and takes part of it out."
    ]


def size_warnings(design: CceDesign, counts: UnitCounts, sizes: Floats) -> list[str]:
    """The bias falls with the units in an average, and the errors with the root of all units."""
    averaging, by_cell, own = design.averaging, counts.own.by_cell, sizes[:, design.rows]
    if not design.labels.averages or (design.table is None and not averaging.condition):
        return []
    means = own.sum(axis=1) / np.maximum(np.count_nonzero(own, axis=1), 1)
    typical = by_cell.sum() / (by_cell / np.maximum(means, 1)).sum()
    is_narrowed = bool(averaging.groups) or typical < counts.n_units / 4
    if not is_narrowed or typical >= max(_FEW_UNITS, np.sqrt(counts.n_units)):
        return []
    cures = ["coarser groups in averages_by"] * bool(averaging.groups)
    cures += ["a wider average_where"] * bool(averaging.condition)
    cures += ["average_units='chained'"] * (averaging.average_units == "spanning")
    return [
        f"A typical unit's averages are over only {typical:,.0f} units. Their noise leaves a bias "
        f"that can exceed the standard errors. Use {' or '.join(cures) or 'fewer periods'}."
    ]
