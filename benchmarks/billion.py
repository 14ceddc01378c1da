"""One fit at full size: `python benchmarks/billion.py [N]`.

The firms enter and leave, and are simulated anew in each pass, so nothing is stored. The scheduler
runs in this process, and there is a worker process for each core.
"""

import sys
import threading
import time
import warnings

import numpy as np
import psutil
from distributed import Client
from harness import LOOPBACK

import xpanel as xp

N_PERIODS = 10


def watch(processes: list[psutil.Process], sizes: list[list[int]], done: threading.Event) -> None:
    while not done.wait(1):
        sizes.append([process.memory_info().rss for process in processes])


def cpu_seconds(processes: list[psutil.Process]) -> np.ndarray:
    return np.array([sum(process.cpu_times()[:2]) for process in processes])


def main(n_units: int) -> None:
    plain = {"n_industries": 0, "n_regions": 0, "reform": False, "weights": False}
    ds = xp.simulate.register(n_units, N_PERIODS, **plain)
    with Client(threads_per_worker=1, **LOOPBACK) as client:
        workers = client.run(lambda: psutil.Process().pid).values()
        processes = [psutil.Process(), *map(psutil.Process, workers)]
        sizes, done = [], threading.Event()
        threading.Thread(target=watch, args=(processes, sizes, done), daemon=True).start()
        started, before = time.perf_counter(), cpu_seconds(processes)
        with warnings.catch_warnings(action="ignore", category=xp.PanelWarning):
            fit = ds.panel.ccep("y ~ x", average_units="spanning")
        elapsed, cpu = time.perf_counter() - started, cpu_seconds(processes) - before
        done.set()

    print(f"{n_units:,} units x {N_PERIODS}: {fit.n_units:,} fitted, with {fit.nobs:,} rows")
    print(fit.tidy().to_string(float_format="{:.6f}".format), "\ntruth:", ds.attrs["true_params"])
    print(f"{elapsed:.0f} s on {len(workers)} workers, which took {cpu[1:].sum():.0f} CPU s")
    print(f"Client and scheduler: {cpu[0]:.0f} CPU s, {cpu[0] / cpu.sum():.1%} of all")
    for quarter, own in enumerate(np.array_split(np.array(sizes) / 1e9, 4), start=1):
        scheduler, worker = own[:, 0].max(), own[:, 1:].max()
        print(f"Peak in quarter {quarter}: scheduler {scheduler:.2f} GB, a worker {worker:.2f} GB")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000_000)
