"""The factors' part of the moments: each dated instrument's covariances with the loadings."""

import numpy as np

from xpanel.arrays import Floats, Ints
from xpanel.estimators.gmm.conditions import Conditions, Part
from xpanel.estimators.gmm.problem import Problem
from xpanel.estimators.gmm.proxies import Factors, Proxies
from xpanel.estimators.gmm.solve import independent


def factor_conditions(
    problem: Problem, proxies: Proxies, factors: Factors, *, proxy_error: bool
) -> Conditions:
    """Moment (t, j) loses P_i[t] g_j, on the units that have it. Here entries are moments."""
    design, layout = problem.design, problem.design.model.layout
    columns = proxies.columns(factors)
    if not columns.size:
        return Conditions.of(design, problem.moments)
    moments, parameters = _number_parameters(problem, columns)
    equations, n_known = layout.entry_equations[moments], proxies.known.shape[1]
    ones, *_ = cells = design.cell_features[:, design.cells[moments]]  # (feature, moment)
    known, mixed = parameters[:n_known], parameters[n_known:]
    parts = [(known, ones, proxies.known[equations].T)]
    if not proxy_error:
        sums = problem.totals.features[cells]
        parts.append((mixed, ones, factors.mix.T @ sums[1:] / sums[0]))
    else:
        parts.append((mixed, cells[1:, np.newaxis], factors.mix[..., np.newaxis]))
        if factors.drift is not None:
            parts.append((mixed, *_drift(problem, proxies, factors.drift, moments)))
    nuisance = [
        Part(moments, parameter, feature, coefficient * (parameter >= 0))
        for parameter, feature, coefficient in parts
    ]
    return Conditions.of(design, moments, nuisance, int(parameters.max(initial=-1)) + 1)


def _number_parameters(problem: Problem, columns: Floats) -> tuple[Ints, Ints]:
    """The moments that say something about b, and the place of g for each (factor, moment).

    An instrument has a g for each factor that is independent over its periods, and -1 for others.
    With as many of those as it has moments, it is fitted exactly and left out.
    """
    layout, usable = problem.design.model.layout, problem.moments
    sources = layout.entry_sources[usable]
    places, count = np.full((columns.shape[1], len(usable)), -1), 0
    informative = np.zeros(len(usable), dtype=bool)
    ranks: dict[bytes, Ints] = {}
    for source in np.unique(sources):
        own = np.flatnonzero(sources == source)
        equations = layout.entry_equations[usable[own]]
        if (key := equations.tobytes()) not in ranks:
            ranks[key] = np.flatnonzero(independent(columns[equations].T @ columns[equations]))
        if len(needed := ranks[key]) < len(own):
            informative[own] = True
            places[np.ix_(needed, own)] = count + np.arange(len(needed))[:, np.newaxis]
            count += len(needed)
    return usable[informative], places[:, informative]


def _drift(problem: Problem, proxies: Proxies, drift: Floats, moments: Ints) -> tuple[Ints, Floats]:
    """A unit's share in the components' rotation, through its deviation from each period's means.

    The features and their coefficients, as (feature, equation, combination, moment).
    """
    design, first_pass = problem.design, problem.design.first_pass
    per_proxy = drift[design.model.layout.entry_equations[moments]].transpose(2, 3, 1, 0)
    per_proxy = per_proxy * first_pass.by_entry[moments]
    per_proxy /= np.maximum(first_pass.by_equation, 1)[:, np.newaxis, np.newaxis]
    centring = -np.einsum("rslm,sr->slm", per_proxy, proxies.means)
    features = design.cell_features[:, : len(first_pass.by_equation), np.newaxis, np.newaxis]
    return features, np.concatenate([centring[np.newaxis], per_proxy])
