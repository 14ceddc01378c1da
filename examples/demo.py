"""CCEP on a real panel, then CCEP's bias and its correction on a million simulated units.

`python examples/demo.py [N]`
"""

import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import xpanel as xp

print("Public capital and output in the US states (data: Munnell 1990)\n")
states = xp.datasets.munnell()
print(states.panel.ccep("log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"))

n_units = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
print(f"\nSimulating {n_units:,} units into a zarr store (design: De Vos and Everaert 2021)\n")
with tempfile.TemporaryDirectory() as folder:
    store = Path(folder) / "panel.zarr"
    xp.save_panel(xp.simulate.de_vos_everaert(n_units, 10, seed=1), store)
    ds = xp.open_panel(store)

    started = time.perf_counter()
    fits = {"CCEP": ds.panel.ccep("y ~ lag(y) + x"), "CCEPbc": ds.panel.ccepbc("y ~ lag(y) + x")}
    elapsed = time.perf_counter() - started

table = pd.DataFrame({"truth": ds.attrs["true_params"]}, index=["lag(y)", "x"])
for name, fit in fits.items():
    table[name] = fit.params
    table[f"{name} bias"] = fit.params - table["truth"]
    table[f"{name} s.e."] = fit.std_errors
print(table.to_string(float_format="{:.4f}".format))
print(f"\nBoth fits took {elapsed:.1f} s, reading the store chunk by chunk.")
