"""The adjusted delta test of equal slopes (Pesaran and Yamagata 2008), net of the averages."""

from functools import partial

import numpy as np
from scipy.special import ndtr

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.errors import ModelError, warn
from xpanel.estimators.cce.averaging import Averaging
from xpanel.estimators.cce.model import Cce
from xpanel.fitting.linear.identification import UnitCounts, check_identified, left_out_warnings
from xpanel.fitting.linear.regression import Regression
from xpanel.fitting.wording import dynamic_bias
from xpanel.kernels.components import residual_weights
from xpanel.kernels.moments import pair_index, pooled_slopes, residual_products, scaled_inverse
from xpanel.results.inference import TestResult


def slope_test(panel: Panel, model: Averaging) -> TestResult:
    source = Source(panel, model.variables)
    estimator = Cce("ccemg", model).first_pass(source, "nonparametric")
    regression = estimator.regression
    index = pair_index(len(model.formula.terms))

    products, counts = source.reduce(
        partial(_pool, regression), "Projecting the units", regression.width
    )
    check_identified(regression.design, regression.spare_periods, counts)
    function = partial(_dispersion, regression, pooled_slopes(products[index]))
    sums = source.reduce(function, "Comparing the slopes", regression.width)
    around_pooled, scores, weighted, variance, n_exact = sums
    if n_exact:
        raise ModelError(
            f"The pooled slopes fit {model.formula.dependent.label!r} exactly in {n_exact:,} of "
            "the units, which cannot then be weighted by their variance. Leave those units out."
        )
    # Moving the centre from the pooled slopes to the weighted ones takes out this much.
    dispersion = around_pooled - scores @ scaled_inverse(weighted[index][1:, 1:]) @ scores
    statistic = float((dispersion - counts.n_units * regression.n_regressors) / np.sqrt(variance))

    notes = left_out_warnings(regression.design, counts, panel.n_units)
    for note in notes:
        warn(note)
    notes += dynamic_bias("this test", model.formula, "Rely on it only if T exceeds N.")
    details = {"Formula": model.formula.text, "Units": f"{counts.n_units:,}"}
    details |= estimator.details(panel, counts)
    name, null = "Slope test (Pesaran and Yamagata)", "all units have the same slopes"
    statistics = {"n_units": counts.n_units, "nobs": counts.nobs, "dispersion": float(dispersion)}
    pvalue = float(2 * ndtr(-abs(statistic)))
    return TestResult(name, null, statistic, pvalue, None, details, notes, statistics)


def _pool(regression: Regression, tile: Tile) -> tuple[Floats, UnitCounts]:
    design = regression.design
    pieces = design.pieces(tile)
    projections = design.projections(pieces.sample)
    used = regression.used(projections)
    own = design.checks(tile, pieces, projections[0], used)
    return projections[0].products @ used, regression.count(projections)._replace(own=own)


def _dispersion(
    regression: Regression, pooled: Floats, tile: Tile
) -> tuple[float, Floats, Floats, float, int]:
    """Under the null, a unit's term is its degrees of freedom times a beta variable."""
    projection = regression.design.project(regression.design.sample(tile))
    used, n_slopes = regression.used([projection]), len(pooled)
    with_residual = residual_products(pooled) @ projection.products
    ssr, scores = residual_weights(pooled) @ with_residual, with_residual[1:]
    is_exact = used & (ssr <= projection.noise[0])
    degrees = projection.degrees_of_freedom
    precision = degrees / np.where(used & ~is_exact, ssr, np.inf)
    distance = np.einsum("kn,kn->n", projection.own_fit[0] - pooled[:, np.newaxis], scores)
    variance = (2 * n_slopes * (degrees[used] - n_slopes) / (degrees[used] + 2)).sum()
    weighted = projection.products @ precision
    return distance @ precision, scores @ precision, weighted, variance, int(is_exact.sum())
