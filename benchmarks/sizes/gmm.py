"""The GMM estimators, and the rank test of the proxies."""

from functools import partial

import numpy as np
import xarray as xr

import xpanel as xp
from benchmarks.sizes.study import Row

SHORT_UNITS = "Of the .* units"


def factor(ds: xr.Dataset, **options: object) -> xp.Result:
    return ds.panel.factor_gmm(predetermined=["x"], **options)


def rank_test(ds: xr.Dataset) -> xp.TestResult:
    fit = factor(ds, proxies=["v1", "v2"], select="regularize", criterion="KP")
    statistic, df, pvalue = fit.tables["rank_tests"].loc[1]
    return xp.TestResult("Rank test", "the rank is one", statistic, pvalue, int(df))


def additive(n_units: int, seed: int) -> xr.Dataset:
    """A settled AR(1) around 10, with unit effects. Two units in five enter late or leave early."""
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(2, n_units, 7))
    y += 0.3 * x
    y[:, 0] /= np.sqrt(1 - 0.5**2)
    for period in range(1, 7):
        y[:, period] += 0.5 * y[:, period - 1]
    y += rng.normal(10, 1, (n_units, 1))
    entry = rng.choice([-2, 0, 2], (n_units, 1), p=[0.2, 0.6, 0.2])
    y[(np.arange(7) < entry) | (np.arange(7) > entry + 6)] = np.nan
    variables = {"y": (("unit", "time"), y), "x": (("unit", "time"), x + 3)}
    return xr.Dataset(variables, attrs={"formula": "y ~ lag(y) + x", "true_params": [0.5, 0.3]})


PAPERS = partial(xp.simulate.juodis_sarafidis, feedback=0.3)
ROWS = [
    Row(
        "factor_gmm",
        "Juodis and Sarafidis, one factor and one proxy, T = 4",
        PAPERS,
        partial(factor, proxies=["v1"]),
    ),
    Row(
        "factor_gmm",
        "The same with a surplus proxy",
        PAPERS,
        partial(factor, proxies=["v1", "v2"]),
        (
            '`select="regularize", criterion="KP"`',
            partial(factor, proxies=["v1", "v2"], select="regularize", criterion="KP"),
        ),
    ),
    Row("factor_gmm", "The same: the rank test of the proxies", PAPERS, rank_test),
    Row(
        "dynamic_gmm",
        "AR(1) of 0.5 around 10, entry and exit, T = 6",
        additive,
        lambda ds: ds.panel.dynamic_gmm(),
        ('`effects="twoway"`', lambda ds: ds.panel.dynamic_gmm(effects="twoway")),
        routine=SHORT_UNITS,
    ),
    Row(
        "dynamic_gmm",
        "The same with `system=True`",
        additive,
        lambda ds: ds.panel.dynamic_gmm(system=True),
        routine=SHORT_UNITS,
    ),
]
