"""Interactive effects, principal components, and the tests of fixed effects against them."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

import xpanel as xp
from benchmarks.sizes.study import Row
from tests.panels import with_spells

KSS = partial(xp.simulate.kapetanios_serlenga_shin, n_periods=10, experiment=3)
PROJECTED = ('`ife(loadings="projected")`', lambda ds: ds.panel.ife(loadings="projected"))


def spells(design: Callable[..., xr.Dataset], n_units: int, seed: int) -> xr.Dataset:
    ds = design(n_units, n_periods=12, seed=seed).compute(scheduler="sync")
    return with_spells(ds, 5, seed)


def rising_variance(n_units: int, seed: int) -> xr.Dataset:
    ds = KSS(n_units, seed=seed).compute(scheduler="sync")
    more = np.random.default_rng(seed).normal(size=ds.y.shape) * np.sqrt(np.linspace(0, 4, 10))
    return ds.assign(y=ds.y + more)


def additive(n_units: int, seed: int, n_periods: int = 10) -> xr.Dataset:
    rng, shapes = np.random.default_rng(seed), ((n_units, n_periods), (n_units, 1), n_periods)
    x, errors = (sum(rng.normal(size=shape) for shape in shapes) for _ in range(2))
    variables = {"y": (("unit", "time"), x + errors), "x": (("unit", "time"), x)}
    return xr.Dataset(variables, attrs={"formula": "y ~ x", "true_params": [1.0]})


def ife(ds: xr.Dataset) -> xp.Result:
    return ds.panel.ife(n_factors=2)


def pc(ds: xr.Dataset) -> xp.Result:
    return ds.panel.pc(n_factors=2)


def loadings_test(ds: xr.Dataset, **options: object) -> xp.TestResult:
    return ds.panel.loadings_test(n_factors=2, **options)


SERIAL, UNCORRELATED = partial(KSS, persistence=0.5), partial(KSS, experiment=1)
WHITE_NOISE = "Two factors, correlated loadings, T = 10"
ROWS = [
    Row("ife", WHITE_NOISE, KSS, ife),
    Row("ife", "The same, AR(1) errors of 0.5", SERIAL, ife, PROJECTED),
    Row("ife", "The same, error variance rising from 1 to 5", rising_variance, ife, PROJECTED),
    Row("ife", "Two factors, spells of 5 to 12", partial(spells, KSS), ife),
    Row("ife", "Those spells, AR(1) errors of 0.5", partial(spells, SERIAL), ife, PROJECTED),
    Row("pc", WHITE_NOISE, KSS, pc),
    Row("pc", "The same, AR(1) errors of 0.5", SERIAL, pc, PROJECTED),
    Row("loadings_test", "Two factors, uncorrelated loadings, T = 10", UNCORRELATED, loadings_test),
    Row(
        "loadings_test", "The same, spells of 5 to 12", partial(spells, UNCORRELATED), loadings_test
    ),
    Row(
        "loadings_test",
        "Uncorrelated loadings, T = 20",
        partial(UNCORRELATED, n_periods=20),
        loadings_test,
        ("99 bootstrap draws", partial(loadings_test, vcov=xp.Bootstrap(99))),
        n_units=(20,),
    ),
    Row(
        "loadings_test",
        "Bai's Hausman test; additive effects only, T = 10",
        additive,
        lambda ds: loadings_test(ds).tests["additive_effects"],
        ("The score test", lambda ds: loadings_test(ds).tests["score"]),
        routine="beyond the period effects",
    ),
]
