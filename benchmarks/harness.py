"""What the benchmarks share: timing, peak memory, scratch stores, and replications."""

import multiprocessing
import os
import platform
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from zarr.codecs import BloscCodec, Crc32cCodec

import xpanel as xp

warnings.filterwarnings("ignore", "Of the .* units", xp.PanelWarning)  # the few that are too short

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}  # for a Client


class Measure(NamedTuple):
    mean: float
    std_error: float

    @classmethod
    def of(cls, values: Any) -> "Measure":
        return cls(float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values))))

    def __str__(self) -> str:
        return f"{self.mean:.3g} ± {self.std_error:.2g}"


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def cpu_seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def compare(
    title: str, timers: dict[str, Callable[[], float]], repeats: int, warm_up: bool = True
) -> None:
    """Run two timers in turn, so that drift hits both, and print the first over the second."""
    rounds = np.array([[timer() for timer in timers.values()] for _ in range(repeats + warm_up)])
    first, second = rounds[warm_up:].T
    names = list(timers)
    print(
        f"{title}\n  {names[0]}: {Measure.of(first)} s\n  {names[1]}: {Measure.of(second)} s\n"
        f"  ratio: {Measure.of(first / second)}  ({repeats} rounds)",
        flush=True,
    )


def in_fresh_process(work: Callable[..., object], *args: Any) -> tuple[float, float]:
    """The seconds that `work(*args)` takes in a new process, and that process's peak GB."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, work, *args).result()


def _measured(work: Callable[..., object], *args: Any) -> tuple[float, float]:
    import dask.array  # noqa: F401  (importing is not the work)

    return seconds(lambda: work(*args)), _peak_bytes() / 1e9


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux getrusage carries over the parent's peak
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


@contextmanager
def stored(ds: xr.Dataset) -> Iterator[Path]:
    """The panel in a store under TMPDIR."""
    with tempfile.TemporaryDirectory() as folder:
        xp.save_panel(ds, Path(folder) / "panel.zarr")
        os.sync()  # write-back would compete with what is timed
        yield Path(folder) / "panel.zarr"


def _write_plainly(store: Path) -> None:
    """Plain xarray is slow on the small parts of xpanel's files, which would flatter a fit."""
    ds = xp.open_panel(store)
    ds = xr.Dataset({name: ds.variables[name] for name in ds.data_vars})
    codecs = [BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()]
    encoding = {name: {"compressors": codecs} for name in ds}
    ds.to_zarr(store.with_suffix(".plain"), consolidated=False, encoding=encoding)


def read_once(store: Path) -> None:
    """The yardstick: plain xarray and Dask read and sum the same data in a plain store."""
    if not store.with_suffix(".plain").exists():  # so do not time the first call
        _write_plainly(store)
    ds = xr.open_zarr(store.with_suffix(".plain"), consolidated=False)
    dask.compute([array.data.sum() for array in ds.data_vars.values()])


def against_one_read(title: str, work: Callable[[], object], store: Path, repeats: int = 5) -> None:
    reading = partial(read_once, store)
    compare(title, {"fit": partial(seconds, work), "one read": partial(seconds, reading)}, repeats)


def replicated(
    design: Callable[..., xr.Dataset], figures: Callable[[xr.Dataset], dict], replications: int
) -> dict[str, np.ndarray]:
    """Each figure in each sample, for figures that share their fits. Shares come as booleans."""

    def figure(name: str, ds: xr.Dataset) -> float:
        if "figures" not in ds.attrs:
            ds.attrs["figures"] = figures(ds)
        return ds.attrs["figures"].get(name, np.nan)

    with warnings.catch_warnings(action="ignore", category=xp.PanelWarning):
        example = figures(design(seed=0).compute())
    estimators = {name: partial(figure, name) for name in example}
    values = xp.simulate.monte_carlo(design, estimators, replications=replications)["value"]
    return {
        name: values.sel(estimator=name).dropna("replication").values.astype(type(value))
        for name, value in example.items()
    }


def run(*benchmarks: Callable[[], None]) -> None:
    """Run the benchmarks that the command line names, or all."""
    by_name = {benchmark.__name__: benchmark for benchmark in benchmarks}
    print(f"xpanel {xp.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores")
    for name in sys.argv[1:] or by_name:
        by_name[name]()
