"""Bai and Kao (2006), Tables 1 to 4: the bias from one table, and the mean t from its twin."""

from collections.abc import Iterator
from functools import partial

from cells import Cell, rows

import xpanel as xp

REPLICATIONS = 1_000
ESTIMATORS = {
    "OLS": lambda ds: ds.panel.fe(effects="unit"),
    "Two-step": lambda ds: ds.panel.cupfm(n_factors=1, two_step=True, idiosyncratic="raw"),
    "Naive two-step": lambda ds: ds.panel.cupfm(n_factors=0, two_step=True),
    "CUP-FM": lambda ds: ds.panel.cupfm(n_factors=1, idiosyncratic="raw"),
    "Naive CUP-FM": lambda ds: ds.panel.cupfm(n_factors=0),
}


def cells() -> Iterator[Cell]:
    def cell(tables: str, setting: str, printed: str, *size: int, **options: float) -> Cell:
        design = partial(xp.simulate.bai_kao, *size, **options)
        return Cell(tables, setting, design, rows(ESTIMATORS, ["bias", "mean t"], printed))

    printed = "-0.028 - | -0.007 -0.355 | -0.015 -0.963 | 0.001 0.042 | -0.007 -0.407"
    yield cell("1, 3", "40, 40, factor variance 10", printed, 40, 40, factor_sd=10**0.5)
    printed = "-0.015 - | -0.003 -0.308 | -0.005 -0.568 | -0.001 -0.074 | -0.002 -0.261"
    yield cell("1, 3", "60, 60, loading variance 10", printed, 60, 60, loading_sd=10**0.5)
    for size, printed in {
        (20, 20): "-0.045 - | -0.019 -0.738 | -0.022 -1.032 | -0.001 -0.056 | -0.006 -0.286",
        (40, 60): "-0.015 - | -0.003 -0.486 | -0.005 -0.835 | -0.001 -0.173 | -0.002 -0.493",
        (120, 20): "-0.044 - | -0.018 -1.758 | -0.022 -2.450 | -0.002 -0.221 | -0.007 -0.760",
    }.items():
        yield cell("2, 4", f"{size[0]}, {size[1]}", printed, *size)
