"""A GMM fit as bootstrap draws. The moments, the proxies' choice and the first weight are fixed."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.engine.resample import Statistic
from xpanel.errors import ModelError
from xpanel.estimators.gmm.conditions import Conditions
from xpanel.estimators.gmm.design import Design
from xpanel.estimators.gmm.problem import SINGULAR, Problem, Solved
from xpanel.estimators.gmm.solve import Step, independent, root_of
from xpanel.fitting.estimator import Refit, Solution
from xpanel.kernels.moments import pair_index


def refits(problem: Problem, solved: Solved) -> tuple[Refit, Refit]:
    """A draw at the full sample's weight, and one that makes its own second-step weight."""
    design, conditions = problem.design, solved.conditions
    root = root_of(solved.covariance) if problem.options.steps == 2 else solved.first_root
    statistic = Statistic(design.features)
    return (
        Refit(statistic, partial(_estimate, conditions, root)),
        Refit(statistic, partial(_first_step, design, conditions, solved.first_root)),
    )


def _estimate(conditions: Conditions, root: Floats, features: Floats) -> Solution:
    return Solution(Step.of(conditions, features, root).theta[conditions.n_nuisance :])


def _first_step(design: Design, conditions: Conditions, root: Floats, features: Floats) -> Refit:
    to_moments = conditions.at(Step.of(conditions, features, root).theta)
    statistic = Statistic(partial(_moments, design, to_moments), len(conditions.moments))
    return Refit(statistic, partial(_second_step, conditions, features))


def _moments(design: Design, to_moments: csr_array, tile: Tile) -> Floats:
    return np.asarray(to_moments @ design.features(tile))


def _second_step(conditions: Conditions, features: Floats, products: Floats) -> Solution:
    covariance = products[pair_index(len(conditions.moments))]
    if not independent(covariance, least=SINGULAR).all():
        raise ModelError("The draw has too few distinct units for its moments.")
    return _estimate(conditions, root_of(covariance), features)
