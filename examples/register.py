"""A register from raw files to a cluster job: `python examples/register.py FOLDER [N]`.

The files are made up here. On a cluster, take the `[compute]` table of `cluster/queue.toml`.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

import xpanel as xp

JOB = """
store = "firms.zarr"
output = "results"

[compute]
on = "processes"
workers = 2

[[models]]
name = "uncorrected"
method = "ccep"
formula = "log(emp) ~ lag(log(emp)) + log(sales)"

[[models]]
name = "corrected"
method = "ccepbc"
formula = "log(emp) ~ lag(log(emp)) + log(sales)"
bootstrap = { draws = 199, seed = 1, groups = 1000 }
"""

folder = Path(sys.argv[1])
folder.mkdir(parents=True)
n_firms = int(sys.argv[2]) if len(sys.argv) > 2 else 200_000

# One unsorted file a year, with semicolons and decimal commas, and some firms absent.
truth = xp.simulate.de_vos_everaert(n_firms, 15, rho=0.5, missing=0.05).compute()
for year, rows in np.exp(truth[["y", "x"]]).to_dataframe().dropna().groupby("time"):
    rows = rows.sample(frac=1, random_state=year).reset_index()
    table = {"firm": rows["unit"].map("F{:08}".format), "year": 2005 + year}
    rows = rows.assign(**table, emp=rows["y"], sales=rows["x"])[["firm", "year", "emp", "sales"]]
    rows.to_csv(folder / f"firms_{2005 + year}.csv", sep=";", decimal=",", index=False)

print(
    xp.ingest(folder / "firms_*.csv", folder / "firms.zarr", unit="firm", time="year"), flush=True
)

(folder / "job.toml").write_text(JOB)
subprocess.run([sys.executable, "-m", "xpanel", "run", folder / "job.toml"], check=True)

fits = {file.stem: xp.load_result(file) for file in sorted(folder.glob("results/*.json"))}
print(f"\nBoth true coefficients are 0.5.\n{xp.compare(fits)}")
