import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp

DESIGNS = [getattr(xp.simulate, name) for name in xp.simulate.__all__ if name != "monte_carlo"]


@pytest.mark.parametrize("design", DESIGNS)
def test_units_depend_on_seed_and_position_alone(design):
    ds = design(2500, seed=3).compute()
    xr.testing.assert_identical(design(2500, seed=3, chunk_units=333).compute(), ds)
    xr.testing.assert_identical(design(1100, seed=3).compute(), ds.isel(unit=slice(1100)))
    assert not ds.y.equals(design(2500, seed=4).y)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_billion_units_are_lazy(design):
    assert design(10**9).y[-1].notnull().any()


def test_the_dynamic_design_has_the_bias_that_ccepbc_removes():
    ds = xp.simulate.de_vos_everaert(50_000, 10, seed=1).compute()
    assert ds.panel.ccep().params["lag(y)"] < 0.6
    for fit in (ds.panel.ccepbc(), ds.panel.ccepbc(extra_averages=["g"])):
        assert (abs(fit.params - ds.true_params) < 3 * fit.std_errors).all()
        assert fit.std_errors.max() < 0.01


def test_the_dynamic_design_starts_as_a_long_burn_in_leaves_it():
    """Without factors x is an AR(1) with effects: variance 1 + 1, covariance 1 + lambda."""
    ds = xp.simulate.de_vos_everaert(200_000, 1, x_persistence=0.6, factor_strength=1e-9, seed=2)
    x, y = ds.x.values, ds.y.values
    # A loading uniform on (0, 1) has variance 1/12 and mean 1/2, so the mean of x shows the rest.
    from_factors = np.outer(x.mean(axis=0), x.mean(axis=0)) / 3
    assert_allclose(np.cov(x.T) - from_factors, [[2, 1.6], [1.6, 2]], atol=0.03)
    x_passed_through = 0.2**2 * (1 + 0.48) / ((1 - 0.64) * (1 - 0.48))
    assert_allclose(y.var(axis=0) - y.mean(axis=0) ** 2 / 3, 3 + x_passed_through, atol=0.04)


@pytest.mark.parametrize("pattern", ["consecutive", "scattered"])
def test_the_static_design(pattern):
    ds = xp.simulate.zhou_zhang(20_000, pattern=pattern).compute()
    lengths = ds.y.count("time")
    assert (lengths.min(), lengths.max()) == (5, 20)
    assert (ds.panel.describe().n_units_with_gaps == 0) == (pattern == "consecutive")
    fit = ds.panel.ccep()
    assert (abs(fit.params - [1, 2]) < 3 * fit.std_errors).all()


@pytest.mark.parametrize("options", [{"n_units": 0}, {"rho": 1}, {"n_factors": 3}, {"seed": -1}])
def test_bad_arguments(options):
    with pytest.raises(xp.ModelError):
        xp.simulate.de_vos_everaert(**{"n_units": 10} | options)
