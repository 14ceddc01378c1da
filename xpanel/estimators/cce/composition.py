"""Whether entry and exit move the averages by more than their noise.

Each period's change in an average is compared with the mean change of the units that stay. The
gap is a sum over those who come and go, so their own spread gives its variance.
"""

import numpy as np
from scipy.special import chdtrc, ndtr

from xpanel.arrays import Floats, Ints
from xpanel.estimators.cce.schemes import Entries
from xpanel.kernels.turnover import turnover_moments

_LEVEL = 0.002  # of each of two tests, for all series together
_SELECTIVE = 4.0  # standard errors by which all entrants, or all leavers, differ from the stayers
_LEVEL_IF_SELECTIVE = 0.5  # chance is then no longer the question, only whether the two offset
_ROUNDING = 1e-12
_BEARABLE = 0.07  # in simulated registers, a bias of about half a standard error


def turnover_sums(entries: Entries, groups: Ints | None, n_groups: int, n_periods: int) -> Floats:
    """(group, series, moment, entrants or leavers, period), at the later of the two periods."""
    parts = []
    for (series, observed), weights in zip(entries.samples, entries.weights, strict=True):
        own = turnover_moments(series, observed, weights, groups, n_groups)
        parts.append(whole := np.zeros((*own.shape[:-1], n_periods)))
        whole[..., n_periods - own.shape[-1] :] = own
    return np.moveaxis(np.concatenate(parts), 2, 0)


def bearable_variance(within: Floats, n_units: int, n_groups: int) -> Floats | None:
    """The noise in a group's averages leaves a bias that falls with the group's size, and the
    errors fall with the root of all units.
    """
    return _BEARABLE * within * np.sqrt(n_units) / n_groups if n_groups > 1 else None


def moved_series(
    turnover: Floats, totals: Floats, counts: Floats, bearable: Floats | None = None
) -> list[int]:
    """The series whose averages move. `totals` and `counts` are (group, series, period).

    Even turnover by chance counts if it adds more than is `bearable` to a series' variance.
    """
    weight, total, squares, weight_squared, cross = np.moveaxis(turnover[..., 1:], 2, 0)
    all_weight = np.stack([counts[..., 1:], counts[..., :-1]], axis=2)
    all_total = np.stack([totals[..., 1:], totals[..., :-1]], axis=2)
    staying = all_weight - weight
    with np.errstate(divide="ignore", invalid="ignore"):
        centre = (all_total - total) / staying
        shifts = (total - centre * weight) / all_weight
        spread = squares - 2 * centre * cross + centre**2 * weight_squared + _ROUNDING * squares
        # The stayers' own mean is uncertain too, by more the fewer they are.
        variance = (spread / all_weight / staying).sum(axis=2)
        z = (shifts[:, :, 0] - shifts[:, :, 1]) / np.sqrt(variance)
        usual_weight = weight_squared.sum(axis=(2, 3)) / weight.sum(axis=(2, 3))
        added = variance * counts[..., 1:] / usual_weight[..., np.newaxis]  # as if of one unit
        apart = shifts / np.sqrt(spread / all_weight / staying)
    is_known = (staying > 1e-9 * all_weight).all(axis=2) & (variance > 0) & np.isfinite(z)
    apart = np.where(is_known[:, :, np.newaxis] & np.isfinite(apart), apart, 0)
    pooled = apart.sum(axis=(0, 3)) / np.sqrt(np.maximum(np.count_nonzero(apart, axis=(0, 3)), 1))
    sizes = np.where(is_known, counts[..., 1:], 0)
    with np.errstate(invalid="ignore"):
        typical = np.nansum(added * sizes, axis=(0, 2)) / sizes.sum(axis=(0, 2))
    moved = []
    for series in range(z.shape[1]):
        if not len(own := z[:, series][is_known[:, series]]):
            continue
        largest = len(own) * 2 * ndtr(-np.abs(own).max())
        # A missing cell is an exit and then an entry, so neighbours are correlated by up to half.
        together = chdtrc(len(own) / 1.5, own @ own / 1.5)
        is_selective = np.abs(pooled[series]).max() > _SELECTIVE
        level = _LEVEL_IF_SELECTIVE if is_selective else _LEVEL / z.shape[1]
        is_noisy = bearable is not None and typical[series] > bearable[series]
        if is_noisy or min(largest, together) < level:
            moved.append(series)
    return moved
