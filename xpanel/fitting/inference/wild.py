"""The wild cluster bootstrap test, with the null imposed and Webb's (2023) six weights."""

from functools import partial

import numpy as np

from xpanel.arrays import Floats
from xpanel.engine.source import Source
from xpanel.engine.streams import Purpose, stream
from xpanel.errors import require_count
from xpanel.fitting.estimator import Estimate, Estimator
from xpanel.fitting.inference.analytic import cluster_sums
from xpanel.fitting.inference.clusters import Clusters
from xpanel.kernels.moments import scaled_inverse
from xpanel.results.inference import TestResult, wald_test

_WEIGHTS = np.sqrt([0.5, 1.0, 1.5]) * np.array([[-1], [1]])
_NUMBERS_AT_ONCE = 2**21


def wild_test(
    source: Source,
    estimator: Estimator,
    estimate: Estimate,
    clusters: Clusters,
    null: str,
    distance: Floats,
    gradients: Floats,
    draws: int,
    seed: int,
) -> TestResult:
    """The restrictions are `distance` from holding, and move with the parameters by `gradients`."""
    clusters.require_whole_units("The wild bootstrap")
    draws, rng = require_count("draws", draws, 1), stream(seed, Purpose.WILD_WEIGHTS)
    influences, shares = _by_cluster(source, estimator, estimate, clusters)
    n_clusters, n_restrictions = len(influences), len(distance)
    scale = n_clusters / (n_clusters - 1)
    own = influences @ gradients.T
    statistic = wald_test(null, distance, scale * own.T @ own).statistic

    bread = scaled_inverse(shares.sum(axis=0))
    shares = bread @ shares
    to_null = bread @ gradients.T @ np.linalg.solve(gradients @ bread @ gradients.T, distance)
    scores = influences + shares @ to_null
    own_scores, own_shares = scores @ gradients.T, gradients @ shares
    n_as_large, step = 0, max(_NUMBERS_AT_ONCE // (n_clusters * n_restrictions), 1)
    for first in range(0, draws, step):
        weights = rng.choice(_WEIGHTS.ravel(), (min(step, draws - first), n_clusters))
        changes = weights @ scores
        drawn = weights[..., np.newaxis] * own_scores - np.tensordot(changes, own_shares, (1, 2))
        distances = (changes @ gradients.T)[..., np.newaxis]
        statistics = distances.mT @ np.linalg.solve(scale * drawn.mT @ drawn, distances)
        # A draw in which all weights are alike is the sample itself, up to rounding.
        n_as_large += int(np.count_nonzero(statistics >= statistic * (1 - 1e-9)))
    details = {"Clusters": f"{clusters.label} ({n_clusters:,})", "Draws": f"{draws:,}, seed {seed}"}
    pvalue, name = (1 + n_as_large) / (1 + draws), "Wild cluster bootstrap test"
    return TestResult(name, null, statistic / n_restrictions, pvalue, n_restrictions, details)


def _by_cluster(
    source: Source, estimator: Estimator, estimate: Estimate, clusters: Clusters
) -> tuple[Floats, Floats]:
    """Each cluster's influence, and its part in the matrix of the normal equations."""
    influence, curvature = estimate.solution.influence, estimate.curvature
    assert influence is not None and curvature is not None
    size = len(influence)
    both = np.vstack([influence, curvature.reshape(size * size, -1)])
    sums = partial(cluster_sums, clusters, estimator.contributions, both, None)
    (found,) = source.reduce(sums, "Summing over the clusters", len(both)).ways
    return found.sums[:, 1 : 1 + size], found.sums[:, 1 + size :].reshape(-1, size, size)
