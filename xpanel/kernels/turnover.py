"""Sums over the units that enter or leave, at the later of the two periods."""

import numpy as np

from xpanel.arrays import Floats, Ints, Mask
from xpanel.kernels import compiled

N_MOMENTS = 5  # of w, w v, (w v)^2, w^2 and w^2 v, for a weight w and a value v


def turnover_moments(
    series: list[Floats], observed: Mask, weights: Floats | None, groups: Ints | None, n_groups: int
) -> Floats:
    """(series, moment, group, entrants or leavers, period after the first)."""
    n_rows, n_units = observed.shape
    if groups is None and series and (kernels := compiled.kernels(n_units)):
        return kernels.turnover_moments(series, observed, weights)
    sums = np.zeros((len(series), N_MOMENTS, n_groups * 2 * (n_rows - 1)))
    before = np.flatnonzero(observed[1:] != observed[:-1])
    leaves = observed.ravel()[before]
    cells = before + n_units * ~leaves
    earlier, units = np.divmod(before, n_units)
    places = (leaves if groups is None else 2 * groups[units] + leaves) * (n_rows - 1) + earlier
    w = None if weights is None else weights.ravel()[cells if len(weights) > 1 else units]
    for values, own in zip(series, sums, strict=True):
        v = values.ravel()[cells] if len(cells) else np.empty(0)
        moments = (None, v, v * v) if w is None else (w, w * v, w * w * v * v, w * w, w * w * v)
        own[: len(moments)] = [np.bincount(places, m, own.shape[1]) for m in moments]
        if w is None:
            own[3:] = own[:2]
    return sums.reshape(len(series), N_MOMENTS, n_groups, 2, n_rows - 1)
