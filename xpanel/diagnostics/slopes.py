"""The adjusted delta test of equal slopes (Pesaran and Yamagata 2008), net of the averages."""

from functools import partial

import numpy as np
from scipy.special import ndtr

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.errors import ModelError, warn
from xpanel.estimators.cce import report
from xpanel.estimators.cce.averages import check_survey, survey_tile
from xpanel.estimators.cce.design import Design
from xpanel.estimators.cce.mean_group import MeanGroup
from xpanel.estimators.cce.model import CceModel
from xpanel.estimators.cce.tally import Tally, check_identified, tally_tile
from xpanel.estimators.wording import dynamic_bias
from xpanel.kernels.components import residual_weights
from xpanel.kernels.moments import pair_index, pooled_slopes, residual_products, scaled_inverse
from xpanel.results.inference import TestResult


def slope_test(panel: Panel, model: CceModel) -> TestResult:
    source = Source(panel, model.variables)
    survey = source.reduce(partial(survey_tile, model), "Cross-sectional averages")
    check_survey(model, survey, panel.calendar)
    model = model.with_lags_for(int(np.count_nonzero(survey.sums.counts[0])))
    method = MeanGroup(Design.build(model, survey.averaged, survey.noise), "nonparametric", False)
    index = pair_index(len(model.formula.terms))

    products, tally = source.reduce(partial(_pool, method), "Projecting the units", method.width)
    check_identified(method, tally)
    function = partial(_dispersion, method, pooled_slopes(products[index]))
    sums = source.reduce(function, "Comparing the slopes", method.width)
    around_pooled, scores, weighted, variance, n_exact = sums
    if n_exact:
        raise ModelError(
            f"The pooled slopes fit {model.formula.dependent.label!r} exactly in {n_exact:,} of "
            "the units, which cannot then be weighted by their variance. Leave those units out."
        )
    # Moving the centre from the pooled slopes to the weighted ones takes out this much.
    dispersion = around_pooled - scores @ scaled_inverse(weighted[index][1:, 1:]) @ scores
    statistic = float((dispersion - tally.n_units * method.n_regressors) / np.sqrt(variance))

    notes = report.warnings(method, tally, panel.n_units, converged=True)
    for note in notes:
        warn(note)
    notes += dynamic_bias("this test", model.formula, "Rely on it only if T exceeds N.")
    details = {"Formula": model.formula.text, "Units": f"{tally.n_units:,}"}
    details |= report.details(method, survey, tally, panel)
    name, null = "Slope test (Pesaran and Yamagata)", "all units have the same slopes"
    statistics = {"n_units": tally.n_units, "nobs": tally.nobs, "dispersion": float(dispersion)}
    pvalue = float(2 * ndtr(-abs(statistic)))
    return TestResult(name, null, statistic, pvalue, None, details, notes, statistics)


def _pool(method: MeanGroup, tile: Tile) -> tuple[Floats, Tally]:
    projections = method.design.projections(method.design.sample(tile))
    return projections[0].products @ method.used(projections), tally_tile(method, projections)


def _dispersion(
    method: MeanGroup, pooled: Floats, tile: Tile
) -> tuple[float, Floats, Floats, float, int]:
    """Under the null, a unit's term is its degrees of freedom times a beta variable."""
    projection = method.design.project(method.design.sample(tile))
    used, n_slopes = method.used([projection]), len(pooled)
    with_residual = residual_products(pooled) @ projection.products
    ssr, scores = residual_weights(pooled) @ with_residual, with_residual[1:]
    is_exact = used & (ssr <= projection.noise[0])
    degrees = projection.degrees_of_freedom
    precision = degrees / np.where(used & ~is_exact, ssr, np.inf)
    distance = np.einsum("kn,kn->n", projection.own_fit[0] - pooled[:, np.newaxis], scores)
    variance = (2 * n_slopes * (degrees[used] - n_slopes) / (degrees[used] + 2)).sum()
    weighted = projection.products @ precision
    return distance @ precision, scores @ precision, weighted, variance, int(is_exact.sum())
