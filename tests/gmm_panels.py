"""Short seeded panels for the GMM tests, and the fits that several of them make."""

from functools import cache

import numpy as np

import xpanel as xp

MODEL = "y ~ lag(y) + x + z"
WEIGHTED = {"proxies": ["v1", "v2"], "weights": ["1", "first(y)"]}


def short_panel(n_units=400, n_periods=4, missing=0.0, seed=0, n_factors=1):
    """The paper's design, with a regressor z, an instrument w and a common series oil."""
    ds = _simulated(n_units, n_periods, seed, n_factors).copy(deep=True)
    rng = np.random.default_rng(seed)
    ds["z"] = ds.x * 0 + rng.normal(size=ds.x.shape) + rng.normal(size=(n_units, 1))
    ds["w"] = ds.x + 3 * rng.normal(size=ds.x.shape)
    for name in ds.data_vars:
        ds[name] = ds[name].where(rng.random(ds.x.shape) >= missing)
    return ds.assign(oil=("time", rng.normal(size=n_periods + 1)))


@cache
def _simulated(n_units, n_periods, seed, n_factors):
    ds = xp.simulate.juodis_sarafidis(n_units, n_periods, seed=seed, n_factors=n_factors)
    return ds.compute(scheduler="sync").assign_coords(unit=np.arange(n_units))


def _fit(method, **fixed):
    def fit(ds, formula=MODEL, **options):
        return getattr(ds.panel, method)(formula, **{"predetermined": ["x"]} | fixed | options)

    return fit


FITS = {
    "baseline": _fit("factor_gmm"),
    "factor": _fit("factor_gmm", proxies=["v1"]),
    "observed": _fit("factor_gmm", proxies=["v1"], common=["oil"]),
    "regularize": _fit("factor_gmm", select="regularize", **WEIGHTED),
    "rank": _fit("factor_gmm", select="regularize", criterion="KP", **WEIGHTED),
    "bic": _fit("factor_gmm", select="bic", n_factors=2, **WEIGHTED),
    "difference": _fit("dynamic_gmm"),
    "twoway": _fit("dynamic_gmm", effects="twoway"),
    "constant": _fit("dynamic_gmm", system=True),
    "system": _fit("dynamic_gmm", system=True, effects="twoway", collapse=True),
}
