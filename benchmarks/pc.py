"""Speed and memory of fe, ife, pc, cupfm and their tests.

`python benchmarks/pc.py [read memory long]`
"""

import warnings
from functools import partial
from pathlib import Path

from harness import against_one_read, in_fresh_process, run, stored

import xpanel as xp

warnings.filterwarnings("ignore", "There are too many units", xp.PanelWarning)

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
    def timed(store: Path, name: str) -> None:
        against_one_read(f"{name}, 1 million x 30", partial(call, store, name), store, 3)

    panel = xp.simulate.kapetanios_serlenga_shin(*SHAPE)
    with stored(panel) as store:
        for name in [name for name in CALLS if name not in ("cupfm", "cd_test")]:
            timed(store, name)
    with stored(panel[["y"]]) as store:  # all that the test reads
        timed(store, "cd_test")
    with stored(xp.simulate.bai_kao(*SHAPE)) as store:
        timed(store, "cupfm")


def memory() -> None:
    with stored(xp.simulate.kapetanios_serlenga_shin(*SHAPE)) as store:
        peak = in_fresh_process(call, store, *CALLS)[1]
    print(f"All of them in turn, 1 million x 30: {peak:.2f} GB (target: under 1.5)")


def long() -> None:
    with stored(xp.simulate.kapetanios_serlenga_shin(500, 10_000)) as store:
        for name in ("fe", "pc", "ife"):
            elapsed, peak = in_fresh_process(call, store, name)
            print(f"{name}, N=500, T=10,000: {elapsed:.1f} s, {peak:.2f} GB", flush=True)


if __name__ == "__main__":
    run(read, memory, long)
