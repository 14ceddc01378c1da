"""Speed and memory of fe, ife, pc, cupfm and the tests: `python benchmarks/pc.py [read memory long
in_memory]`.

`in_memory` needs pyfixest, which is not a dependency: `pip install pyfixest`.
"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
from harness import compare, in_fresh_process, read_once, run, seconds, stored

import xpanel as xp

SHAPE = (1_000_000, 30)
CALLS = {
    "fe": ("fe", {}),
    "fe, mean group": ("fe", {"mean_group": True}),
    "ife": ("ife", {}),
    "ife, Moon and Weidner": ("ife", {"correction": "moon-weidner"}),
    "pc": ("pc", {}),
    "pc, mean group": ("pc", {"mean_group": True}),
    "cupfm": ("cupfm", {}),
    "loadings_test": ("loadings_test", {}),
    "loadings_test with ife": ("loadings_test", {"estimator": "ife"}),
    "cd_test": ("cd_test", {}),
}


def call(store: Path, *names: str) -> None:
    for method, options in map(CALLS.get, names):
        getattr(xp.open_panel(store).panel, method)(**options)


def read() -> None:
    def against_one_read(store: Path, name: str) -> None:
        read_once(store)  # the first makes the plain copy
        work = {name: partial(call, store, name), "read and sum": partial(read_once, store)}
        timers = {label: partial(seconds, task) for label, task in work.items()}
        compare(f"{name}, 1 million x 30 (target: at most 10)", timers, 4, warm_up=name == "fe")

    panel = xp.simulate.kapetanios_serlenga_shin(*SHAPE)
    with stored(panel) as store:
        for name in [name for name in CALLS if name not in ("cupfm", "cd_test")]:
            against_one_read(store, name)
    with stored(panel[["y"]]) as store:  # all that the test reads
        against_one_read(store, "cd_test")
    with stored(xp.simulate.bai_kao(*SHAPE)) as store:
        against_one_read(store, "cupfm")


def memory() -> None:
    with stored(xp.simulate.kapetanios_serlenga_shin(*SHAPE)) as store:
        peak = in_fresh_process(call, store, *CALLS)[1]
    print(f"All of them in turn, 1 million x 30: {peak:.2f} GB (target: under 1.5)")


def long() -> None:
    with stored(xp.simulate.kapetanios_serlenga_shin(500, 10_000)) as store:
        for name in ("fe", "pc", "ife"):
            elapsed, peak = in_fresh_process(call, store, name)
            print(f"{name}, N=500, T=10,000: {elapsed:.1f} s, {peak:.2f} GB", flush=True)


def in_memory() -> None:
    import pyfixest

    ds = xp.simulate.kapetanios_serlenga_shin(*SHAPE).compute()
    frame = ds.drop_vars("unit").to_dataframe().reset_index()
    fits = {}

    def theirs() -> None:
        lean = {"copy_data": False, "store_data": False, "lean": True}
        with warnings.catch_warnings(action="ignore"):
            fit = pyfixest.feols("y ~ x | unit + time", frame, vcov={"CRV1": "unit"}, **lean)
        fits["pyfixest"] = [*fit.coef(), *fit.se()]

    pyfixest.feols("y ~ x | unit + time", frame[:3_000], vcov={"CRV1": "unit"})  # warms it up
    timers = {
        f"pyfixest {pyfixest.__version__}": partial(seconds, theirs),
        "xpanel": partial(seconds, ds.panel.fe),
    }
    compare("Two-way fe in memory, 1 million x 30 (target: above 1)", timers, 3, warm_up=False)
    fit = ds.panel.fe()  # pyfixest's errors have a small-sample factor, here 1 + 1e-6
    np.testing.assert_allclose([*fit.params, *fit.std_errors], fits["pyfixest"], rtol=1e-5)


if __name__ == "__main__":
    run(read, memory, long, in_memory)
