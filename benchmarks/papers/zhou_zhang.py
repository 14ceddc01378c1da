"""Zhou and Zhang (2016), Table 1: the first coefficient."""

from collections.abc import Iterator
from functools import partial

from cells import Cell, rows

import xpanel as xp

REPLICATIONS = 1_000


def cells() -> Iterator[Cell]:
    for n_units, pattern, printed in (
        (50, "consecutive", "0.0194 0.1411"),
        (400, "consecutive", "0.0027 0.0526"),
        (100, "scattered", "0.0093 0.0951"),
        (400, "scattered", "0.0008 0.0486"),
    ):
        design = partial(xp.simulate.zhou_zhang, n_units, pattern=pattern)
        estimators = {"CCE-UB": lambda ds: ds.panel.ccep()}
        yield Cell(
            "1", f"{n_units}, {pattern}", design, rows(estimators, ["bias", "RMSE"], printed)
        )
