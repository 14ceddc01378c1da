"""The GMM estimators."""

from functools import partial

import xpanel as xp
from benchmarks.sizes.study import Row

ROWS = [
    Row(
        "factor_gmm",
        "Juodis and Sarafidis, one factor, T = 4",
        partial(xp.simulate.juodis_sarafidis, feedback=0.3),
        lambda ds: ds.panel.factor_gmm(predetermined=["x"], proxies=["v1"]),
    ),
]
