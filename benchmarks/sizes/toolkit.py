"""`amg`, `defactored_iv`, `cointegration_test`, CDw and CDw+."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import xpanel as xp
from benchmarks.sizes.study import Row

SIZES = (200, 20_000)


def static(n_units: int, seed: int, n_factors: int = 1, spurious: bool = False) -> xr.Dataset:
    """y and x share random walks and part of their loadings. The slopes differ around one."""
    rng, shape = np.random.default_rng(seed), (n_units, 30)
    factors = rng.normal(size=(n_factors, shape[1])).cumsum(axis=1)
    shared, *own = rng.normal(0.5, 0.5, (3, n_units, n_factors))
    own[1][:, 1:] -= 2  # so that the averages of y and x span both factors
    noise = rng.normal(size=(2, *shape))
    x, rest = (shared + own) @ factors + (noise.cumsum(axis=2) if spurious else noise)
    y = x * rng.normal(1, 0.2, (n_units, 1)) + rest
    variables = {"y": (("unit", "time"), y), "x": (("unit", "time"), x)}
    return xr.Dataset(variables, attrs={"formula": "y ~ x", "true_params": [1.0]})


def dynamic(n_units: int, seed: int, n_periods: int) -> xr.Dataset:
    """One factor with correlated loadings, and roots of 0.5 in y and in x's own part."""
    rng, length = np.random.default_rng(seed), 10 + n_periods + 1
    shared, *own = rng.normal(0.5, 0.5, (3, n_units, 1))
    of_x, of_y = (shared + own) * rng.normal(size=length)
    x = of_x + lfilter([1], [1, -0.5], rng.normal(size=of_x.shape))
    y = lfilter([1], [1, -0.5], x + of_y + rng.normal(size=x.shape))
    variables = {"y": (("unit", "time"), y[:, 10:]), "x": (("unit", "time"), x[:, 10:])}
    return xr.Dataset(variables, attrs={"formula": "y ~ lag(y) + x", "true_params": [0.5, 1.0]})


def call(method: str, ds: xr.Dataset, **options: Any) -> Any:
    return getattr(ds.panel, method)(**options)


def residual_test(ds: xr.Dataset, **options: Any) -> xp.TestResult:
    return ds.panel.ccep().cd_test(**options)


register = partial(xp.simulate.register, n_industries=0, n_regions=0, reform=False)
ANY = "."  # the warnings are those of the fit

ROWS = [
    Row("amg", "One factor, a random walk, T = 30", static, partial(call, "amg"), n_units=SIZES),
    Row(
        "amg",
        "The same with two factors",
        partial(static, n_factors=2),
        partial(call, "amg"),
        ("`ccemg`", partial(call, "ccemg")),
        SIZES,
    ),
    *(
        Row(
            "defactored_iv",
            f"Dynamic, one factor, a persistent x, T = {n_periods}",
            partial(dynamic, n_periods=n_periods),
            partial(call, "defactored_iv"),
            n_units=SIZES,
        )
        for n_periods in (10, 30)
    ),
    Row(
        "defactored_iv",
        "The same with `mean_group=True, instrument_lags=2`",
        partial(dynamic, n_periods=30),
        partial(call, "defactored_iv", mean_group=True, instrument_lags=2),
        ("The pooled default", partial(call, "defactored_iv")),
        n_units=SIZES,
    ),
    Row(
        "cointegration_test",
        "One factor, a unit root in every series, T = 30",
        partial(static, spurious=True),
        partial(call, "cointegration_test"),
        n_units=(50, 20_000),
    ),
    Row(
        "cd_test",
        "CDw after `ccep`, a register with entry, exit and no groups, T = 15",
        register,
        residual_test,
        n_units=SIZES,
        routine=ANY,
    ),
    Row(
        "cd_test",
        "The same without entry and exit",
        partial(register, entry=False, exit=False),
        residual_test,
        n_units=SIZES,
        routine=ANY,
    ),
    Row(
        "cd_test",
        "CDw+ after `ccep`, the same with T = 50",
        partial(register, n_periods=50, entry=False, exit=False),
        partial(residual_test, method="cdw+"),
        n_units=(200,),
        routine=ANY,
    ),
]
