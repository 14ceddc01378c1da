"""Reads, time and memory of amg, defactored_iv, cointegration_test, CDw+ and the exponents:
`python benchmarks/toolkit.py [large pairs]`.
"""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import xarray as xr
from dask.callbacks import Callback
from harness import cpu_seconds, in_fresh_process, read_once, run, stored

import xpanel as xp

warnings.simplefilter("ignore", xp.PanelWarning)

CALLS: dict[str, Callable[[xr.Dataset], object]] = {
    "amg": lambda ds: ds.panel.amg("y ~ x"),
    "defactored_iv": lambda ds: ds.panel.defactored_iv(),
    "defactored_iv, mean group": lambda ds: ds.panel.defactored_iv(mean_group=True),
    "cointegration_test": lambda ds: ds.panel.cointegration_test("y ~ x"),
    "exponent": lambda ds: ds.panel.exponent("y"),
    "cdw+": lambda ds: ds.panel.cd_test("y", method="cdw+"),
    "fit.exponent": lambda ds: ds.panel.ccep().exponent(),
}


def call(store: Path, name: str, yardstick: float) -> None:
    graphs = []
    with Callback(start=lambda graph: graphs.append(None)):
        used = cpu_seconds(lambda: CALLS[name](xp.open_panel(store)))
    ratio = f"{used / yardstick:.1f} times a plain read of y and x"
    print(f"{name}: {len(graphs)} reads, {used:.1f} CPU s, {ratio}", end=", ", flush=True)


def measure(n_units: int, n_periods: int, names: list[str]) -> None:
    print(f"{n_units:,} units, {n_periods} periods", flush=True)
    with stored(xp.simulate.de_vos_everaert(n_units, n_periods).drop_vars("g")) as store:
        read_once(store)  # the first makes the plain copy
        yardstick = cpu_seconds(partial(read_once, store))
        for name in names:
            peak = in_fresh_process(call, store, name, yardstick)[1]
            print(f"peak {peak:.2f} GB (target: under 1)", flush=True)


def large() -> None:
    measure(1_000_000, 30, [name for name in CALLS if name != "fit.exponent"])


def pairs() -> None:
    """What is quadratic in N, at its limit."""
    measure(5_000, 50, ["cdw+", "fit.exponent"])


if __name__ == "__main__":
    run(large, pairs)
