"""The one way in which a model is fitted: first pass, contributions, solve, errors, result."""

from collections.abc import Callable
from functools import partial

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.resample import Groups
from xpanel.engine.source import Source
from xpanel.fitting.categories import without_redundant
from xpanel.fitting.estimator import Contributions, Estimate, Estimator, Model, Totals
from xpanel.fitting.inference.bootstrap.options import Vcov, read_vcov
from xpanel.fitting.inference.bootstrap.resampling import Resampling
from xpanel.fitting.inference.sandwich import feature_gram, sandwich
from xpanel.fitting.linear.identification import Unidentified
from xpanel.fitting.report import Errors, result
from xpanel.results.result import Result

_SECOND_PASS = "Summing over the units"


def fit(panel: Panel, model: Model, vcov: Vcov | None) -> Result:
    kind, bootstrap = read_vcov(model.vcovs[0] if vcov is None else vcov, model.vcovs)
    source = Source(panel, model.variables)
    resampling = Resampling(bootstrap, source, repr(model)) if bootstrap else None
    while True:
        try:
            return finish(source, model.first_pass(source, kind), kind, resampling)
        except Unidentified as error:
            model = model.with_formula(partial(without_redundant, error))


def finish(
    source: Source, estimator: Estimator, vcov: str, resampling: Resampling | None = None
) -> Result:
    """All that follows the first pass."""
    groups = resampling.groups(estimator.renewal) if resampling else None
    totals, by_group = second_pass(source, estimator, resampling is None, groups)
    estimate = estimator.solve(source, totals)
    if resampling:
        errors = resampling.errors(estimate, estimator.renewal, groups, by_group)
    else:
        errors = Errors(vcov, _by_unit(source, estimate, totals))
    return result(estimate.solution, estimate.findings, errors, source.panel)


def second_pass(
    source: Source, estimator: Estimator, is_analytic: bool, groups: Groups | None = None
) -> tuple[Totals, Floats | None]:
    """The totals, and what a grouped bootstrap needs of each of its `groups`."""
    sums = partial(_sums, estimator.contributions, estimator.wants_gram(is_analytic))
    if groups and estimator.renewal and estimator.renewal.sufficient:
        on_blocks = partial(groups.statistic_sums, estimator.renewal.sufficient)
        both = source.reduce_beside(partial(sums, None), on_blocks, _SECOND_PASS, estimator.width)
        return both[0][0], both[1]
    return source.reduce(partial(sums, groups), _SECOND_PASS, estimator.width)


def _sums(
    contributions: Callable[[Tile], Contributions],
    with_gram: bool,
    groups: Groups | None,
    tile: Tile,
) -> tuple[Totals, Floats | None]:
    features, checks = contributions(tile)
    totals = Totals(features.sum(axis=1), checks, feature_gram(features) if with_gram else None)
    return totals, groups.sums(tile, features) if groups else None


def _by_unit(source: Source, estimate: Estimate, totals: Totals) -> Floats:
    if estimate.cov is not None:
        return estimate.cov
    influence, n_units = estimate.solution.influence, estimate.findings.n_units
    assert influence is not None
    cov = sandwich(influence, totals.gram, source, estimate.fixed.statistic.function)
    return cov * n_units / (n_units - 1) if estimate.centres_on_mean else cov
