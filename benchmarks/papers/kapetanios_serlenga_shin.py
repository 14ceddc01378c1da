"""Kapetanios, Serlenga and Shin, Tables 1 to 12."""

from collections.abc import Iterator
from functools import partial

from cells import Cell, rows

import xpanel as xp

REPLICATIONS = 1_000
ESTIMATORS = {
    "CCEP": lambda ds: ds.panel.ccep(),
    "FE": lambda ds: ds.panel.fe(),
    "PC, Bai": lambda ds: ds.panel.ife(),
    "PC, HNY": lambda ds: ds.panel.pc(standardize=False),
}
# By table and N, at T = 50: the bias and RMSE of each estimator.
ESTIMATES = {
    (1, 20): "-0.0001 0.0391 | 0.0047 0.1109 | 0.0016 0.0371 | 0.0004 0.0362",
    (1, 100): "0.0009 0.0148 | 0.0000 0.0486 | 0.0009 0.0145 | 0.0007 0.0146",
    (2, 50): "0.0001 0.0347 | -0.0017 0.0798 | 0.0002 0.0346 | 0.0002 0.0346",
    (3, 50): "0.0018 0.0574 | 0.0014 0.0674 | 0.0001 0.0211 | 0.0002 0.0209",
    (4, 30): "0.0015 0.0830 | 0.0056 0.0994 | -0.0041 0.0473 | -0.0031 0.0465",
    (5, 50): "0.0304 0.0381 | 0.6603 0.6620 | 0.0004 0.0208 | 0.0004 0.0208",
    (6, 100): "0.0150 0.0291 | 0.6629 0.6647 | -0.0013 0.0254 | 0.0001 0.0254",
    (7, 30): "0.4880 0.4954 | 0.6581 0.6604 | -0.0003 0.0276 | 0.0009 0.0282",
    (8, 50): "0.4880 0.4949 | 0.6608 0.6636 | -0.0008 0.0350 | 0.0012 0.0352",
}
# By table and experiment, at N = 100 and T = 50: the tests' rejection rates, then coverage.
TESTS = {
    (9, 1): "0.059 - | 0.069 - | - 0.939 | - 0.927",
    (9, 4): "1 - | 1 - | - 0 | - 0.926",
    (10, 2): "0.070 - | 0.076 - | - 0.938 | - 0.921",
    (11, 2): "0.054 - | 0.061 - | - 0.933 | - 0.921",
    (12, 1): "0.074 - | 0.076 - | - 0.941 | - 0.937",
    (12, 3): "1 - | 1 - | - 0 | - 0.858",
}


def inference(vcov: str) -> dict:
    return {
        "H with Bai": lambda ds: ds.panel.loadings_test(estimator="ife", vcov=vcov),
        "H with HNY": lambda ds: ds.panel.loadings_test(estimator="pc", vcov=vcov),
        "FE": lambda ds: ds.panel.fe(vcov=vcov),
        "PC, HNY": lambda ds: ds.panel.pc(standardize=False, vcov=vcov),
    }


def cells() -> Iterator[Cell]:
    simulate = xp.simulate.kapetanios_serlenga_shin
    for (table, n_units), printed in ESTIMATES.items():
        experiment, slope_sd = (table + 1) // 2, 0.0 if table % 2 else 0.2
        design = partial(simulate, n_units, experiment=experiment, slope_sd=slope_sd)
        yield Cell(
            str(table), f"N = {n_units}", design, rows(ESTIMATORS, ["bias", "RMSE"], printed)
        )
    for (table, experiment), printed in TESTS.items():
        second_case = {"slope_sd": 0.2, "persistence": 0.5} if table > 10 else {}
        design = partial(simulate, 100, experiment=experiment, **second_case)
        estimators = inference("nonparametric" if table % 2 else "cluster")
        setting = f"N = 100, experiment {experiment}"
        yield Cell(str(table), setting, design, rows(estimators, ["rejects", "coverage"], printed))
