"""The one way in which a model is fitted: first pass, contributions, solve, errors, result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.resample import Partition
from xpanel.engine.source import Source
from xpanel.errors import ModelError
from xpanel.fitting.categories import without_redundant
from xpanel.fitting.diagnosis import diagnose
from xpanel.fitting.estimator import Contributions, Estimate, Estimator, Findings, Model, Totals
from xpanel.fitting.inference import analytic, derived
from xpanel.fitting.inference.bootstrap.options import Bootstrap, Vcov, read_vcov
from xpanel.fitting.inference.bootstrap.resampling import Resampling, corrected
from xpanel.fitting.inference.clusters import Clusters, ClusterSums
from xpanel.fitting.inference.jackknife import jackknife
from xpanel.fitting.inference.sandwich import feature_gram
from xpanel.fitting.inference.wild import wild_test
from xpanel.fitting.linear.identification import Unidentified
from xpanel.fitting.report import result
from xpanel.fitting.sampling import Sampling, WeightSums
from xpanel.results.result import Result

_MAX_CLUSTER_FEATURES = 40  # with more, the influences are summed by cluster in a further pass


class SecondPass(NamedTuple):
    totals: Totals
    by_group: Floats | None  # what a grouped bootstrap needs of each of its groups
    clusters: ClusterSums | None
    weights: WeightSums | None


def fit(panel: Panel, model: Model, vcov: Vcov | None) -> Result:
    kind, bootstrap = _read_vcov(model, vcov, Sampling.of(panel).clusters)
    source = Source(panel, model.variables)
    corrects = model.corrects_by_bootstrap
    resampling = Resampling(bootstrap, source, repr(model), corrects) if bootstrap else None
    while True:
        try:
            return finish(source, model.first_pass(source, kind), kind, resampling)
        except Unidentified as error:
            model = model.with_formula(partial(without_redundant, error))


def _read_vcov(
    model: Model, vcov: Vcov | None, clusters: Clusters | None
) -> tuple[str, Bootstrap | None]:
    own = ("cluster",) if clusters and "cluster" not in model.vcovs else ()
    default = "bootstrap" if model.corrects_by_bootstrap else model.vcovs[0]
    kind, bootstrap = read_vcov(default if vcov is None else vcov, (*model.vcovs, *own))
    if model.corrects_by_bootstrap and not bootstrap:
        raise ModelError(
            f"correction='bootstrap' takes its errors from the same draws, not from vcov={kind!r}. "
            "Leave vcov out, or give a Bootstrap."
        )
    if clusters and kind in ("bootstrap", "jackknife"):
        clusters.require_whole_units(f"The {kind}")
    if clusters and kind == "nonparametric" and not own:
        raise ModelError(
            "Nonparametric errors take the units as independent. Use vcov='cluster' with cluster=."
        )
    return "cluster" if own and kind == "nonparametric" else kind, bootstrap


def finish(
    source: Source, estimator: Estimator, vcov: str, resampling: Resampling | None = None
) -> Result:
    """All that follows the first pass."""
    sampling, renewal = Sampling.of(source.panel), estimator.renewal
    clusters = sampling.clusters
    groups = resampling.groups(renewal) if resampling and not clusters else None
    by_unit = vcov not in ("bootstrap", "jackknife", analytic.GENERATED) and not clusters
    sums = second_pass(source, estimator, by_unit, groups)
    if sums.weights:
        sums.weights.check(estimator.if_weights_vary)
    estimate = derived.joined(estimator.solve(source, sums.totals))
    if clusters and sums.clusters:
        clusters.check(sums.clusters)

    if resampling:
        if clusters and sums.clusters:
            errors = resampling.by_cluster(estimate, renewal, clusters, sums.clusters)
        else:
            errors = resampling.by_unit(estimate, renewal, groups, sums.by_group)
    elif vcov == "jackknife":
        errors = jackknife(source, estimate, renewal, clusters, sums.clusters)
    elif clusters and sums.clusters:
        errors = analytic.by_cluster(source, estimator, estimate, clusters, sums.clusters, vcov)
    else:
        errors = analytic.by_unit(source, estimate, sums.totals, vcov, estimator.width)
    if resampling and resampling.corrects:
        estimate, errors = corrected(estimate, errors)
    estimate, errors = derived.parted(estimate, errors)
    found = _with_sampling(source, estimator, estimate, sums, vcov)
    return result(estimate.solution, found, errors, source.panel)


def second_pass(
    source: Source, estimator: Estimator, is_analytic: bool, groups: Partition | None = None
) -> SecondPass:
    sampling = Sampling.of(source.panel)
    sums = partial(_sums, estimator.contributions, estimator.wants_gram(is_analytic), sampling)
    if groups and estimator.renewal and estimator.renewal.sufficient:
        on_blocks = partial(groups.statistic_sums, estimator.renewal.sufficient)
        both = source.reduce_beside(
            partial(sums, None), on_blocks, estimator.activity, estimator.width
        )
        return both[0]._replace(by_group=both[1])
    return source.reduce(partial(sums, groups), estimator.activity, estimator.width)


def _sums(
    contributions: Callable[[Tile], Contributions],
    with_gram: bool,
    sampling: Sampling,
    groups: Partition | None,
    tile: Tile,
) -> SecondPass:
    own = contributions(tile)
    features, clusters, weights = own.features, None, None
    totals = Totals(features.sum(axis=1), own.checks, feature_gram(features) if with_gram else None)
    if sampling.clusters or sampling.weights:
        rows = own.fitted_rows(tile)
        if sampling.clusters and len(features) <= _MAX_CLUSTER_FEATURES:
            clusters = sampling.clusters.sums(tile, rows, features, rows.features)
        elif sampling.clusters:
            clusters = sampling.clusters.sums(tile, rows, features[:0], rows.features and rows.none)
        if tile.weights is not None:
            weights = WeightSums.of(tile.weights, rows.periods, rows.observed)
    return SecondPass(totals, groups.sums(tile, features) if groups else None, clusters, weights)


def _with_sampling(
    source: Source, estimator: Estimator, estimate: Estimate, sums: SecondPass, vcov: str
) -> Findings:
    sampling, found = Sampling.of(source.panel), estimate.findings
    details, warnings, follow_ups = (
        dict(found.details),
        list(found.warnings),
        dict(found.follow_ups),
    )
    follow_ups["diagnose"] = partial(
        diagnose, source, estimator, sums.totals._replace(gram=None), estimate
    )
    if sampling.weights and sums.weights:
        details["Weights"] = sums.weights.in_words(sampling.weights)
        warnings += sums.weights.warnings
    if (clusters := sampling.clusters) and sums.clusters:
        details["Clusters"] = clusters.details(sums.clusters, vcov in ("bootstrap", "jackknife"))
        warnings += clusters.warnings(sums.clusters, vcov)
        if estimate.curvature is not None and estimate.solution.converged:
            follow_ups["wild_test"] = partial(wild_test, source, estimator, estimate, clusters)
    return replace(found, details=details, warnings=warnings, follow_ups=follow_ups)
