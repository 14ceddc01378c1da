"""How much each direction of the averages varies, against what their sampling noise would give.

A direction that is pure noise has a strength near one, and a real one's grows with N.
"""

from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats
from xpanel.estimators.cce.design import CceCounts, CceDesign

STRONG = 3.0


class Directions(NamedTuple):
    strengths: Floats  # (cell, direction), largest first; NaN for one that the cell lacks
    keep_strong: Floats  # (cell, column, column): takes the weak ones out of a slope in the basis


def directions(
    design: CceDesign,
    combinations: Floats,
    sizes: Floats,
    counts: CceCounts,
    cells: slice = slice(None),
) -> Directions:
    """`sizes` (cell, period) are how many equal units the averages are as precise as."""
    bases = design.bases[cells]
    combinations, n_averages = combinations[cells], combinations.shape[1]
    known, own = np.split(bases, [bases.shape[1] - n_averages], axis=1)
    n_free = np.count_nonzero(known[:, 0], axis=1) - known.any(axis=2).sum(axis=1)
    signal = (own * sizes[cells, np.newaxis, design.rows]) @ own.mT
    signal /= np.maximum(n_free, 1)[:, np.newaxis, np.newaxis]
    lacks = np.einsum("mcc->mc", signal) <= 0
    root = np.linalg.cholesky(signal + lacks[..., np.newaxis] * np.eye(n_averages))
    whitened = np.linalg.solve(root, combinations)
    noise = counts.noise / (counts.noise_df or 1.0)
    weakness, vectors = np.linalg.eigh(whitened @ noise @ whitened.mT)
    strong = vectors * (weakness < 1 / STRONG)[:, np.newaxis]
    strengths = 1 / np.maximum(weakness, np.finfo(float).tiny)
    strengths[np.arange(n_averages) < lacks.sum(axis=1, keepdims=True)] = np.nan
    return Directions(strengths, np.linalg.solve(root.mT, strong @ strong.mT @ root.mT))


def in_words(strengths: Floats) -> str:
    shown = [
        "over 1e9" if value > 1e9 else f"{value:,.0f}" if value >= 100 else f"{value:.1f}"
        for value in strengths[~np.isnan(strengths)]
    ]
    return f"{'; '.join(shown)} (near 1 is noise)"
