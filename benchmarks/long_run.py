"""The cost of CCE's variants on a million units: `python benchmarks/long_run.py [cost]`.

Time is CPU time, as a multiple of one plain read of the variables that the fit uses.
"""

import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from harness import cpu_seconds, in_fresh_process, read_once, run, stored

import xpanel as xp

N_UNITS, N_PERIODS, ROUNDS = 1_000_000, 20, 3
ECM = "diff(y) ~ lag(y) + x + diff(x)"
INSTRUMENTS = {"endogenous": ["x"], "instruments": ["z", "lag(z)", "lag(z, 2)"]}
FITS = {  # by the variables that they read
    ("y", "x"): {
        "CS-ARDL": ("ccemg", "y ~ lag(y) + x + lag(x)", {}),
        "CS-DL": ("ccemg", "y ~ x + diff(x) + lag(diff(x))", {"average_lags": {"x": 2}}),
        "pmg": ("pmg", ECM, {"average_lags": 1}),
        "ccemg, pooled": ("ccemg", ECM, {"pooled": ["lag(y)", "x"]}),
    },
    ("y", "x", "z"): {
        "ccep, instruments": ("ccep", "y ~ x", INSTRUMENTS),
        "ccemg, instruments": ("ccemg", "y ~ x", INSTRUMENTS),
        "ccep, n_factors": ("ccep", "y ~ x + z", {"n_factors": "auto"}),
    },
}


def simulated() -> xr.Dataset:
    ds = xp.simulate.de_vos_everaert(N_UNITS, N_PERIODS, rho=0.5)[["y", "x"]]
    return ds.assign(z=ds.x + da.random.default_rng(0).normal(size=ds.x.shape, chunks=ds.x.chunks))


def fit(call: tuple[str, str, dict], ds: xr.Dataset | Path) -> None:
    method, formula, options = call
    panel = (xp.open_panel(ds) if isinstance(ds, Path) else ds).panel
    with warnings.catch_warnings(action="ignore", category=xp.PanelWarning):
        getattr(panel, method)(formula, **options)


def passes(call: tuple[str, str, dict], store: Path) -> int:
    ds, reads = xp.open_panel(store), Counter()

    def counted(values: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        reads[block_id] += 1
        return values

    fit(call, ds.assign(y=(ds.y.dims, ds.y.data.map_blocks(counted, meta=np.empty((0, 0))))))
    return max(reads.values())


def cost() -> None:
    print("| Fit | Passes | CPU seconds | In reads | Peak memory |\n|---|--:|--:|--:|--:|")
    for variables, calls in FITS.items():
        with stored(simulated()[list(variables)]) as store:
            read_once(store)
            for name, call in calls.items():
                n_passes, timers = passes(call, store), (partial(fit, call), read_once)
                rounds = [[cpu_seconds(partial(t, store)) for t in timers] for _ in range(ROUNDS)]
                own, read = np.median(rounds, axis=0)
                peak = in_fresh_process(fit, call, store)[1]
                print(f"| {name} | {n_passes} | {own:.1f} | {own / read:.0f} | {peak:.2f} GB |")


if __name__ == "__main__":
    run(cost)
