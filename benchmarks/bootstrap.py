"""Speed and memory of the bootstrap: `python benchmarks/bootstrap.py [exact released ...]`.

All are `ccepbc` at T=20 with 999 draws. `released` takes version 0.1 from this git history, and
needs formulaic for it.
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from distributed import Client
from harness import LOOPBACK, compare, in_fresh_process, run, seconds, stored
from scipy.optimize import brentq

import xpanel as xp

DRAWS = 999
RELEASED = "0e9ebf7"
_TIMED = """
import time, xpanel as xp
ds = xp.simulate.de_vos_everaert(10_000, missing=0.1)[["y", "x"]].compute().chunk()
ds.panel.ccepbc(vcov=xp.Bootstrap(16))
started = time.perf_counter()
fit = ds.panel.ccepbc(vcov=xp.Bootstrap(999))
print(time.perf_counter() - started, *fit.std_errors)
"""


def simulated(n_units: int, missing: float = 0.0) -> xr.Dataset:
    return xp.simulate.de_vos_everaert(n_units, missing=missing)[["y", "x"]]


def fit_store(store: Path, vcov: str | xp.Bootstrap) -> None:
    xp.open_panel(store).panel.ccepbc(vcov=vcov)


def plain_ccepbc(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The estimate alone on a balanced panel, as one would write it in NumPy."""
    series = [y[:, 1:], y[:, :-1], x[:, 1:]]
    n_periods = series[0].shape[1]
    basis = np.linalg.qr(np.column_stack([np.ones(n_periods), *(s.mean(0) for s in series)]))[0]
    hat = basis @ basis.T
    projected = [s @ (np.eye(n_periods) - hat) for s in series]
    products = np.array([[np.vdot(a, b) for a in projected] for b in projected])
    inverse = np.linalg.inv(products[1:, 1:])
    ccep = inverse @ products[1:, 0]
    ssr = products[0, 0] - ccep @ products[1:, 0]
    h = [np.trace(hat, -lag) / (n_periods - 4) for lag in range(n_periods - 1, 0, -1)]
    shift = brentq(
        lambda d: d - np.polyval(h, ccep[0] + d) * (inverse[0, 0] * ssr + d**2), 0, 0.9 - ccep[0]
    )
    return ccep + inverse[:, 0] * shift / inverse[0, 0]


def exact() -> None:
    ds = simulated(100_000).compute()
    y, x = ds.y.to_numpy(), ds.x.to_numpy()
    np.testing.assert_allclose(plain_ccepbc(y, x), ds.panel.ccepbc().params)

    def loop() -> None:
        rng = np.random.default_rng(0)
        for _ in range(DRAWS):
            picks = rng.integers(len(y), size=len(y))
            plain_ccepbc(y[picks], x[picks])

    with stored(ds) as store:
        ours = partial(fit_store, store, xp.Bootstrap(DRAWS, groups=None))
        timers = {"loop of refits": partial(seconds, loop), "xpanel": partial(seconds, ours)}
        compare("Exact draws, N=100,000 (target: at least 25)", timers, repeats=3, warm_up=False)
        print(f"  peak memory: {in_fresh_process(ours)[1]:.2f} GB")


def released() -> None:
    root, errors = Path(__file__).parents[1], []

    def timed(folder: Path | str) -> float:
        output = subprocess.check_output([sys.executable, "-W", "ignore", "-c", _TIMED], cwd=folder)
        elapsed, *own = map(float, output.split())
        errors.append(own)
        np.testing.assert_allclose(own, errors[0], rtol=1e-8)
        return elapsed

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASED, "xpanel"], cwd=root)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        timers = {"version 0.1": partial(timed, folder), "now": partial(timed, root)}
        title = "Exact draws, N=10,000, a tenth of y missing (target: at least 10)"
        compare(title, timers, repeats=3, warm_up=False)


def grouped() -> None:
    for missing in (0.0, 0.1):
        with stored(simulated(4_000_000, missing)) as store:
            fits = {vcov: partial(fit_store, store, vcov) for vcov in ("bootstrap", "cluster")}
            compare(
                f"Grouped draws, N=4 million, {missing:.0%} of y missing (target: at most 2)",
                {vcov: partial(seconds, fit) for vcov, fit in fits.items()},
                repeats=3,
            )
            print(f"  peak memory: {in_fresh_process(fits['bootstrap'])[1]:.2f} GB")


def workers() -> None:
    local = {"threads_per_worker": 1, **LOOPBACK}

    def on(client: Client, store: Path) -> float:
        with client.as_current():
            return seconds(partial(fit_store, store, xp.Bootstrap(DRAWS, groups=None)))

    with Client(n_workers=1, **local) as one, Client(n_workers=2, **local) as two:
        for n_units, missing in ((100_000, 0.0), (10_000, 0.1)):
            with stored(simulated(n_units, missing)) as store:
                compare(
                    f"Exact draws, N={n_units:,}, {missing:.0%} missing (target: at least 1.6)",
                    {"one worker": partial(on, one, store), "two": partial(on, two, store)},
                    repeats=3,
                )


if __name__ == "__main__":
    run(exact, released, grouped, workers)
