"""Speed and memory of the CCE estimators: `python benchmarks/cce.py [plm read scale long wide]`.

`plm` needs R with the plm package. `scale` needs 8 GB of disk under TMPDIR.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from harness import compare, in_fresh_process, read_once, run, seconds, stored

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
        compare("CCEP in memory, N=4,000, T=30 (target: at least 100)", timers, 3, warm_up=False)


def fit_store(store: Path) -> None:
    xp.open_panel(store).panel.ccepbc("y ~ lag(y) + x")


def read() -> None:
    for missing, target in ((0.0, 4), (0.1, 10)):
        with stored(xp.simulate.de_vos_everaert(4_000_000, missing=missing)[["y", "x"]]) as store:
            compare(
                f"ccepbc, 4 million x 21, {missing:.0%} of y missing (target: at most {target})",
                {
                    "fit": lambda: seconds(lambda: fit_store(store)),
                    "read and sum": lambda: seconds(lambda: read_once(store)),
                },
                repeats=7,
            )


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
        compare("ccepbc, ten times the units (target: at most 12)", timers, repeats=5)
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


if __name__ == "__main__":
    run(plm, read, scale, long, wide)
