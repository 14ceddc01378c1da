"""Small seeded panels, and helpers to compare fits and to count reads."""

import warnings
from collections import Counter

import dask.array as da
import numpy as np
import xarray as xr

import xpanel as xp

DYNAMIC = "y ~ lag(y) + x + z"
STATIC = "y ~ x + z"


def make_panel(n_units=40, n_periods=24, missing=0.0, seed=0):
    """y depends on its lag, x and z; g shares their two factors; oil varies only over time."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(2, n_periods))

    def variable():
        loadings = rng.normal(1, 1, (n_units, 2))
        return loadings @ factors + rng.normal(size=(n_units, n_periods)) + loadings[:, :1]

    x, z, g, y = variable(), variable(), variable(), variable()
    y += x - 0.5 * z
    for period in range(1, n_periods):
        y[:, period] += 0.4 * y[:, period - 1]
    arrays = {"y": y, "x": x, "z": z, "g": g}
    for name in ("y", "x", "g"):
        arrays[name][n_units // 4 :][rng.random(y[n_units // 4 :].shape) < missing] = np.nan
    ds = xr.Dataset(
        {name: (("unit", "time"), values) for name, values in arrays.items()},
        {"unit": [f"u{i:03}" for i in range(n_units)], "time": 2000 + np.arange(n_periods)},
    )
    return ds.assign(oil=("time", rng.normal(size=n_periods)))


def with_spells(ds, shortest, seed=0):
    """Each unit keeps y in one run of periods, of any length from `shortest` up."""
    rng, (n_units, n_periods) = np.random.default_rng(seed), ds.y.shape
    lengths = rng.integers(shortest, n_periods + 1, (n_units, 1))
    since = np.arange(n_periods) - rng.integers(n_periods - lengths + 1)
    return ds.assign(y=ds.y.where((since >= 0) & (since < lengths)))


def quietly():
    return warnings.catch_warnings(action="ignore", category=xp.PanelWarning)


def assert_same_fit(fit, other, rtol=1e-9):
    np.testing.assert_allclose(fit.params, other.params, rtol=rtol, equal_nan=False)
    np.testing.assert_allclose(fit.std_errors, other.std_errors, rtol=rtol, equal_nan=False)
    assert (fit.nobs, fit.n_units) == (other.nobs, other.n_units)


def counting_reads(ds, chunk_units=10):
    """A lazy copy of the panel, and a Counter of how often each of its chunks is computed."""
    reads = Counter()

    def lazy(name, values):
        def read(block_id=None):
            reads[name, block_id[0]] += 1
            return values[block_id[0] * chunk_units :][:chunk_units]

        chunks = da.core.normalize_chunks((chunk_units, -1), values.shape)
        return da.map_blocks(read, chunks=chunks, meta=np.empty((0, 0)))

    by_unit = {name: v for name, v in ds.data_vars.items() if v.dims == ("unit", "time")}
    return ds.assign({name: (v.dims, lazy(name, v.values)) for name, v in by_unit.items()}), reads
