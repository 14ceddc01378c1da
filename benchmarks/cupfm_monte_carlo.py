"""Bias and size of `cupfm` under each option: `python benchmarks/cupfm_monte_carlo.py`."""

from functools import partial

import xarray as xr
from harness import run

import xpanel as xp

FLAT_TOP = {"kernel": "flat-top", "vcov": "cluster"}
OPTIONS = {
    "two-step": {"two_step": True},
    "default": {},
    "naive": {"n_factors": 0},
    "raw": {"idiosyncratic": "raw"},
    "mean-bias": {"correction": "mean-bias", "two_step": True},
    "flat-top": FLAT_TOP,
    "flat-top, twoway": FLAT_TOP | {"effects": "twoway"},
    "exact-bias, twoway": {"correction": "exact-bias", "effects": "twoway"},
}


def fit(options: dict, ds: xr.Dataset) -> xp.Result:
    return ds.panel.cupfm(**{"n_factors": 1} | options)


def options() -> None:
    estimators = {"OLS": lambda ds: ds.panel.fe(effects="unit")}
    estimators |= {name: partial(fit, chosen) for name, chosen in OPTIONS.items()}
    for shape in ((20, 20), (40, 40), (1_000, 40)):
        study = xp.simulate.monte_carlo(partial(xp.simulate.bai_kao, *shape), estimators)
        figures = study.isel(term=0, drop=True)[["bias", "bias_error", "rmse", "size", "n_warned"]]
        print(f"N, T = {shape}", figures.to_dataframe().round(4), sep="\n", flush=True)


if __name__ == "__main__":
    run(options)
