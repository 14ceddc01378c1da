"""What `diagnose` tries of a CCE fit: composition, and what the bias correction rests on."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtr

from xpanel.arrays import Floats, Ints
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.errors import ModelError
from xpanel.estimators.cce.averaging import AverageUnits
from xpanel.estimators.cce.report import IF_A_REFORM, what_is_left
from xpanel.fitting.diagnosis import SERIAL, VARIANCES
from xpanel.fitting.estimator import Estimate, FittedRows
from xpanel.fitting.inference.moments import UnitMoments, summed, with_clusters
from xpanel.fitting.linear.regression import Regression
from xpanel.fitting.white_noise import NoiseSums, spans, unit_terms
from xpanel.kernels.groups import at_first_row
from xpanel.model.formula import Term
from xpanel.results.diagnosis import Check
from xpanel.results.inference import TestResult
from xpanel.results.result import Result

COMPOSITION = "Entry and exit do not move the averages"
RANK = "The averages span the factors"
_FAR = 2.0  # standard errors


def composition(
    fit: Result, params: Floats, kind: AverageUnits, refit: Callable[[AverageUnits], Result]
) -> Check:
    """The contrast with averages that entry and exit cannot move."""
    if kind in ("spanning", "complete"):
        return Check(COMPOSITION, f"With average_units={kind!r} they cannot.", "fine")
    cure: AverageUnits = "spanning"
    try:
        try:
            other = refit(cure)
        except ModelError:
            if kind == "chained":
                raise
            other = refit(cure := "chained")
    except ModelError as error:
        return Check(COMPOSITION, str(error), "not tested")
    own = fit.tidy().assign(estimate=params)
    changes = (other.params - own.estimate) / np.fmax(own.std_error, other.std_errors)
    if changes.isna().all():
        return Check(COMPOSITION, "Neither fit has standard errors.", "not tested")
    term = changes.abs().idxmax()
    evidence = (
        f"With {cure} averages {term} goes from {own.estimate[term]:.4g} to "
        f"{other.params[term]:.4g}: {abs(changes[term]):.1f} standard errors."
    )
    if abs(changes[term]) > _FAR:
        return Check(COMPOSITION, evidence, "suspect", f"Use average_units={cure!r}.")
    return Check(COMPOSITION, evidence, "fine")


def absorbed(shares: dict[Term, float], others: list[str]) -> list[Check]:
    assumption = "The averages leave enough of each regressor"
    evidence = [*(f"{what_is_left(term, share)}." for term, share in shares.items()), *others]
    return [Check(assumption, text, "suspect", IF_A_REFORM) for text in evidence]


def rank(test: TestResult) -> Check:
    weight = test.details["Weights"]
    advice = (
        f"Mend any other doubt first. Then add extra_averages, or average_weights=[{weight!r}]."
    )
    more = " ".join([f"The weight is {weight}.", *test.notes])
    return Check.of_test(RANK, test, advice, more)


def of_correction(source: Source, regression: Regression, estimate: Estimate) -> list[Check]:
    tests = error_tests(source, regression, estimate)
    leavers = (
        "No option cures this: the lag's coefficient is biased. Say so, and compare a sample of "
        "units that are far from leaving."
    )
    gmm = "The bias correction needs it."
    return [
        Check.of_test(
            SERIAL, tests["serial_correlation"], f"{gmm} Try factor_gmm with two lags of y."
        ),
        Check.of_test(
            VARIANCES, tests["equal_variances"], f"{gmm} Use factor_gmm, or fewer periods."
        ),
        *(
            [Check.of_test("Exit does not follow the errors", tests["exit"], leavers)]
            if "exit" in tests
            else []
        ),
    ]


def error_tests(
    source: Source, regression: Regression, estimate: Estimate
) -> dict[str, TestResult]:
    """Residuals are correlated with a lag of y, so each test allows for the estimate's error."""
    solution, design = estimate.solution, regression.design
    assert solution.influence is not None
    generated = estimate.generated.influences() if estimate.generated else None
    starts = spans(design.active, estimate.findings.n_units)
    terms = partial(_terms, regression, solution.params, solution.influence, generated, starts)
    total, cov, (slopes, size), n_clusters = summed(
        source, terms, "Testing the errors", regression.width
    )
    adjust = np.hstack([np.eye(len(slopes)), slopes])
    total, cov = total[: len(slopes)], adjust @ cov @ adjust.T
    tests = NoiseSums(total[1:], cov[1:, 1:], size).tests()
    if cov[0, 0] > 0:
        statistic, null = (
            float(total[0] / np.sqrt(cov[0, 0])),
            "a leaver's last error has mean zero",
        )
        pvalue = float(2 * ndtr(-abs(statistic)))
        tests["exit"] = TestResult("Leavers' last residual", null, statistic, pvalue, None)
    sizes = {"equal_variances": len(starts) - 1}
    return {
        name: with_clusters(test, n_clusters, sizes.get(name, 1)) for name, test in tests.items()
    }


def _terms(
    regression: Regression,
    params: Floats,
    influence: Floats,
    generated: Callable[[Tile], Floats] | None,
    starts: Ints,
    tile: Tile,
) -> UnitMoments:
    """The terms of the tests and then the influences; and the terms' slopes in the coefficients."""
    design = regression.design
    pieces = design.pieces(tile)
    (projection,) = projections = design.projections(pieces.sample, pieces.columns)
    used = regression.used(projections)
    observed = pieces.by_unit(pieces.sample.observed & used)
    leaves = observed.any(axis=0) & ~observed[-1]
    shares = pieces.weighted(used.astype(np.float64))

    def terms(errors: Floats) -> Floats:
        last = at_first_row(pieces.by_unit(errors * shares)[::-1], observed[::-1]) * leaves
        return np.vstack([last, pieces.by_unit(unit_terms(projection, errors, starts) * shares)])

    y, *regressors = projection.residuals * used
    errors, slopes = y - np.tensordot(params, regressors, axes=1), []
    for x in regressors:
        # The terms are at most quadratic, so a difference is exact at any step.
        step = np.sqrt((np.vdot(errors, errors) or 1.0) / (np.vdot(x, x) or 1.0))
        slopes.append(
            (terms(errors - step * x) - terms(errors + step * x)).sum(axis=1) / (2 * step)
        )
    own = influence @ pieces.by_unit(pieces.weighted(regression.own_features(projections)))
    values = np.vstack([terms(errors), own + generated(tile) if generated else own])
    squares = np.einsum("tn,tn->n", errors, errors) * shares
    sums = np.transpose(slopes), float(squares @ squares)
    return UnitMoments(values, FittedRows(design.rows, observed), sums)
