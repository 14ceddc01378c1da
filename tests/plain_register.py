"""CCE on a register, one unit at a time, with each unit's own averages written out.

Arrays are (unit, period) with NaN for missing. Shares no code with xpanel.
"""

from itertools import pairwise

import numpy as np
import xarray as xr

from tests import plain_cce as plain
from tests.panels import make_panel


def make_register(n_units=72, n_periods=20, seed=0, gaps=0.02):
    """`make_panel` with spells, two industries that some change, regions, weights and controls."""
    ds, rng = make_panel(n_units, n_periods, seed=seed), np.random.default_rng(seed + 1)
    periods, is_late = np.arange(n_periods), np.arange(n_units)[:, None] >= n_units // 2
    first, last = rng.integers(0, 4, (2, n_units, 1)) * is_late
    present = (periods >= first) & (periods < n_periods - last)
    present &= ~(is_late & (rng.random(present.shape) < gaps))
    moved = is_late & (rng.random((n_units, 1)) < 0.2) & (periods >= n_periods // 2)
    industry = np.where((np.arange(n_units)[:, None] + moved) % 2, "01", "10").astype(object)
    by_row = ("unit", "time")
    ds = ds.assign({name: ds[name].where(xr.DataArray(present, dims=by_row)) for name in "yxzg"})
    return ds.assign(
        industry=(by_row, np.where(present, industry, None)),
        region=("unit", np.arange(n_units) // 2 % 6),
        moving=(by_row, (np.arange(n_units)[:, None] // 2 + moved) % 6),
        w=("unit", rng.integers(1, 4, n_units).astype(float)),
        control=("unit", np.arange(n_units) % 3 > 0),
    )


def own_averages(columns, eligible, weights, periods, kind):
    """(period, column) for a unit with these `periods`, from the `eligible` rows of all units."""
    present = np.flatnonzero(eligible.any(axis=0))
    averages = np.full((columns.shape[-1], len(columns)), np.nan)

    def mean(values, units):
        return values[:, units] @ weights[units] / weights[units].sum() if units.any() else np.nan

    if kind == "chained":
        averages[present[0]] = 0
        for before, now in pairwise(present):
            both = eligible[:, before] & eligible[:, now]
            averages[now] = averages[before] + mean(columns[..., now] - columns[..., before], both)
        return averages
    units = np.ones(len(eligible), bool)
    if kind == "complete":
        units = eligible[:, present].all(axis=1)
    if kind == "spanning":
        for index, rows in enumerate(eligible[:, present]):
            own = present[rows]
            is_whole = len(own) and np.ptp(np.flatnonzero(rows)) + 1 == len(own)
            units[index] = is_whole and own[0] <= periods[0] and own[-1] >= periods[-1]
    for period in present:
        averages[period] = mean(columns[..., period], units & eligible[:, period])
    return averages


def pieces(terms, kind="all", groups=None, controls=True, weights=None, more=(), **options):
    """A `plain.Unit` for each unit in each of its groups. `more` are further averaged columns."""
    terms, usable = np.array(terms), plain.usable(terms)
    columns = np.array([*terms, *more])
    groups = np.zeros(usable.shape) if groups is None else groups
    weights = np.ones(len(usable)) if weights is None else weights
    found = []
    for group in dict.fromkeys(groups[usable]):
        eligible = plain.usable(columns) & (groups == group) & controls
        for index, rows in enumerate(usable & (groups == group) & eligible.any(axis=0)):
            if not rows.any():
                continue
            averages = own_averages(columns, eligible, weights, np.flatnonzero(rows), kind)
            if not np.isnan(averages[rows]).any():
                own = np.where(rows, terms[:, [index]], np.nan)
                found.append(plain.units(own, list(averages.T), **options)[0]._replace(index=index))
    return found


def pooled(units, weights):
    """The estimate, and each unit's influence: a mover's pieces are added."""
    units = [unit for unit in units if unit.df > 0]
    inverse = np.linalg.inv(sum(weights[u.index] * u.gram for u in units))
    b = inverse @ sum(weights[u.index] * u.w.T @ u.annihilator @ u.y for u in units)
    return b, _by_unit(units, [inverse @ unit.score(b) for unit in units], weights)


def mean_group(units, weights):
    units = [unit for unit in units if unit.df > unit.w.shape[1]]
    shares = [weights[unit.index] for unit in units]
    b = np.average([unit.own for unit in units], axis=0, weights=shares)
    return b, _by_unit(units, [(unit.own - b) / sum(shares) for unit in units], weights)


def _by_unit(units, influences, weights):
    total = np.zeros((len(weights), len(influences[0])))
    np.add.at(total, [unit.index for unit in units], influences)
    return total * weights[:, None]


def clustered(influences, labels):
    sums = np.array([influences[labels == label].sum(axis=0) for label in np.unique(labels)])
    return len(sums) / (len(sums) - 1) * sums.T @ sums
