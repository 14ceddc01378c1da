"""The designs of De Vos and Everaert (2021) and of Zhou and Zhang (2016)."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from xpanel.arrays import Floats
from xpanel.errors import ModelError, require_choice, require_count
from xpanel.simulate.lazy import common_stream, lazy_panel, period_range

_BURN_IN = 50
_FACTOR_PERSISTENCE = 0.6
_SHORTEST_SPELL = 5


def de_vos_everaert(
    n_units: int,
    n_periods: int = 20,
    *,
    rho: float = 0.8,
    x_persistence: float = 0.0,
    n_factors: int = 1,
    factor_strength: float = 1.0,
    missing: float = 0.0,
    seed: int = 0,
    chunk_units: int | None = None,
) -> xr.Dataset:
    """The dynamic design of De Vos and Everaert (2021); the defaults are their baseline.

    y = rho lag(y) + (1 - rho) x + unit effect + factors + noise. The variable g shares the factors
    but has no effect on y. Periods run from 0, which supplies the lag, to `n_periods`.

    Parameters
    ----------
    x_persistence
        The autoregressive coefficient of x and g, the paper's lambda.
    n_factors
        1 or 2.
    factor_strength
        The factors' share in the variance of y relative to that of the noise, the paper's RI.
    missing
        The share of y that is missing at random. The paper has none.
    """
    require_choice("n_factors", n_factors, (1, 2))
    if not (abs(rho) < 1 and abs(x_persistence) < 1 and factor_strength > 0 and 0 <= missing < 1):
        raise ModelError(
            "rho and x_persistence must lie in (-1, 1), missing in [0, 1), and factor_strength "
            "above 0."
        )
    periods = period_range(n_periods, first=0)
    shocks = common_stream(seed).normal(size=(_BURN_IN + len(periods), n_factors))
    shocks *= np.sqrt((1 - _FACTOR_PERSISTENCE**2) / n_factors)
    factors = _autoregress(shocks, _FACTOR_PERSISTENCE)
    bound = _loading_bound(rho, n_factors, factor_strength)
    design = _DynamicDesign.of(factors, rho, x_persistence, bound, missing)
    return lazy_panel(
        design.draw,
        ("y", "x", "g"),
        n_units,
        periods,
        seed=seed,
        chunk_units=chunk_units,
        formula="y ~ lag(y) + x",
        true_params=(rho, 1 - rho),
    )


def _loading_bound(rho: float, n_factors: int, strength: float) -> float:
    """The upper bound of y's loadings that gives the factors the wanted share of its variance."""
    product = rho * _FACTOR_PERSISTENCE
    passed_through = (1 + product) / ((1 - rho**2) * (1 - product))
    if n_factors == 1:
        return float(np.sqrt(3 * strength / passed_through))
    # The second loading's bound is 0.6 lower: solve bound^2 + (bound - 0.6)^2 = 6 RI / v.
    return float(0.3 + np.sqrt(max(3 * strength / passed_through - 0.09, 0.0)))


def _autoregress(shocks: Floats, persistence: Floats | float) -> Floats:
    """Accumulate in place along the first axis."""
    for period in range(1, len(shocks)):
        shocks[period] += persistence * shocks[period - 1]
    return shocks


