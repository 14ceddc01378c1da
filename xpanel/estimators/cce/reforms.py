"""Dummies that switch for many units at once, and are not averaged.

The average of the outcome then holds their effect, and the projection takes part of it out.
"""

import numpy as np

from xpanel.arrays import Floats, Ints
from xpanel.estimators.cce.averaging import Averaging
from xpanel.model.formula import Term
from xpanel.model.sample import Sample

_LARGE_SHARE = 0.01  # of the units, that switch in one period and direction
_BEYOND_CHANCE = 25  # times what switches at random dates would give


def _is_watched(averaging: Averaging) -> list[bool]:
    averaged = {column.expression for column in averaging.columns}
    holds_effects = averaging.formula.dependent.expression in averaged and not averaging.condition
    return [holds_effects and t.expression not in averaged for t in averaging.formula.regressors]


def switches(averaging: Averaging, sample: Sample, is_dummy: list[bool]) -> Floats:
    """(regressor, net or in all, row after the first), among the units that have both rows."""
    observed = sample.observed
    sums = np.zeros((len(is_dummy), 2, max(len(observed) - 1, 0)))
    for place in np.flatnonzero(np.logical_and(is_dummy, _is_watched(averaging))):
        changes = np.diff(sample.series[1 + place], axis=0) * (observed[1:] & observed[:-1])
        sums[place] = changes.sum(axis=1), np.abs(changes).sum(axis=1)
    return sums


def unaveraged(averaging: Averaging, sums: Floats, by_period: Ints, is_dummy: Ints) -> list[Term]:
    (net, gross), sizes = sums.swapaxes(0, 1), np.maximum(by_period[1:], 1)
    together = (net**2 / sizes).sum(axis=1)
    least = np.maximum(_LARGE_SHARE * gross, _BEYOND_CHANCE * gross / sizes).sum(axis=1)
    return [averaging.formula.regressors[k] for k in np.flatnonzero(is_dummy & (together > least))]
