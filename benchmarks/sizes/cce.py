"""CCE and fixed effects, the cures for few clusters, and the tests of what CCE rests on."""

from functools import partial

import numpy as np
import xarray as xr

import xpanel as xp
from benchmarks.sizes.study import Row
from xpanel.estimators.cce.checks import error_tests

SHORT_UNITS = "Of the .* units"
NO_GROUPS = {"n_industries": 0, "reform": False, "weights": False}
TURNOVER = partial(xp.simulate.register, n_regions=0, **NO_GROUPS)
DYNAMIC = partial(TURNOVER, rho=0.6)
STEADY = partial(xp.simulate.register, n_periods=10, entry=False, exit=False, **NO_GROUPS)
TWO_FACTORS = partial(xp.simulate.de_vos_everaert, n_factors=2, factor_strength=3)
SPANNING = '`average_units="spanning"`'


def fit(method: str, ds: xr.Dataset, **options: object) -> xp.Result:
    return getattr(ds.panel, method)(**options)


def unequal_regions(n_units: int, seed: int) -> xr.Dataset:
    """Twelve regions whose sizes fall as one over their rank, each with shocks to x and to y."""
    ds, rng = STEADY(n_units, n_regions=0, seed=seed), np.random.default_rng(seed)
    shares = 1 / np.arange(1, 13)
    region = rng.choice(12, n_units, p=shares / shares.sum())
    to_x, to_y = 0.02 * rng.normal(size=(2, 12, ds.sizes["time"]))[:, region]
    return ds.assign(x=ds.x + to_x, y=ds.y + 0.5 * to_x + to_y, region=("unit", region))


def additive(n_units: int, seed: int) -> xr.Dataset:
    """Independent errors but for regional shocks, which are a tenth of their variance."""
    rng = np.random.default_rng(seed)
    region = rng.integers(100, size=n_units)
    x, y = rng.normal(size=(2, n_units, 10)) + rng.normal(0, 1 / 3, (2, 100, 10))[:, region]
    y += x + rng.normal(size=10)
    variables = {"y": (("unit", "time"), y), "x": (("unit", "time"), x), "region": ("unit", region)}
    return xr.Dataset(variables, attrs={"formula": "y ~ x", "true_params": [1.0]})


def rank_test(ds: xr.Dataset) -> xp.TestResult:
    return ds.panel.ccep(average_units="spanning").rank_test()


def of_errors(name: str, ds: xr.Dataset) -> xp.TestResult:
    """A test that only `diagnose` shows."""
    fit = ds.panel.ccepbc(average_units="spanning", vcov="cluster")
    source, estimator, _, estimate = fit._follow_ups["diagnose"].args
    return error_tests(source, estimator.regression, estimate)[name]


def wild_test(ds: xr.Dataset) -> xp.TestResult:
    return ds.panel.ccep(cluster="region").wild_test("x = 0.5", draws=399)


ROWS = [
    Row(
        "ccep",
        "A register with entry and exit, T = 15",
        TURNOVER,
        partial(fit, "ccep"),
        (SPANNING, partial(fit, "ccep", average_units="spanning")),
        (1_000, 20_000),
        SHORT_UNITS,
    ),
    Row("ccep", "The same: the rank test", TURNOVER, rank_test, None, (1_000, 20_000), SHORT_UNITS),
    Row(
        "ccep",
        "Shocks in 12 unequal regions, `cluster=`, T = 10",
        unequal_regions,
        partial(fit, "ccep", cluster="region"),
        ('`vcov="jackknife"`', partial(fit, "ccep", cluster="region", vcov="jackknife")),
        (2_400,),
    ),
    Row("ccep", "The same: the wild bootstrap test", unequal_regions, wild_test, None, (2_400,)),
    Row(
        "ccemg",
        "A register with entry and exit, T = 15",
        TURNOVER,
        partial(fit, "ccemg"),
        (SPANNING, partial(fit, "ccemg", average_units="spanning")),
        (1_000, 20_000),
        SHORT_UNITS,
    ),
    Row(
        "ccepbc",
        "De Vos and Everaert, two strong factors, T = 20",
        TWO_FACTORS,
        partial(fit, "ccepbc"),
        ('`extra_averages=["g"]`', partial(fit, "ccepbc", extra_averages=["g"])),
        (500, 20_000),
    ),
    *(
        Row(
            "ccepbc",
            f"A dynamic register, spanning: the test of {words}",
            DYNAMIC,
            partial(of_errors, name),
            None,
            (5_000,),
            SHORT_UNITS,
        )
        for name, words in (
            ("serial_correlation", "serial correlation"),
            ("equal_variances", "equal variances"),
        )
    ),
    Row(
        "fe",
        "Shocks in 100 regions, T = 10",
        additive,
        partial(fit, "fe"),
        ('`cluster="region"`', partial(fit, "fe", cluster="region")),
        (1_000, 20_000),
    ),
]
