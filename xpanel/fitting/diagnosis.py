"""Trying what a fit rests on: the estimator's own checks, and those that any fit has."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.errors import ModelError, silenced
from xpanel.fitting.estimator import Contributions, Estimate, Estimator, Findings, Totals
from xpanel.fitting.groupings import Grouping, in_words, read_groupings
from xpanel.fitting.sampling import Sampling
from xpanel.model.formula import Term
from xpanel.model.sample import Evaluator
from xpanel.results.diagnosis import Check, Diagnosis
from xpanel.results.result import Result

SERIAL, VARIANCES = "Errors are not serially correlated", "Errors have one variance over time"
_IF_NOT_WHITE = "Use ife(loadings='projected'), or ccep: neither needs this."
_TESTED = {
    "serial_correlation": (SERIAL, _IF_NOT_WHITE),
    "equal_variances": (VARIANCES, _IF_NOT_WHITE),
    "J": (
        "The instruments are valid",
        "Take more regressors as endogenous, or allow more factors.",
    ),
    "AR(2)": (SERIAL, "Add a lag of the outcome, or allow for factors with factor_gmm."),
}
_MANY_LEFT_OUT = 0.02
_UNLIKE = 0.1  # standard deviations


def diagnose(
    source: Source, estimator: Estimator, totals: Totals, estimate: Estimate, fit: Result, by: Any
) -> Diagnosis:
    groupings = read_groupings(source.panel, by, "by")
    with silenced():
        checks = [*_short_t(estimate.findings), *estimator.checks(source, totals, estimate, fit)]
        tests = fit.tests.items()
        checks += [Check.of_test(_TESTED[k][0], t, _TESTED[k][1]) for k, t in tests if k in _TESTED]
        checks += [_group_shocks(source, fit, grouping) for grouping in groupings]
        checks.append(_left_out(source, estimator, estimate.findings.formula.terms))
    return Diagnosis.of(checks)


def _short_t(found: Findings) -> list[Check]:
    assumption, n_periods = "T is long enough for the dynamics", found.nobs / found.n_units
    evidence = f"There are {found.n_units:,} units, with {n_periods:.1f} periods each on average."
    if found.n_units <= n_periods:
        return [Check(assumption, evidence, "fine") for _ in found.short_t]
    return [Check(assumption, evidence, "suspect", text) for text in found.short_t]


def _group_shocks(source: Source, fit: Result, grouping: Grouping) -> Check:
    name = in_words(grouping)
    assumption = f"No shocks by {name} are left"
    try:
        test = fit.cd_test(by=list(grouping))
    except ModelError as error:
        return Check(assumption, str(error), "not tested")
    if any("by construction" in note for note in test.notes):
        return Check(assumption, "The fit takes out these groups' own shocks.", "fine")
    advice = (
        f"Use CCE with averages_by={name!r}. If the shocks are unrelated to the regressors, "
        f"cluster={name!r} is enough."
    )
    more = f"Excess correlation within groups: {test.statistics['correlation']:z.4f}."
    check, clusters = (
        Check.of_test(assumption, test, advice, more),
        Sampling.of(source.panel).clusters,
    )
    if check.verdict == "suspect" and clusters and grouping in clusters.ways:
        advice = (
            f"The errors allow for them. If they move a regressor too, use averages_by={name!r}."
        )
        return check._replace(verdict="note", what_to_do=advice)
    return check


def _left_out(source: Source, estimator: Estimator, terms: Sequence[Term]) -> Check:
    assumption = "The units left out are like those kept"
    sums = partial(_unit_means, estimator.contributions, terms)
    n_left_out, n_units, moments = source.reduce(sums, "Comparing the units", estimator.width)
    if not n_left_out:
        return Check(assumption, "No unit with data is left out.", "fine")
    with np.errstate(all="ignore"):
        weights, totals, squares = moments
        means, pooled = totals / weights, totals.sum(axis=1) / weights.sum(axis=1)
        spread = np.sqrt(squares.sum(axis=1) / weights.sum(axis=1) - pooled**2)
        gaps = np.nan_to_num((means[:, 1] - means[:, 0]) / spread, posinf=0, neginf=0)
    worst = int(np.abs(gaps).argmax())
    evidence = (
        f"{n_left_out:,} of the {n_units:,} units with data are left out. Their mean of "
        f"{terms[worst].label} is {abs(gaps[worst]):.2f} standard deviations "
        f"{'higher' if gaps[worst] > 0 else 'lower'}."
    )
    noise = 3 * np.sqrt(1 / n_left_out + 1 / (n_units - n_left_out))
    if n_left_out < _MANY_LEFT_OUT * n_units or abs(gaps[worst]) < max(_UNLIKE, noise):
        return Check(assumption, evidence, "fine")
    advice = (
        "Say that the estimates describe the units kept. That matters if slopes differ among "
        "units. A model that needs fewer periods keeps more of them."
    )
    return Check(assumption, evidence, "note", advice)


def _unit_means(
    contributions: Callable[[Tile], Contributions], terms: Sequence[Term], tile: Tile
) -> tuple[int, int, Floats]:
    """Also (power, term, kept or left out): the sums of the powers of the units' own means."""
    evaluator = Evaluator(tile)
    used = contributions(tile).fitted_rows(tile).observed.any(axis=0)
    has_data = evaluator.has(terms[0].expression).any(axis=0)
    weights = 1.0 if tile.weights is None else tile.weights.max(axis=0)
    sides, moments = np.array([used, has_data & ~used]) * weights, []
    for term in terms:
        (values,), observed = evaluator.sample([term.expression])
        lengths = observed.sum(axis=0)
        means = values.sum(axis=0) / np.maximum(lengths, 1)
        moments.append(np.array([lengths > 0, means, means**2]) @ sides.T)
    return int((has_data & ~used).sum()), int(has_data.sum()), np.stack(moments, axis=1)
