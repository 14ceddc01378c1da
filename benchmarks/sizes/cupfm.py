"""`cupfm`, on the design of Bai and Kao."""

from functools import partial

import xarray as xr

import xpanel as xp
from benchmarks.sizes.study import Row


def fit(ds: xr.Dataset, **options: object) -> xp.Result:
    return ds.panel.cupfm(**{"n_factors": 1} | options)


def two_regressors(n_units: int, seed: int) -> xr.Dataset:
    """Two of the paper's panels added up, with the second regressor partly made of the first."""
    one, other = (xp.simulate.bai_kao(n_units, 20, seed=2 * seed + k) for k in (0, 1))
    variables = {"y": one.y - other.y / 2, "x": one.x, "z": other.x + one.x / 2}
    return xr.Dataset(variables, attrs={"formula": "y ~ x + z", "true_params": [2.5, -1.0]})


EXACT = '`correction="exact-bias", effects="twoway"`'
exact = partial(fit, correction="exact-bias", effects="twoway")

ROWS = [
    Row(
        "cupfm",
        "Bai and Kao, T = 40",
        xp.simulate.bai_kao,
        fit,
        (EXACT, exact),
        n_units=(40, 1_000, 20_000),
    ),
    Row(
        "cupfm",
        "The same with two regressors, two factors and `trend=True`, T = 20",
        two_regressors,
        partial(fit, n_factors=2, trend=True),
        (EXACT, partial(exact, n_factors=2, trend=True)),
    ),
]
