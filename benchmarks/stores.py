"""What a store's layout costs: `python benchmarks/stores.py [width adding workers]`."""

from functools import partial
from pathlib import Path

import xarray as xr
from distributed import Client
from harness import compare, run, seconds, stored

import xpanel as xp


def fit(store: Path, formula: str = "y ~ lag(y) + x") -> None:
    xp.open_panel(store).panel.ccepbc(formula, vcov="cluster")


def width() -> None:
    """`ingest` gives a table of any width the chunks that `save_panel` does."""
    ds = xp.simulate.de_vos_everaert(1_000_000)[["y", "x", "g"]]
    zeros = xr.zeros_like(ds.y, dtype="int8")
    with stored(ds.assign({f"v{n}": zeros for n in range(297)})) as wide, stored(ds) as narrow:
        stores = {"300 variables": wide, "3 variables": narrow}
        timers = {name: partial(seconds, partial(fit, store)) for name, store in stores.items()}
        compare("Opening and ccepbc, 1 million x 21 (target: at most 1.3)", timers, 9)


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
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with (
        stored(xp.simulate.de_vos_everaert(4_000_000)[["y", "x"]]) as store,
        Client(n_workers=2, threads_per_worker=1, **options) as client,
    ):

        def on_processes() -> None:
            with client.as_current():
                fit(store)

        timers = {
            "two processes of a plain Client": partial(seconds, on_processes),
            "threads": partial(seconds, partial(fit, store)),
        }
        compare("ccepbc, 4 million x 21 (target: at most 1.3)", timers, 7)


if __name__ == "__main__":
    run(width, adding, workers)