@dataclass(frozen=True)
class _DynamicDesign:
    """The state (y, x, g) is a first-order vector autoregression.

    The burn-in is the same linear map for every unit, so its outcome is drawn in one step.
    """

    rho: float
    x_persistence: float
    missing: float
    loading_bounds: Floats  # (variable, factor); a loading is uniform between 0 and its bound
    factors: Floats  # (period, factor), after the burn-in
    start_from_effects: Floats  # (variable, variable)
    start_from_loadings: Floats  # (variable, variable, factor)
    start_from_noise: Floats  # (variable, variable)

    @classmethod
    def of(
        cls, factors: Floats, rho: float, x_persistence: float, bound: float, missing: float
    ) -> "_DynamicDesign":
        bounds = np.array([[bound, bound - 0.6], [1.0, 0.2], [-0.6, -1.4]])[:, : factors.shape[1]]
        persistence = np.array([rho, x_persistence, x_persistence])
        response = np.array([[1, 1 - rho, 0], [0, 1, 0], [0, 0, 1]])  # x moves y at once
        transition = response * persistence
        effects, noise = np.zeros((3, 3)), np.zeros((3, 3))
        loadings = np.zeros((3, 3, factors.shape[1]))
        for factor in factors[_BURN_IN:0:-1]:
            effects += response
            loadings += response[..., np.newaxis] * factor
            noise += response * (1 - persistence**2) @ response.T
            response = transition @ response
        later = factors[_BURN_IN + 1 :]
        root = np.linalg.cholesky(noise).astype(np.float64)
        return cls(rho, x_persistence, missing, bounds, later, effects, loadings, root)

    def draw(self, rng: np.random.Generator, n_units: int) -> Floats:
        persistence = np.array([self.rho, self.x_persistence, self.x_persistence])[:, np.newaxis]
        effects = (1 - persistence) * rng.normal(size=(3, n_units))
        loadings = self.loading_bounds[..., np.newaxis] * rng.random(
            (3, self.factors.shape[1], n_units)
        )
        values = rng.standard_normal((3, len(self.factors) + 1, n_units))
        values[:, 0] = (
            self.start_from_noise @ values[:, 0]
            + self.start_from_effects @ effects
            + np.tensordot(self.start_from_loadings, loadings)
        )
        values[:, 1:] *= np.sqrt(1 - persistence**2)[..., np.newaxis]
        values[:, 1:] += self.factors @ loadings + effects[:, np.newaxis]
        y, x = values[:2]
        if self.x_persistence:
            _autoregress(values[1:].swapaxes(0, 1), self.x_persistence)
        y[1:] += (1 - self.rho) * x[1:]
        _autoregress(y, self.rho)
        if self.missing:
            y[rng.random(y.shape) < self.missing] = np.nan
        return values


def zhou_zhang(
    n_units: int,
    n_periods: int = 20,
    *,
    pattern: Literal["consecutive", "scattered", "balanced"] = "consecutive",
    seed: int = 0,
    chunk_units: int | None = None,
) -> xr.Dataset:
    """The static design of Zhou and Zhang (2016): y = x1 + 2 x2 + two factors + noise.

    Parameters
    ----------
    pattern
        Each unit has between 5 and `n_periods` rows: its first ones if "consecutive" (the paper's
        UB1), a random choice if "scattered" (UB2). "balanced" keeps all rows.
    """
    require_choice("pattern", pattern, ("consecutive", "scattered", "balanced"))
    periods = period_range(require_count("n_periods", n_periods, _SHORTEST_SPELL))
    factors = common_stream(seed).normal(size=(n_periods, 2))
    return lazy_panel(
        partial(_draw_static, factors, pattern),
        ("y", "x1", "x2"),
        n_units,
        periods,
        seed=seed,
        chunk_units=chunk_units,
        formula="y ~ x1 + x2",
        true_params=(1, 2),
    )


def _draw_static(factors: Floats, pattern: str, rng: np.random.Generator, n_units: int) -> Floats:
    n_periods = len(factors)
    loadings = rng.normal(1, 1, (2, n_units))
    scale = np.sqrt(0.5 * (1 + 0.5 * rng.chisquare(2, (3, 1, n_units))))
    values = scale * rng.standard_normal((3, n_periods, n_units))
    y, x = values[0], values[1:]
    persistence = rng.uniform(0.1, 0.9, (2, n_units))
    x[:, 0] /= np.sqrt(1 - persistence**2)  # start from the stationary distribution
    _autoregress(x.swapaxes(0, 1), persistence)
    x += 1 + (np.array([[0.5, 2], [2, 0.5]]) @ loadings)[:, np.newaxis]
    x += factors @ rng.uniform(0, 2, (2, 2, n_units))
    y += 1 + rng.normal(size=n_units) + x[0] + 2 * x[1] + factors @ loadings
    if pattern != "balanced":
        lengths = rng.integers(_SHORTEST_SPELL, n_periods, n_units, endpoint=True)
        absent = np.arange(n_periods)[:, np.newaxis] >= lengths
        values[:, rng.permuted(absent, axis=0) if pattern == "scattered" else absent] = np.nan
    return values
