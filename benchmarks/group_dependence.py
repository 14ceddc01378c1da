"""Size and power of `fit.cd_test(by=...)`: `python benchmarks/group_dependence.py [samples]`."""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

import xpanel as xp


def register(n_units: int, seed: int, n_industries: int = 0) -> xr.Dataset:
    """With entry and exit, and with groupings that have nothing to do with the shocks."""
    options = {"n_industries": n_industries, "n_regions": 0, "reform": False, "weights": False}
    ds = xp.simulate.register(n_units, seed=seed, **options).compute(scheduler="sync")
    rng = np.random.default_rng(seed)
    shares = 1 / np.arange(1, 31)
    first, second = rng.choice(30, (2, n_units, 1), p=shares / shares.sum())
    has_moved = np.arange(ds.sizes["time"]) > rng.integers(50, size=(n_units, 1))
    return ds.assign(
        two=("unit", rng.integers(2, size=n_units)),
        unequal=(("unit", "time"), np.where(has_moved, second, first)),
        small=("unit", np.arange(n_units) // 5),
        fine=lambda ds: (
            3 * ds.get("industry", 0) + xr.DataArray(np.arange(n_units) % 3, dims="unit")
        ),
    )


Case = tuple[str, int, Callable[[xr.Dataset], xp.Result], list[str]]
CASES: list[Case] = [
    ("No group shocks, ccep", 0, lambda ds: ds.panel.ccep(), ["two", "unequal", "small"]),
    ("No group shocks, fe", 0, lambda ds: ds.panel.fe(), ["two", "unequal", "small"]),
    ("Industry shocks, ccep", 10, lambda ds: ds.panel.ccep(), ["industry", "unequal"]),
    (
        "Industry shocks, fe(time_by='industry')",
        10,
        lambda ds: ds.panel.fe(time_by="industry"),
        ["industry", "fine", "unequal"],
    ),
]


def main(replications: int) -> None:
    warnings.simplefilter("ignore", xp.PanelWarning)
    for n_units in (1_000, 20_000):
        for title, n_industries, estimator, groupings in CASES:
            design = partial(register, n_units, n_industries=n_industries)
            fits = (estimator(design(seed)) for seed in range(replications))
            rejects = [[fit.cd_test(by=by).pvalue < 0.05 for by in groupings] for fit in fits]
            rates = zip(groupings, np.mean(rejects, axis=0), strict=True)
            figures = ", ".join(f"{by} {rate:.3f}" for by, rate in rates)
            print(f"N = {n_units:,}. {title}: {figures}", flush=True)
    print(f"Monte Carlo error near 0.05: {np.sqrt(0.05 * 0.95 / replications):.3f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
