"""What a store's layout costs: `python benchmarks/stores.py [width adding workers scheduler]`."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from distributed import Client
from harness import LOOPBACK, Measure, compare, run, seconds, stored

import xpanel as xp

LOCAL = {**LOOPBACK, "set_as_default": False}


def fit_of(store: Path) -> Callable[[], xp.Result]:
    return partial(xp.open_panel(store).panel.ccepbc, "y ~ lag(y) + x", vcov="cluster")


def fit(store: Path) -> None:
    fit_of(store)()


def width() -> None:
    """`ingest` gives a table of any width the chunks that `save_panel` does."""
    ds = xp.simulate.de_vos_everaert(1_000_000)[["y", "x", "g"]]
    zeros = xr.zeros_like(ds.y, dtype="int8")
    with stored(ds.assign({f"v{n}": zeros for n in range(297)})) as wide, stored(ds) as narrow:
        stores = {"300 variables": wide, "3 variables": narrow}
        timers = {name: partial(seconds, partial(fit, store)) for name, store in stores.items()}
        compare("Opening and ccepbc, 1 million x 21", timers, 9)
        timers = {name: partial(seconds, fit_of(store)) for name, store in stores.items()}
        compare("ccepbc alone (target: at most 1.3)", timers, 9)


def with_regressors(n_units: int, count: int) -> xr.Dataset:
    ds = xp.simulate.de_vos_everaert(n_units, 40)[["y"]]
    draws = (xp.simulate.de_vos_everaert(n_units, 40, seed=n + 1).x for n in range(count))
    return ds.assign({f"x{n}": x for n, x in enumerate(draws)})


def adding() -> None:
    def add_one(store: Path) -> None:
        ds = xp.open_panel(store)
        xp.save_panel(ds.assign(twice=2 * ds.y), store, overwrite=True)

    with stored(with_regressors(200_000, 11)) as wide, stored(with_regressors(200_000, 0)) as slim:
        stores = {"12 variables": wide, "1 variable": slim}
        timers = {name: partial(seconds, partial(add_one, store)) for name, store in stores.items()}
        compare("Adding a variable to a store, 200,000 x 41", timers, 5)


def workers() -> None:
    with (
        stored(xp.simulate.de_vos_everaert(4_000_000)[["y", "x"]]) as store,
        Client(n_workers=2, threads_per_worker=1, **LOCAL) as client,
    ):

        def on_processes() -> None:
            with client.as_current():
                fit(store)

        timers = {
            "two processes of a plain Client": partial(seconds, on_processes),
            "threads": partial(seconds, partial(fit, store)),
        }
        compare("ccepbc, 4 million x 21 (target: at most 1.3)", timers, 7)


def scheduler() -> None:
    """The scheduler runs in this process. What it takes while idle does not grow with the work."""
    ds = xp.simulate.register(20_000_000, 21, rho=0.6, n_industries=0, reform=False)[["y", "x"]]
    with stored(ds) as store, Client(n_workers=2, threads_per_worker=1, **LOCAL) as client:

        def cpu_rates(work: Callable[[], object]) -> tuple[np.ndarray, float]:
            def used() -> np.ndarray:
                return np.array([time.process_time(), sum(client.run(time.process_time).values())])

            before, elapsed = used(), seconds(work)
            return (used() - before) / elapsed, elapsed

        with client.as_current(), warnings.catch_warnings(action="ignore"):
            fit(store)
            idle = cpu_rates(partial(time.sleep, 10))[0]
            rounds = [cpu_rates(partial(fit, store)) for _ in range(3)]
        size = sum(file.stat().st_size for file in store.rglob("*"))
    own, of_workers = np.transpose([(rates - idle) * elapsed for rates, elapsed in rounds])
    print(f"ccepbc, 20 million x 21 with entry and exit, from a store of {size / 1e9:.1f} GB")
    print(f"  CPU s: workers {Measure.of(of_workers)}, client and scheduler {Measure.of(own)}")
    print(f"  ratio: {Measure.of(of_workers / own)}; idle, they take {idle[0]:.0%} of a core")


if __name__ == "__main__":
    run(width, adding, workers, scheduler)
