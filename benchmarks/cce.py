"""Speed and memory of CCE: `python benchmarks/cce.py [plm read scale long wide start]`.

`plm` needs R with the plm package. `scale` needs 8 GB of disk under TMPDIR.
"""

import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from harness import against_one_read, compare, in_fresh_process, run, seconds, stored

import xpanel as xp

_PCCE = """
suppressMessages(library(plm))
d <- pdata.frame(read.csv(commandArgs(TRUE)[1]), index = c("unit", "time"))
elapsed <- system.time(fit <- pcce(y ~ x1 + x2, data = d, model = "p"))[["elapsed"]]
cat(sprintf("%.12g", c(elapsed, coef(fit), sqrt(diag(vcov(fit))))))
"""


def plm() -> None:
    ds = xp.simulate.zhou_zhang(4_000, 30, pattern="balanced").compute()

    def ours() -> xp.Result:
        return ds.panel.ccep(vcov="nonparametric")  # the errors that pcce computes

    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "panel.csv"
        ds.to_dataframe().to_csv(table)

        def theirs() -> float:
            command = ["Rscript", "-e", _PCCE.strip().replace("\n", "; "), table]
            elapsed, *numbers = map(float, subprocess.check_output(command).split())
            fit = ours()
            np.testing.assert_allclose([*fit.params, *fit.std_errors], numbers, atol=1e-6)
            return elapsed

        timers = {"plm::pcce": theirs, "xpanel": lambda: seconds(ours)}
        compare("CCEP in memory, N=4,000, T=30 (target: at least 600)", timers, 5)


def fit_store(store: Path, vcov: str = "cluster") -> None:
    with warnings.catch_warnings(action="ignore", category=xp.PanelWarning):
        xp.open_panel(store).panel.ccepbc("y ~ lag(y) + x", vcov=vcov)


def read() -> None:
    panels = {
        "balanced (target: 2.2)": xp.simulate.de_vos_everaert(4_000_000),
        "a tenth of y missing (target: 3)": xp.simulate.de_vos_everaert(4_000_000, missing=0.1),
        "spells (target: 3)": xp.simulate.register(4_000_000, 21, rho=0.6, n_industries=0),
    }
    for name, ds in panels.items():
        with stored(ds[["y", "x"]]) as store:
            against_one_read(f"ccepbc, 4 million x 21, {name}", partial(fit_store, store), store)
            fits = {vcov: partial(fit_store, store, vcov) for vcov in ("generated", "cluster")}
            timers = {vcov: partial(seconds, fit) for vcov, fit in fits.items()}
            compare("Its default errors (target: 1.5)", timers, 3)


def scale() -> None:
    peaks: dict[Path, float] = {}

    def timed(store: Path) -> float:
        elapsed, peak = in_fresh_process(fit_store, store)
        peaks[store] = max(peak, peaks.get(store, 0))
        return elapsed

    with (
        stored(xp.simulate.de_vos_everaert(20_000_000)[["y", "x"]]) as large,
        stored(xp.simulate.de_vos_everaert(2_000_000)[["y", "x"]]) as small,
    ):
        timers = {"20 million": lambda: timed(large), "2 million": lambda: timed(small)}
        compare("ccepbc, ten times the units (target: at most 12)", timers, repeats=3)
    print(f"  peak memory: {peaks[large]:.2f} GB and {peaks[small]:.2f} GB (target: under 1.5)")


def long() -> None:
    for missing in (0.0, 0.1):
        with stored(xp.simulate.de_vos_everaert(1_000, 2_000, missing=missing)) as store:
            elapsed, peak = in_fresh_process(fit_store, store)
        print(f"ccepbc, N=1,000, T=2,000, {missing:.0%} missing: {elapsed:.2f} s, {peak:.2f} GB")


def fit_all(store: Path) -> None:
    ds = xp.open_panel(store)
    ds.panel.ccepbc("y ~ lag(y) + " + " + ".join(name for name in ds if name != "y"))


def wide() -> None:
    further = {
        f"x{seed}": xp.simulate.de_vos_everaert(2_000_000, seed=seed).x for seed in range(11)
    }
    with stored(xp.simulate.de_vos_everaert(2_000_000)[["y"]].assign(further)) as store:
        elapsed, peak = in_fresh_process(fit_all, store)
    print(f"ccepbc, 2 million x 21, 12 variables: {elapsed:.1f} s, {peak:.2f} GB")


def start() -> None:
    def command(*words: str) -> float:
        return seconds(partial(subprocess.check_output, [sys.executable, *words]))

    xarray = partial(command, "-c", "import xarray")
    for words in (("-c", "import xpanel"), ("-m", "xpanel", "--help")):
        timers = {"xpanel": partial(command, *words), "import xarray": xarray}
        compare(f"python {' '.join(words)} (target: 1.5)", timers, 7)


if __name__ == "__main__":
    run(plm, read, scale, long, wide, start)
