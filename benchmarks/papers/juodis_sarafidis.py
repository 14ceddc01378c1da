"""Juodis and Sarafidis (2022), Tables A1 to A3: the coefficient of the lag."""

from collections.abc import Iterator
from functools import partial

from cells import Cell, rows

import xpanel as xp

REPLICATIONS = 2_000
CANDIDATES = {"proxies": ["v1", "v2"], "weights": ["1", "first(y)"]}


def fit(ds, **options) -> xp.Result:
    return ds.panel.factor_gmm(predetermined=["x"], first_step="identity", **options)


def estimators(n_factors: int) -> dict:
    return {
        "F1": partial(fit, proxies=["v1"]),
        "F2": partial(fit, proxies=["v1", "v2"]),
        "Fr": partial(fit, select="regularize", n_factors=n_factors, **CANDIDATES),
        "Fbic": partial(fit, select="bic", n_factors=2, **CANDIDATES),
    }


def choices(n_factors: int) -> dict:
    fits = estimators(n_factors) | {"ER": partial(fit, select="regularize", **CANDIDATES)}
    return {
        "J of F1": lambda ds: fits["F1"](ds).tests["J"],
        "J of Fr": lambda ds: fits["Fr"](ds).tests["J"],
        "BIC finds L": lambda ds: fits["Fbic"](ds).statistics["n_factors"] == n_factors,
        "ER finds L": lambda ds: fits["ER"](ds).statistics["n_factors"] == n_factors,
    }


# By N, T, alpha, delta and L.
ESTIMATES = {
    (200, 4, 0.4, 0.0, 1): "0.00 0.02 0.06 | 0.00 0.05 0.02 | 0.00 0.02 0.06 | 0.00 0.04 0.07",
    (200, 8, 0.4, 0.3, 1): "-0.01 0.03 0.18 | -0.01 0.03 0.09 | -0.01 0.03 0.15 | -0.01 0.04 0.18",
    (200, 4, 0.8, 0.3, 2): "-0.03 0.17 0.64 | 0.00 0.05 0.05 | 0.00 0.05 0.06 | -0.01 0.15 0.11",
    (800, 4, 0.4, 0.3, 2): "-0.05 0.25 0.80 | 0.00 0.03 0.06 | 0.00 0.03 0.05 | -0.01 0.13 0.08",
}
CHOICES = {
    (800, 4, 0.8, 0.3, 1): "0.05 - | 0.06 - | - 1 | - 0.99",
    (200, 4, 0.4, 0.3, 2): "0.96 - | 0.05 - | - 0.84 | - 0.76",
}


def cells() -> Iterator[Cell]:
    for setting, printed in (ESTIMATES | CHOICES).items():
        n_units, n_periods, rho, feedback, n_factors = setting
        options = {"rho": rho, "feedback": feedback, "n_factors": n_factors}
        design = partial(xp.simulate.juodis_sarafidis, n_units, n_periods, **options)
        if setting in ESTIMATES:
            table, found = (
                f"A{n_factors}",
                rows(estimators(n_factors), ["bias", "RMSE", "size"], printed),
            )
        else:
            table, found = "A3", rows(choices(n_factors), ["rejects", "share"], printed)
        yield Cell(table, ", ".join(map(str, setting)), design, found)
