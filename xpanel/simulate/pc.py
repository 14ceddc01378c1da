"""The designs of Kapetanios, Serlenga and Shin, and of Bai and Kao (2006)."""

from functools import partial

import numpy as np
import xarray as xr

from xpanel.arrays import Floats
from xpanel.errors import ModelError, require_choice
from xpanel.simulate.lazy import common_stream, lazy_panel, period_range

# By experiment: the means of x's two loadings, and whether they share the deviations of y's.
_EXPERIMENTS = {
    1: ((0.0, 1.0), False),
    2: ((1.0, 0.0), False),
    3: ((2.0, 1.0), True),
    4: ((1.0, 0.0), True),
}


def kapetanios_serlenga_shin(
    n_units: int,
    n_periods: int = 50,
    *,
    experiment: int = 1,
    slope_sd: float = 0.0,
    persistence: float = 0.0,
    seed: int = 0,
    chunk_units: int | None = None,
) -> xr.Dataset:
    """The design of Kapetanios, Serlenga and Shin: y = x + two factors + noise, with the same
    factors in x.

    Parameters
    ----------
    experiment
        The loadings of x and y are uncorrelated in 1 and 2, and correlated in 3 and 4. The rank
        condition of CCE fails in 2 and 4.
    slope_sd
        The standard deviation of the units' slopes around one; 0.2 in the paper's second case.
    persistence
        The autoregressive coefficient of the noise in x and y; 0.5 in the paper's second case.
    """
    require_choice("experiment", experiment, _EXPERIMENTS)
    if not (slope_sd >= 0 and abs(persistence) < 1):
        raise ModelError("slope_sd must be at least 0, and persistence must lie in (-1, 1).")
    periods = period_range(n_periods)
    factors = common_stream(seed).normal(size=(n_periods, 2))
    return lazy_panel(
        partial(_draw_with_loadings, factors, experiment, slope_sd, persistence),
        ("y", "x"),
        n_units,
        periods,
        seed=seed,
        chunk_units=chunk_units,
        formula="y ~ x",
        true_params=(1,),
    )


def _draw_with_loadings(
    factors: Floats,
    experiment: int,
    slope_sd: float,
    persistence: float,
    rng: np.random.Generator,
    n_units: int,
) -> Floats:
    means_in_x, are_correlated = _EXPERIMENTS[experiment]
    deviations = rng.standard_normal((2, 2, n_units))
    if are_correlated:
        deviations[1] = deviations[0]
    slopes = rng.normal(1, slope_sd, n_units)
    panel = rng.standard_normal((2, len(factors), n_units))
    if persistence:
        panel[:, 0] /= np.sqrt(1 - persistence**2)  # a start from the stationary distribution
        for period in range(1, len(factors)):
            panel[:, period] += persistence * panel[:, period - 1]
    panel += factors @ (deviations + np.array([(1.0, 0.0), means_in_x])[..., np.newaxis])
    panel[0] += slopes * panel[1]
    return panel


def bai_kao(
    n_units: int,
    n_periods: int = 40,
    *,
    factor_sd: float = 1.0,
    loading_sd: float = 1.0,
    seed: int = 0,
    chunk_units: int | None = None,
) -> xr.Dataset:
    """The design of Bai and Kao (2006): y = 2 x + unit effect + one factor + noise, where x is a
    random walk whose steps follow the factor and the noise.

    The innovations are uncorrelated, which reproduces the paper's tables. Its text differs.

    Parameters
    ----------
    factor_sd
        The factor's standard deviation in y.
    loading_sd
        The standard deviation of the loadings around 0.1.
    """
    if not (factor_sd >= 0 and loading_sd >= 0):
        raise ModelError("factor_sd and loading_sd must be at least 0.")
    periods = period_range(n_periods)
    factor = common_stream(seed).normal(size=(n_periods + 1, 1))
    return lazy_panel(
        partial(_draw_cointegrated, factor, factor_sd, loading_sd),
        ("y", "x"),
        n_units,
        periods,
        seed=seed,
        chunk_units=chunk_units,
        formula="y ~ x",
        true_params=(2,),
    )


def _draw_cointegrated(
    factor: Floats, factor_sd: float, loading_sd: float, rng: np.random.Generator, n_units: int
) -> Floats:
    effects, loadings = rng.uniform(0, 10, n_units), rng.normal(0.1, loading_sd, n_units)
    own, step = rng.standard_normal((2, len(factor), n_units))
    noise = own[1:] + 0.3 * own[:-1] - 0.4 * step[:-1]
    x = np.cumsum(step[1:] + 0.8 * factor[:-1] + 0.4 * own[:-1] + 0.6 * step[:-1], axis=0)
    return np.array([effects + 2 * x + factor_sd * loadings * factor[1:] + noise, x])
