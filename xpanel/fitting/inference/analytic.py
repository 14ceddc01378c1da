"""Standard errors from the influences of the units, or of their clusters."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from xpanel.arrays import Floats, Ints
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.fitting.estimator import Contributions, Estimate, Estimator, Totals
from xpanel.fitting.inference.clusters import Clusters, ClusterSums
from xpanel.fitting.inference.sandwich import sandwich
from xpanel.fitting.report import Errors

GENERATED = "generated"  # errors that include the sampling error of the first pass
_LABEL = "Standard errors"


def by_unit(source: Source, estimate: Estimate, totals: Totals, vcov: str, width: int) -> Errors:
    if estimate.cov is not None:
        return Errors(vcov, estimate.cov)
    influence, features = estimate.solution.influence, estimate.fixed.statistic.function
    assert influence is not None
    if generated := _generated(estimate, vcov):
        products = partial(_influence_products, influence, features, generated)
        cov = source.reduce(products, _LABEL, width)
    else:
        cov = sandwich(influence, totals.gram, source, features)
    n_units = estimate.findings.n_units
    if estimate.centres_on_mean:
        cov = cov * n_units / (n_units - 1)
    return Errors(vcov, cov, _in_words(estimate, vcov, estimate.findings.errors))


def by_cluster(
    source: Source,
    estimator: Estimator,
    estimate: Estimate,
    clusters: Clusters,
    found: ClusterSums,
    vcov: str,
) -> Errors:
    """`found` has the sums of the features, unless those are many."""
    influence, n_clusters = estimate.solution.influence, found.n_clusters
    assert influence is not None
    generated = _generated(estimate, vcov)
    if generated or found.ways[0].sums.shape[1] <= influence.shape[1]:
        sums = partial(cluster_sums, clusters, estimator.contributions, influence, generated)
        found, influence = source.reduce(sums, _LABEL, estimator.width), np.eye(len(influence))
    n_own = len(estimate.solution.params) - len(estimate.derived.labels if estimate.derived else ())
    cov, warnings = found.cov(influence[:n_own], n_clusters)
    if estimate.derived:  # apart, or mending a two-way variance for them would move the others'
        cov = block_diag(cov, found.cov(influence[n_own:], n_clusters)[0])
    words = _in_words(estimate, vcov, f"clustered by {clusters.label}")
    return Errors(vcov, cov, words, warnings, df=n_clusters - 1)


def cluster_sums(
    clusters: Clusters,
    contributions: Callable[[Tile], Contributions],
    linear_map: Floats,
    generated: Callable[[Tile], Floats] | None,
    tile: Tile,
) -> ClusterSums:
    """Of a linear map of the features."""
    own = contributions(tile)
    rows = own.fitted_rows(tile)
    by_row = rows.features and partial(_mapped, linear_map, rows.features)
    return clusters.sums(
        tile, rows, linear_map @ own.features, by_row, generated and generated(tile)
    )


def _mapped(linear_map: Floats, features: Callable[[Ints], Floats], units: Ints) -> Floats:
    return np.tensordot(linear_map, features(units), axes=1)


def _generated(estimate: Estimate, vcov: str) -> Callable[[Tile], Floats] | None:
    return estimate.generated.influences() if vcov == GENERATED and estimate.generated else None


def _in_words(estimate: Estimate, vcov: str, words: str) -> str:
    has_more = vcov == GENERATED and estimate.generated
    return f"{words}, {estimate.generated.in_words}" if has_more and estimate.generated else words


def _influence_products(
    influence: Floats,
    features: Callable[[Tile], Floats],
    generated: Callable[[Tile], Floats],
    tile: Tile,
) -> Floats:
    by_unit = influence @ features(tile) + generated(tile)
    return by_unit @ by_unit.T
