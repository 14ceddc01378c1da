"""Proving from the sums alone that no slopes have a lower sum of squares than a known minimum.

For a combination a of the series, the sum is a'Ta - h(a)^2, where T holds their cross-products and
h(a)^2 is the sum of the leading eigenvalues. As h is convex, its values on the edges of a cone
bound it within. A cone that this bound does not clear is split in two.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats
from xpanel.kernels.components import Blocks, residual_weights

_MARGIN = 1e-6  # as a share of the minimum
_MOST_REGRESSORS = 4
_MOST_SPLITS = 2_000
_USUAL_PERIODS = 20  # with more, a split costs more


class Verdict(NamedTuple):
    is_proved: bool
    lower: Floats | None = None  # slopes that disprove it


def examine(blocks: Blocks, count: int, params: Floats, ssr: float, axes: Floats) -> Verdict:
    """The first cones lie between `params` and `axes`. Gives up where a search would be quicker."""
    budget = _MOST_SPLITS * min(_USUAL_PERIODS / blocks.gram.shape[-1], 1)
    if len(params) > _MOST_REGRESSORS:
        return Verdict(False)
    form = blocks.totals.copy()
    form[0, 0] -= (1 - _MARGIN) * ssr

    def with_height(edges: Floats) -> Floats:
        gram = np.tensordot(edges[:, :, np.newaxis] * edges[:, np.newaxis], blocks.gram)
        leading = np.linalg.eigvalsh(gram)[:, ::-1][:, :count].sum(axis=1)
        return np.column_stack([edges, np.sqrt(np.maximum(leading, 0))])

    changes = np.pad(axes, [(0, 0), (1, 0)])
    apex, *sides = with_height(np.vstack([residual_weights(params), changes]))
    mirrored = [(side, np.append(-side[:-1], side[-1])) for side in sides]
    cones = np.array([[apex, *choice] for choice in product(*mirrored)])
    while True:
        edges, heights = cones[..., :-1], cones[..., -1:]
        bound = edges @ form @ edges.mT - heights * heights.mT
        own = bound.diagonal(axis1=1, axis2=2)
        if (own <= 0).any():
            lower = edges[own <= 0][0]
            return Verdict(False, -lower[1:] / lower[0] if lower[0] else None)
        harmful = np.minimum(bound, 0) / np.sqrt(own[:, :, np.newaxis] * own[:, np.newaxis])
        is_open = np.linalg.eigvalsh(harmful)[:, 0] < -1
        cones, each = cones[is_open], np.arange(is_open.sum())
        if not len(cones) or (budget := budget - len(cones)) < 0:
            return Verdict(not len(cones))
        worst = harmful[is_open].reshape(len(cones), -1).argmin(axis=1)
        first, second = np.divmod(worst, cones.shape[1])
        middle = with_height((cones[each, first, :-1] + cones[each, second, :-1]) / 2)
        left, right = cones.copy(), cones
        left[each, first] = right[each, second] = middle
        cones = np.concatenate([left, right])
