"""De Vos and Everaert (2021), Tables 1 to 4: the coefficient of the lag."""

from collections.abc import Iterator
from functools import partial

from cells import Cell, rows

import xpanel as xp

REPLICATIONS = 2_000
FIGURES = ["median bias", "RMSE", "size"]
WITH_G = {"extra_averages": ["g"]}
AS_GIVEN = {"vcov": "cluster"}  # errors that take the averages as given


def fit(method: str, **options: object):
    return lambda ds: getattr(ds.panel, method)(**options)


def design(n_units: int, n_periods: int, **options: float):
    return partial(xp.simulate.de_vos_everaert, n_units, n_periods, **options)


def cells() -> Iterator[Cell]:
    family = {
        "CCEP": fit("ccep"),
        "CCEPbc": fit("ccepbc", **AS_GIVEN),
        "CCEPjk": fit("ccep", correction="jackknife"),
    }
    family["FLSbc"] = fit("ife", n_factors=2, effects="none", correction="moon-weidner")
    for size, printed in {
        (25, 30): "-0.109 0.118 - | 0.000 0.038 0.06 | 0.028 0.074 - | -0.029 0.054 -",
        (100, 20): "-0.176 0.185 - | 0.001 0.031 0.04 | 0.045 0.110 - | -0.076 0.084 -",
        (500, 10): "-0.397 0.421 - | 0.000 0.057 0.06 | 0.031 0.315 - | -0.280 0.270 -",
    }.items():
        yield Cell("1", f"{size[0]}, {size[1]}", design(*size), rows(family, FIGURES, printed))
    resampled = {"CCEPbc, bootstrap": fit("ccepbc", vcov=xp.Bootstrap(150))}
    yield Cell("1", "25, 10", design(25, 10), rows(resampled, FIGURES, "-0.004 0.151 0.06"))

    with_g = {
        "CCEP": fit("ccep"),
        "CCEPbc": fit("ccepbc", **AS_GIVEN),
        "CCEPbc(+g)": fit("ccepbc", **WITH_G, **AS_GIVEN),
    }
    for n_factors, strength, printed in (
        (1, 3, "-0.182 0.189 - | 0.000 0.014 0.04 | 0.000 0.014 0.03"),
        (2, 1, "-0.190 0.197 - | 0.000 0.014 0.04 | 0.000 0.016 0.03"),
        (2, 3, "-0.181 0.188 - | 0.006 0.020 0.08 | 0.001 0.014 0.04"),
    ):
        simulate = design(500, 20, n_factors=n_factors, factor_strength=strength)
        setting = f"500, 20, m = {n_factors}, RI = {strength}"
        yield Cell("2", setting, simulate, rows(with_g, FIGURES, printed))

    corrected = {name: with_g[name] for name in ("CCEPbc", "CCEPbc(+g)")}
    for size, printed in {
        (25, 50): "0.017 - 0.16 | 0.006 - 0.06",
        (100, 30): "0.012 - 0.14 | 0.002 - 0.05",
    }.items():
        simulate = design(*size, n_factors=2, factor_strength=3)
        yield Cell("3", f"{size[0]}, {size[1]}", simulate, rows(corrected, FIGURES, printed))

    lagged = {
        "CCEP p1(+g)": fit("ccep", average_lags=1, **WITH_G),
        "CCEPbc p0(+g)": fit("ccepbc", **WITH_G, **AS_GIVEN),
        "CCEPbc p1(+g)": fit("ccepbc", average_lags=1, **WITH_G, **AS_GIVEN),
    }
    for n_factors, n_periods, printed in (
        (1, 30, "-0.152 0.157 - | -0.001 0.009 0.04 | 0.000 0.009 0.03"),
        (2, 20, "-0.320 0.328 - | -0.018 0.028 0.24 | 0.000 0.021 0.03"),
    ):
        simulate = design(500, n_periods, n_factors=n_factors, factor_strength=3, x_persistence=0.6)
        setting = f"500, {n_periods}, m = {n_factors}"
        yield Cell("4", setting, simulate, rows(lagged, FIGURES, printed))
    simulate = design(100, 30, n_factors=2, factor_strength=3)
    yield Cell("3", "100, 30", simulate, rows(resampled, FIGURES, "0.012 - 0.14"))
