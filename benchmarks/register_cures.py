"""CCE on simulated registers of 20,000 firms, by default and with each cure.

`python benchmarks/register_cures.py [composition industries reform together no_cure at_random]`
prints the lines of the table in docs/registers.md. REPLICATIONS sets their number.
"""

import os
from functools import partial

import numpy as np
import xarray as xr
from harness import run

import xpanel as xp

REPLICATIONS = int(os.environ.get("REPLICATIONS", 500))
TIDY = {"entry": False, "exit": False, "n_industries": 0, "n_regions": 0, "reform": False}
TURNOVER = TIDY | {"entry": True, "exit": True}
SPANNING = {"average_units": "spanning"}
CONTROLS = {**SPANNING, "average_where": "control", "vcov": "generated"}


def fit(options: dict, ds: xr.Dataset) -> xp.Result:
    is_dynamic = "lag(y)" in ds.attrs["formula"]
    return (ds.panel.ccepbc if is_dynamic else ds.panel.ccep)(**options)


def lines(title: str, design: dict, cures: dict[str, dict], rhos=(0.0, 0.6)) -> None:
    fits = {name: partial(fit, options) for name, options in cures.items()}
    for rho in rhos:
        register = partial(xp.simulate.register, 20_000, rho=rho, weights=False, **design)
        study = xp.simulate.monte_carlo(register, fits, replications=REPLICATIONS)
        for name in fits:
            own = study.sel(estimator=name)
            for term in own.term.values:
                figures = own.sel(term=term)
                print(
                    f"| {title}, rho = {rho} | {name} | {term} "
                    f"| {figures['bias']:z.4f} ± {figures['bias_error']:.4f} "
                    f"| {figures['estimate'].std():.4f} "
                    f"| {100 * figures['size']:.1f} ± {100 * figures['size_error']:.1f} |"
                )
            if name in ("default", "by"):
                warning_rates(own, np.array(register().attrs["true_params"]))


def warning_rates(study: xr.Dataset, truth: np.ndarray) -> None:
    errors = (study["estimate"] - xr.DataArray(truth, dims="term")) / study["std_error"]
    is_off = (abs(errors) > 3).any("term")
    for start in ("Entry and exit", "The projection leaves"):
        warned = study["warnings"].str.contains(start)
        print(
            f"  {start!r}: in {int(warned.sum())} of {warned.size} samples, and in "
            f"{int((warned & is_off).sum())} of the {int(is_off.sum())} over three errors off",
            flush=True,
        )


def composition() -> None:
    cures = {"default": {}, "spanning": SPANNING, "chained": {"average_units": "chained"}}
    lines("Entry and exit", TURNOVER, cures)


def industries() -> None:
    alone = {"averages_by": "industry"}
    lines("Industry shocks", TIDY | {"n_industries": 10, "movers": 0}, {"default": {}, "by": alone})
    cures = {"by": alone, "by and spanning": alone | SPANNING}
    lines("Industry shocks and movers", TIDY | {"n_industries": 10}, cures)


def reform() -> None:
    lines("A reform", TURNOVER | {"reform": True}, {"default": {}, "controls": CONTROLS})


def together() -> None:
    cure = {**CONTROLS, "averages_by": "industry", "cluster": "region"}
    lines("All of them, and regional shocks", {}, {"all cures": cure})


def no_cure() -> None:
    design = TURNOVER | {"exit_after_bad_error": 0.5}
    lines("Exit after a bad error", design, {"spanning": SPANNING})


def at_random() -> None:
    lines("A tenth missing at random", TIDY | {"missing": 0.1}, {"default": {}}, rhos=[0.0])


if __name__ == "__main__":
    run(composition, industries, reform, together, no_cure, at_random)
