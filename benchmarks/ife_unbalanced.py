"""`ife` on unbalanced panels: `python benchmarks/ife_unbalanced.py [passes choice]`."""

import time
import warnings
from collections import Counter
from functools import partial

import numpy as np
import xarray as xr
from harness import replicated, run

import xpanel as xp

REGISTER = partial(xp.simulate.register, n_industries=0, n_regions=0, reform=False)


def spells(n_units: int, seed: int, persistence: float = 0.0) -> xr.Dataset:
    """Experiment 3 of Kapetanios, Serlenga and Shin, each unit in 5 to 12 of 12 periods."""
    ds = xp.simulate.kapetanios_serlenga_shin(
        n_units, 12, experiment=3, persistence=persistence, seed=seed
    ).compute(scheduler="sync")
    rng = np.random.default_rng(seed)
    lengths = rng.integers(5, 13, (n_units, 1))
    since = np.arange(12) - rng.integers(13 - lengths)
    return ds.assign(y=ds.y.where((since >= 0) & (since < lengths)))


def measured(ds: xr.Dataset) -> tuple[int, float, xp.Result]:
    """How often the default fit reads each chunk, and its CPU seconds."""
    reads: Counter = Counter()

    def counted(values: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        reads[block_id] += 1
        return values

    lazy = ds[["y", "x"]].chunk(unit=100_000)
    lazy["y"] = lazy.y.dims, lazy.y.data.map_blocks(counted, meta=np.empty((0, 0)))
    started = time.process_time()
    with warnings.catch_warnings(action="ignore", category=xp.PanelWarning):
        fit = lazy.panel.ife("y ~ x")
    return max(reads.values()), time.process_time() - started, fit


def passes() -> None:
    for name, design in {"Spells of 5 to 12": spells, "Register": REGISTER}.items():
        counts = []
        for seed in range(5):
            count, seconds, fit = measured(design(1_000_000, seed=seed).compute())
            slope = f"{fit.params.item():.4f} ({fit.std_errors.item():.4f})"
            print(
                f"  {count} passes, {seconds:.0f} CPU s, {fit.statistics}, slope {slope}",
                flush=True,
            )
            counts.append(count)
        print(f"{name}, 1 million units: median {np.median(counts):g} passes (target: at most 10)")


def choice() -> None:
    def finds_both(loadings: str, ds: xr.Dataset) -> dict[str, bool]:
        return {"both": ds.panel.ife(loadings=loadings).statistics["n_factors"] == 2}

    for name, design, loadings in (
        ("Spells, N = 200", partial(spells, 200), "free"),
        ("Spells, N = 2,000", partial(spells, 2_000), "free"),
        ("Register, N = 20,000", partial(REGISTER, 20_000), "free"),
        ("Register, N = 20,000", partial(REGISTER, 20_000), "projected"),
        ("Spells, AR(1), N = 20,000", partial(spells, 20_000, persistence=0.5), "projected"),
    ):
        found = replicated(design, partial(finds_both, loadings), 40)["both"]
        print(f"{name}, {loadings} loadings: two factors in {found.sum()} of 40", flush=True)


if __name__ == "__main__":
    run(passes, choice)
