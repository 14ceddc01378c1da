"""A GMM fit as bootstrap draws. The moments, the proxies' choice and the first weight are fixed."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.engine.resample import Statistic
from xpanel.engine.source import Source
from xpanel.errors import ModelError
from xpanel.estimators.bootstrap.refit import Estimate, Refit
from xpanel.estimators.bootstrap.resampling import Resampling
from xpanel.estimators.gmm.conditions import Conditions
from xpanel.estimators.gmm.design import Design
from xpanel.estimators.gmm.fit import SINGULAR, Options, Problem, Solved
from xpanel.estimators.gmm.solve import Step, independent, root_of
from xpanel.kernels.moments import pair_index
from xpanel.results.draws import Draws


def prepare_bootstrap(source: Source, options: Options, *model: object) -> Resampling | None:
    description = repr((*model, options.steps, options.identity_first))
    return Resampling(options.bootstrap, source, description) if options.bootstrap else None


def draw(resampling: Resampling, problem: Problem, solved: Solved) -> tuple[Draws, str]:
    """The draws, and how they were made in words."""
    design, conditions, two_steps = problem.design, solved.conditions, problem.options.steps == 2
    statistic = Statistic(design.features)
    if groups := resampling.groups(costly=two_steps):
        root = root_of(solved.covariance) if two_steps else solved.first_root
        by_group = partial(groups.statistic_sums, statistic)
        sums = problem.source.reduce(by_group, "Sums by group", design.n_features)
        refit = Refit(statistic, partial(_estimate, conditions, root))
        draws = resampling.grouped(refit, groups, sums)
    elif two_steps:
        solve = partial(_first_step, design, conditions, solved.first_root)
        draws = resampling.exact(Refit(statistic, solve))
        return draws, f"{draws}; second-step weight recomputed in each draw"
    else:
        solve_once = partial(_estimate, conditions, solved.first_root)
        draws = resampling.exact(Refit(statistic, solve_once))
    return draws, f"{draws}; weight held fixed"


def _estimate(conditions: Conditions, root: Floats, features: Floats) -> Estimate:
    return Estimate(Step.of(conditions, features, root).theta[conditions.n_nuisance :])


def _first_step(design: Design, conditions: Conditions, root: Floats, features: Floats) -> Refit:
    to_moments = conditions.at(Step.of(conditions, features, root).theta)
    statistic = Statistic(partial(_moments, design, to_moments), len(conditions.moments))
    return Refit(statistic, partial(_second_step, conditions, features))


def _moments(design: Design, to_moments: csr_array, tile: Tile) -> Floats:
    return np.asarray(to_moments @ design.features(tile))


def _second_step(conditions: Conditions, features: Floats, products: Floats) -> Estimate:
    covariance = products[pair_index(len(conditions.moments))]
    if not independent(covariance, least=SINGULAR).all():
        raise ModelError("The draw has too few distinct units for its moments.")
    return _estimate(conditions, root_of(covariance), features)
