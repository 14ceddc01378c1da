"""CCE on a register of a million firms: the default and the cure, beside the truth.

`python examples/demo.py [N]`
"""

import sys
import tempfile
import textwrap
import time
import warnings
from pathlib import Path

import pandas as pd

import xpanel as xp

CURES = {
    "average_units": "spanning",
    "averages_by": "industry",
    "average_where": "control",
    "cluster": "region",
    "vcov": "generated",
}

n_firms = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
print(f"Simulating {n_firms:,} firms into a zarr store. They enter and leave, their industries")
print("have shocks of their own, and a reform reaches some regions.\n")
with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", xp.PanelWarning)
    store = Path(folder) / "firms.zarr"
    xp.save_panel(xp.simulate.register(n_firms, weights=False, seed=1), store)
    ds = xp.open_panel(store)

    started = time.perf_counter()
    default = ds.panel.ccep("y ~ x + policy")
    print('ds.panel.ccep("y ~ x + policy") warns:')
    for warning in caught:
        print(textwrap.fill(str(warning.message), 88, initial_indent="- ", subsequent_indent="  "))
    cured = ds.panel.ccep("y ~ x + policy", **CURES)
    elapsed = time.perf_counter() - started

print("\nThe cure adds these options:", *(f'{k}="{v}"' for k, v in CURES.items()), "", sep="\n  ")
table = pd.DataFrame({"truth": ds.attrs["true_params"]}, index=["x", "policy"])
for name, fit in {"default": default, "cured": cured}.items():
    table[name], table[f"{name} s.e."] = fit.params, fit.std_errors
print(table.to_string(float_format="{:.4f}".format))
print(f"\nBoth fits took {elapsed:.1f} s, reading the store chunk by chunk.")
print("docs/tutorial.md goes through this step by step.")
