"""The CCE estimators with analytic errors, also on unbalanced panels that the papers lack.

`python benchmarks/cce_monte_carlo.py [dynamic jackknife static]`
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from harness import run

import xpanel as xp

Estimator = Callable[[xr.Dataset], xp.Result]


def cell(title: str, simulate: Callable[..., xr.Dataset], estimators: dict[str, Estimator]) -> None:
    """Print how the first coefficient fares. Size is of the 5% test, among fits with an error."""
    study = xp.simulate.monte_carlo(simulate, estimators).isel(term=0, drop=True)
    figures = study[["median_bias", "rmse", "size", "n_unconverged"]].to_dataframe()
    print(title, figures.round(3), sep="\n", flush=True)


def entry_and_exit(n_units: int, n_periods: int, shortest: int, seed: int) -> xr.Dataset:
    """The dynamic design with each unit seen for one spell of random length and start."""
    ds = xp.simulate.de_vos_everaert(n_units, n_periods, seed=seed)
    rng = np.random.default_rng(seed)
    length = xr.DataArray(rng.integers(shortest, n_periods + 1, n_units), dims="unit")
    start = length.copy(data=rng.integers(0, n_periods - length + 1))
    return ds.where((ds.time >= start) & (ds.time <= start + length))


def dynamic() -> None:
    estimators: dict[str, Estimator] = {
        "ccep": lambda ds: ds.panel.ccep(),
        "ccepbc": lambda ds: ds.panel.ccepbc(vcov="cluster"),
    }
    for size in ((25, 10), (100, 10), (500, 10), (500, 20), (5000, 10)):
        cell(f"N, T = {size}", partial(xp.simulate.de_vos_everaert, *size), estimators)
    with_gaps = partial(xp.simulate.de_vos_everaert, 5000, 15, missing=0.1)
    cell("(5000, 15), a tenth of y missing", with_gaps, estimators)
    cell("(5000, 15), entry and exit", partial(entry_and_exit, 5000, 15, 8), estimators)


def jackknife() -> None:
    estimators: dict[str, Estimator] = {
        "ccep": lambda ds: ds.panel.ccep(),
        "jackknife": lambda ds: ds.panel.ccep(correction="jackknife"),
        "recursive": lambda ds: ds.panel.ccep(correction="recursive"),
    }
    cell("N, T = (500, 20)", partial(xp.simulate.de_vos_everaert, 500, 20), estimators)
    cell("(500, 60), entry and exit", partial(entry_and_exit, 500, 60, 16), estimators)


def static() -> None:
    for pattern in ("consecutive", "scattered"):
        for n_units in (100, 400):
            simulate = partial(xp.simulate.zhou_zhang, n_units, pattern=pattern)
            cell(f"N = {n_units}, {pattern}", simulate, {"ccep": lambda ds: ds.panel.ccep()})


if __name__ == "__main__":
    run(dynamic, jackknife, static)
