"""What a register's options cost, on 4 million firms over 21 years.

`python benchmarks/registers.py [spanning sampling by many_clusters fe pyfixest job]`

`pyfixest` needs that package, which is not a dependency.
"""

import json
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from harness import against_one_read, compare, in_fresh_process, run, seconds, stored

import xpanel as xp
from xpanel.cli import main

N_UNITS = 4_000_000
DYNAMIC = "y ~ lag(y) + x"
SAMPLING = {"sample_weights": "weight", "cluster": "region"}


def register(*names: str, n_units: int = N_UNITS, **design: Any) -> xr.Dataset:
    design |= {"rho": 0.6, "n_industries": 100, "n_regions": 1_000, "reform": False}
    return xp.simulate.register(n_units, 21, **design)[["y", "x", *names]]


def fit(store: Path, method: str = "ccepbc", formula: str = DYNAMIC, **options: Any) -> None:
    with warnings.catch_warnings(action="ignore", category=xp.PanelWarning):
        getattr(xp.open_panel(store).panel, method)(formula, **{"vcov": "cluster"} | options)


def against_plain(title: str, store: Path, **options: Any) -> None:
    fits = {"with them": partial(fit, store, **options), "plain": partial(fit, store)}
    compare(title, {name: partial(seconds, work) for name, work in fits.items()}, 3)
    print(f"  peak memory: {in_fresh_process(fits['with them'])[1]:.2f} GB")


def spanning() -> None:
    options = {"average_units": "spanning", "averages_by": "industry"}
    for movers in (0.0, 0.1):
        with stored(register("industry", movers=movers)) as store:
            title = f"Spanning averages by 100 industries, {movers:.0%} movers"
            against_one_read(f"{title} (target: 4)", partial(fit, store, **options), store, 3)
            against_plain(f"{title} (target: 2)", store, **options)


def sampling() -> None:
    with stored(register("weight", "region")) as store:
        against_plain("Weights and 1,000 clusters (target: 1.7)", store, **SAMPLING)


def by() -> None:
    with stored(register("industry", movers=0)) as store:
        against_plain("A fit for each of 100 industries (target: 2)", store, by="industry")


def many_clusters() -> None:
    ds = register()
    with stored(ds.assign(pair=("unit", da.arange(N_UNITS, chunks=ds.y.chunks[0]) // 2))) as store:
        against_plain("2 million clusters (target: under 1 GB)", store, cluster="pair")


def fe() -> None:
    with stored(register("weight", "region")) as store:
        work = partial(fit, store, "fe", "y ~ x", **SAMPLING)
        against_one_read("Two-way fe with weights and clusters (target: 4)", work, store)


def pyfixest() -> None:
    import pyfixest

    ds = register("weight", "region", n_units=1_000_000).compute()
    frame = ds.to_dataframe().dropna().reset_index()
    warnings.simplefilter("ignore")
    ours, found = partial(ds.panel.fe, "y ~ x", **SAMPLING), []

    def theirs(rows: int | None = None) -> None:
        lean = {"copy_data": False, "store_data": False, "lean": True}
        options = {"vcov": {"CRV1": "region"}, "weights": "weight", **lean}
        found[:] = pyfixest.feols("y ~ x | unit + time", frame[:rows], **options).coef()

    theirs(3_000), ours()  # both compile or load their kernels
    timers = {f"pyfixest {pyfixest.__version__}": theirs, "xpanel": ours}
    title = "That fe in memory, 1 million firms (target: 20)"
    compare(title, {name: partial(seconds, work) for name, work in timers.items()}, 3, False)
    np.testing.assert_allclose(ours().params, found, rtol=1e-6)


def job() -> None:
    formulas = ["y ~ x", "y ~ x + lag(x)", DYNAMIC]
    models = [(method, formula) for method in ("fe", "ccep") for formula in formulas]

    def as_job(store: Path, models: list[tuple[str, str]]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            lines = [f"store = {json.dumps(str(store))}", 'output = "results"']
            for number, (method, formula) in enumerate(models):
                lines += ["[[models]]", f'name = "m{number}"', f'method = "{method}"']
                lines += [f'formula = "{formula}"']
            (file := Path(folder) / "job.toml").write_text("\n".join(lines))
            main(["run", str(file)], standalone_mode=False)

    with stored(register()) as store:
        jobs = {"six models": models, "the last alone": models[-1:]}
        timers = {name: partial(seconds, partial(as_job, store, own)) for name, own in jobs.items()}
        compare("Six models in one job (target: 2.5)", timers, 3)


if __name__ == "__main__":
    run(spanning, sampling, by, many_clusters, fe, pyfixest, job)
