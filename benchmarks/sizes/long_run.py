"""The long-run estimators, and CCE with pooled slopes, instruments or regularised averages."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter
from scipy.stats import norm

import xpanel as xp
from benchmarks.sizes.study import Row

SHORT_UNITS = "Of the .* units"
ARDL = "y ~ lag(y) + x"
INSTRUMENTS = {"endogenous": ["x"], "instruments": ["z1", "z2", "z3"]}


def panel(formula: str, truth: list[float], **series: np.ndarray) -> xr.Dataset:
    variables = {name: (("unit", "time"), values) for name, values in series.items()}
    return xr.Dataset(variables, attrs={"formula": formula, "true_params": truth})


def with_factor(
    rng: np.random.Generator, n_series: int, n_units: int, n_periods: int
) -> np.ndarray:
    loadings = rng.normal(1, 0.5, (n_series, n_units, 1))
    return loadings * rng.normal(size=n_periods) + rng.normal(size=(n_series, n_units, n_periods))


def dynamic(n_units: int, seed: int) -> xr.Dataset:
    """One factor, a root of 0.5 and a long run of one, after ten periods to settle."""
    x, errors = with_factor(np.random.default_rng(seed), 2, n_units, 40)
    x = lfilter([1], [1, -0.5], x)
    y = lfilter([1], [1, -0.5], 0.5 * x + errors)
    return panel(ARDL, [0.5, 0.5], y=y[:, 10:], x=x[:, 10:])


def with_spells(rng: np.random.Generator, y: np.ndarray) -> np.ndarray:
    """Two units in five enter two periods late or leave two early."""
    entry, periods = rng.choice([-2, 0, 2], (len(y), 1), p=[0.2, 0.6, 0.2]), np.arange(y.shape[1])
    return np.where((periods >= entry) & (periods < entry + y.shape[1]), y, np.nan)


def partly_common(n_units: int, seed: int) -> xr.Dataset:
    rng = np.random.default_rng(seed)
    x, z, errors = with_factor(rng, 3, n_units, 15)
    y = rng.normal(1, 0.2, (n_units, 1)) * x + (z := z + x) + errors
    return panel("y ~ x + z", [1.0, 1.0], y=with_spells(rng, y), x=x, z=z)


def endogenous(n_units: int, seed: int) -> xr.Dataset:
    rng = np.random.default_rng(seed)
    z1, z2, z3, shock, errors = with_factor(rng, 5, n_units, 15)
    x = z1 + z2 + z3 + 0.5 * (shock + errors)
    return panel("y ~ x", [1.0], y=with_spells(rng, x + errors), x=x, z1=z1, z2=z2, z3=z3)


def surplus(n_units: int, seed: int) -> xr.Dataset:
    x, z, errors = with_factor(np.random.default_rng(seed), 3, n_units, 10)
    return panel("y ~ x + z", [1.0, 1.0], y=x + z + errors, x=x, z=z)


def is_one(effects: pd.DataFrame) -> xp.TestResult:
    estimate, error = effects.loc["x", ["estimate", "std_error"]]
    statistic = (estimate - 1) / error
    return xp.TestResult("Long run", "it is one", statistic, 2 * norm.sf(abs(statistic)), None)


def cs_ardl(ds: xr.Dataset) -> xp.TestResult:
    return is_one(ds.panel.ccemg().long_run(of="units"))


def cs_dl(ds: xr.Dataset) -> xp.TestResult:
    formula = "y ~ x + diff(x) + lag(diff(x), 1:2)"
    return is_one(ds.panel.ccemg(formula, averages=["y", "x"], average_lags={"x": 3}).long_run())


def pmg(ds: xr.Dataset) -> xp.TestResult:
    return is_one(ds.panel.pmg("diff(y) ~ lag(y) + x", average_lags={"y": 1}).long_run())


def fit(method: str, ds: xr.Dataset, **options: object) -> xp.Result:
    return getattr(ds.panel, method)(**options)


CCEPBC = ("`ccepbc(...).long_run()`", lambda ds: is_one(ds.panel.ccepbc().long_run()))
POOLED_IV, UNIT_IV = (partial(fit, method, **INSTRUMENTS) for method in ("ccep", "ccemg"))
LONG, SHORT = {"n_units": (30, 20_000)}, {"n_units": (200, 20_000), "routine": SHORT_UNITS}
ROWS = [
    Row("ccemg", "CS-ARDL: the long run, a root of 0.5, T = 30", dynamic, cs_ardl, CCEPBC, **LONG),
    Row("ccemg", "The same by CS-DL", dynamic, cs_dl, CCEPBC, **LONG),
    Row("pmg", "The same long run", dynamic, pmg, CCEPBC, **LONG),
    Row(
        "ccemg",
        "One of two slopes `pooled`, entry and exit, T = 15",
        partly_common,
        partial(fit, "ccemg", pooled=["z"]),
        **SHORT,
    ),
    Row("ccep", "Three instruments, entry and exit, T = 15", endogenous, POOLED_IV, **SHORT),
    Row("ccep", "The same: the J test", endogenous, lambda ds: POOLED_IV(ds).tests["J"], **SHORT),
    Row("ccemg", "The same instruments", endogenous, UNIT_IV, ("`ccep`", POOLED_IV), **SHORT),
    Row(
        "ccep",
        '`n_factors="auto"`, one factor and three averages, T = 10',
        surplus,
        partial(fit, "ccep", n_factors="auto"),
        **SHORT,
    ),
]
