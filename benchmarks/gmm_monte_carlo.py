"""Bias, RMSE and test size of the GMM estimators.

`python benchmarks/gmm_monte_carlo.py [one_factor two_factors long unbalanced dynamic]`
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from harness import replicated, run

import xpanel as xp

REPLICATIONS = 1_000
_CANDIDATES = {"proxies": ["v1", "v2"], "weights": ["1", "first(y)"]}
Estimator = Callable[[xr.Dataset], xp.Result]


def cell(
    title: str,
    simulate: Callable[..., xr.Dataset],
    estimators: dict[str, Estimator],
    n_factors: int = 1,
) -> None:
    """Print how the first coefficient fares, and how often the 5% tests reject."""

    def figures(estimate: Estimator, ds: xr.Dataset) -> dict[str, float]:
        fit = estimate(ds)
        error = fit.params.iloc[0] - ds.true_params[0]
        found = {"bias": error, "size": abs(error) > 1.96 * fit.std_errors.iloc[0]}
        found |= {
            name: fit.tests[name].pvalue < 0.05 for name in ("J", "AR(2)") if name in fit.tests
        }
        if "n_factors" in fit.statistics:
            found["true count"] = fit.statistics["n_factors"] == n_factors
        return found

    for name, estimate in estimators.items():
        columns = replicated(simulate, partial(figures, estimate), REPLICATIONS)
        means = {key: values.mean() for key, values in columns.items()}
        means["RMSE"] = np.sqrt(np.mean(columns["bias"] ** 2))
        print(f"{title:30} {name:10}", *(f"{k} {v:.3f} " for k, v in means.items()), flush=True)


def factor(**options: object) -> Estimator:
    return lambda ds: ds.panel.factor_gmm(predetermined=["x"], **options)


def _papers_cell(n_units: int, n_periods: int, feedback: float, n_factors: int) -> None:
    fit = partial(factor, first_step="identity")
    estimators = {
        f"F{n_factors}": fit(proxies=["v1", "v2"][:n_factors]),
        "Fr": fit(select="regularize", n_factors=n_factors, **_CANDIDATES),
    }
    if n_periods == 4:
        estimators["Fbic"] = fit(select="bic", n_factors=2, **_CANDIDATES)
        estimators["ER"] = fit(select="regularize", **_CANDIDATES)
    else:
        estimators["F1, zz"] = factor(proxies=["v1"])
    design = {"feedback": feedback, "n_factors": n_factors}
    simulate = partial(xp.simulate.juodis_sarafidis, n_units, n_periods, **design)
    cell(f"{n_units}, {n_periods}, {feedback}, L = {n_factors}", simulate, estimators, n_factors)


def one_factor() -> None:
    _papers_cell(200, 4, 0.0, 1)


def two_factors() -> None:
    _papers_cell(800, 4, 0.3, 2)


def long() -> None:
    _papers_cell(200, 8, 0.3, 1)


def with_holes(pattern: str, n_units: int, seed: int) -> xr.Dataset:
    ds = xp.simulate.juodis_sarafidis(n_units, 5, feedback=0.3, seed=seed)
    ds, rng = ds.compute(scheduler="sync"), np.random.default_rng(seed)
    if pattern == "scattered":  # a tenth of the cells, in each variable on its own
        return ds.map(lambda values: values.where(rng.random(values.shape) > 0.1), keep_attrs=True)
    if pattern == "spells":  # a unit may enter up to two periods late, and leave up to two early
        late, early = (xr.DataArray(rng.integers(3, size=n_units), dims="unit") for _ in range(2))
        return ds.where((ds.time >= late) & (ds.time <= 5 - early))
    # Not at random: a unit leaves for good once y has been in its period's lowest tenth.
    is_low = ds.y < ds.y.quantile(0.1, "unit").drop_vars("quantile")
    return ds.where(is_low.cumsum("time") - is_low == 0)


def unbalanced() -> None:
    estimators = {
        "F1": factor(proxies=["v1"]),
        "Fr": factor(select="regularize", n_factors=1, **_CANDIDATES),
    }
    for pattern in ("scattered", "spells", "selective"):
        cell(f"2,000, {pattern}", partial(with_holes, pattern, 2_000), estimators)


def additive(missing: float, seed: int, n_units: int = 2_000) -> xr.Dataset:
    """A stationary AR(1) of 0.5 in six periods, with unit and period effects."""
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(n_units, 6))
    y[:, 0] /= np.sqrt(1 - 0.5**2)
    for period in range(1, 6):
        y[:, period] += 0.5 * y[:, period - 1]
    y += rng.normal(size=(n_units, 1)) + rng.normal(size=6)
    y[rng.random(y.shape) < missing] = np.nan
    attrs = {"formula": "y ~ lag(y)", "true_params": [0.5]}
    return xr.Dataset({"y": (("unit", "time"), y)}, attrs=attrs)


def dynamic() -> None:
    estimators: dict[str, Estimator] = {
        "difference": lambda ds: ds.panel.dynamic_gmm(effects="twoway"),
        "system": lambda ds: ds.panel.dynamic_gmm(effects="twoway", system=True),
    }
    for missing in (0.0, 0.1):
        cell(f"2,000, {missing:.0%} missing", partial(additive, missing), estimators)


if __name__ == "__main__":
    run(one_factor, two_factors, long, unbalanced, dynamic)
