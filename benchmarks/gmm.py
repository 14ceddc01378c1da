"""Speed and memory of the GMM estimators: `python benchmarks/gmm.py [scale subsets pydynpd]`.

`pydynpd` needs the package pydynpd 0.2.2, which wants NumPy 1. Install it in an environment of its
own, and set PYDYNPD_PYTHON to that environment's interpreter.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import compare, in_fresh_process, read_once, run, seconds, stored

import xpanel as xp

_ABOND = """
import contextlib, io, sys, time
import pandas as pd
from pydynpd import regression

table = pd.read_csv(sys.argv[1])
command = "y L1.y x | gmm(y, 2:.) gmm(x, 1:.) | nolevel"
started = time.perf_counter()
with contextlib.redirect_stdout(io.StringIO()):
    (model,) = regression.abond(command, table, ["unit", "time"]).models
elapsed = time.perf_counter() - started
print(elapsed, *model.regression_table.coefficient, *model.regression_table.std_err)
"""
_TWO_BY_TWO = {"proxies": ["v1", "v2"], "weights": ["1", "first(y)"]}
_TWO_BY_FIVE = {
    "proxies": ["v1", "v2"],
    "weights": ["1", "first(y)", "first(y)**2", "first(x)", "first(x)**2"],
}


def fit_store(store: Path, options: dict[str, Any]) -> None:
    xp.open_panel(store).panel.factor_gmm("y ~ lag(y) + x", predetermined=["x"], **options)


def dynamic_store(store: Path) -> None:
    xp.open_panel(store).panel.dynamic_gmm("y ~ lag(y) + x", predetermined=["x"], system=True)


def scale() -> None:
    peaks: dict[Path, float] = {}
    options = {"proxies": ["v1"]}

    def timed(store: Path) -> float:
        elapsed, peak = in_fresh_process(fit_store, store, options)
        peaks[store] = max(peak, peaks.get(store, 0))
        return elapsed

    with (
        stored(xp.simulate.juodis_sarafidis(5_000_000)[["y", "x", "v1"]]) as large,
        stored(xp.simulate.juodis_sarafidis(1_000_000)[["y", "x", "v1"]]) as small,
    ):
        timers = {"5 million": lambda: timed(large), "1 million": lambda: timed(small)}
        compare("factor_gmm, 5 periods, five times the units (target: at most 5)", timers, 4)
        print(f"  peak memory: {peaks[large]:.2f} GB and {peaks[small]:.2f} GB (target: under 1.5)")
        reading = {
            "fit": lambda: seconds(lambda: fit_store(large, options)),
            "read and sum": lambda: seconds(lambda: read_once(large)),
        }
        compare("factor_gmm, 5 million x 5, against one read", reading, 4)
        elapsed, peak = in_fresh_process(dynamic_store, large)
        print(f"system GMM, 5 million x 5: {elapsed:.2f} s, {peak:.2f} GB")


def subsets() -> None:
    with stored(xp.simulate.juodis_sarafidis(2_000_000, n_factors=2)) as store:
        for title, candidates in (
            ("10 subsets of 4 proxies (target: at most 2)", _TWO_BY_TWO),
            ("55 subsets of 10 proxies", _TWO_BY_FIVE),
        ):
            best = partial(fit_store, store, candidates | {"select": "bic", "n_factors": 2})
            one = partial(fit_store, store, {"proxies": ["v1", "v2"]})
            timers = {"best subset": partial(seconds, best), "one fit": partial(seconds, one)}
            compare(f"2 million x 5, {title}", timers, 5)


def pydynpd() -> None:
    for n_periods in (4, 9):
        ds = xp.simulate.juodis_sarafidis(20_000, n_periods)[["y", "x"]].compute()
        ours = partial(ds.panel.dynamic_gmm, predetermined=["x"])
        with tempfile.TemporaryDirectory() as folder:
            ds.to_dataframe().to_csv(table := Path(folder) / "panel.csv")
            timers = {"pydynpd": partial(_abond, table, ours()), "xpanel": partial(seconds, ours)}
            title = f"Difference GMM in memory, 20,000 x {n_periods + 1} (target: at least 20)"
            compare(title, timers, 3, warm_up=False)


def _abond(table: Path, ours: xp.Result) -> float:
    command = [os.environ.get("PYDYNPD_PYTHON", sys.executable), "-c", _ABOND, table]
    elapsed, *numbers = map(float, subprocess.check_output(command).split())
    np.testing.assert_allclose([*ours.params, *ours.std_errors], numbers, rtol=1e-6)
    return elapsed


if __name__ == "__main__":
    run(scale, subsets, pydynpd)
