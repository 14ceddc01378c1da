"""The design of Juodis and Sarafidis (2022)."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xpanel.arrays import Floats
from xpanel.errors import ModelError, require_choice
from xpanel.simulate.lazy import common_stream, lazy_panel, period_range

_X_PERSISTENCE = 0.6
_LOADING_CORRELATION = 0.6
_SIGNAL_TO_NOISE = 5.0


def juodis_sarafidis(
    n_units: int,
    n_periods: int = 4,
    *,
    rho: float = 0.4,
    feedback: float = 0.0,
    n_factors: int = 1,
    missing: float = 0.0,
    seed: int = 0,
    chunk_units: int | None = None,
) -> xr.Dataset:
    """The short dynamic design of Juodis and Sarafidis (2022).

    y = rho lag(y) + (1 - rho) x + factors + noise. The variable v1 carries the first factor and v2
    carries all, so they can be proxies. Periods run from 0, which supplies the lag, to `n_periods`.

    Parameters
    ----------
    rho
        The coefficient of lag(y), the paper's alpha.
    feedback
        The effect of lag(y) on x, the paper's delta. Unless it is 0, x is only predetermined.
    n_factors
        1 or 2.
    missing
        The share of y that is missing at random. The paper has none.
    """
    require_choice("n_factors", n_factors, (1, 2))
    if not (abs(rho) < 1 and abs(feedback) < 1 and 0 <= missing < 1):
        raise ModelError("rho and feedback must lie in (-1, 1), and missing in [0, 1).")
    periods = period_range(n_periods, first=0)
    factors = common_stream(seed).normal(size=(len(periods), 2))[:, :n_factors]
    design = _Design(rho, feedback, _x_noise(rho, feedback, n_periods), factors, missing)
    return lazy_panel(
        design.draw,
        ("y", "x", "v1", "v2"),
        n_units,
        periods,
        seed=seed,
        chunk_units=chunk_units,
        formula="y ~ lag(y) + x",
        true_params=(rho, 1 - rho),
    )


def _x_noise(rho: float, feedback: float, n_periods: int) -> float:
    """The standard deviation of x's shocks that gives y the paper's signal-to-noise ratio."""
    impact = np.array([[1, 1 - rho], [0, 1]])
    transition = impact @ np.array([[rho, 0], [feedback, _X_PERSISTENCE]])
    shocks = np.array(
        [np.diag([1.0, 0.0]), np.diag([0.0, 1.0])]
    )  # of y, and of x per unit variance
    state, total = shocks, np.zeros(2)
    with np.errstate(all="ignore"):
        for _ in range(n_periods):
            state = transition @ state @ transition.T + impact @ shocks @ impact.T
            total += state[:, 0, 0] / n_periods
        variance = (_SIGNAL_TO_NOISE + 1 - total[0]) / total[1]
    if not variance > 0:
        raise ModelError(
            f"With rho={rho} and feedback={feedback}, y's own shocks exceed the signal-to-noise "
            f"ratio of {_SIGNAL_TO_NOISE:g} in {n_periods} periods. Lower one of the three."
        )
    return float(np.sqrt(variance))


@dataclass(frozen=True)
class _Design:
    rho: float
    feedback: float
    x_noise: float
    factors: Floats  # (period, factor)
    missing: float

    def draw(self, rng: np.random.Generator, n_units: int) -> Floats:
        first = rng.standard_normal((4, n_units))
        first[1:] *= np.sqrt(1 - _LOADING_CORRELATION**2)
        first[1:] += _LOADING_CORRELATION * first[0]
        second = rng.standard_normal((2, n_units))
        values = rng.standard_normal((4, len(self.factors), n_units))
        y, x = values[:2]
        x *= self.x_noise
        values += self.factors[:, :1] * (1 + first[:, np.newaxis])
        if self.factors.shape[1] == 2:
            values[[0, 3]] += self.factors[:, 1:] * (1 + second[:, np.newaxis])
        for period in range(1, len(y)):
            x[period] += self.feedback * y[period - 1] + _X_PERSISTENCE * x[period - 1]
            y[period] += self.rho * y[period - 1] + (1 - self.rho) * x[period]
        if self.missing:
            y[rng.random(y.shape) < self.missing] = np.nan
        return values
