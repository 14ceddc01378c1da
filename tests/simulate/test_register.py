import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpanel as xp

PLAIN = {"entry": False, "exit": False, "n_industries": 0, "n_regions": 0, "reform": False}
pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")


def register(n_units=8_000, **options):
    return xp.simulate.register(n_units, seed=1, **PLAIN | options).compute()


def errors_off(fit, ds):
    return abs(fit.params - ds.true_params) / fit.std_errors


@pytest.mark.parametrize("options", [{}, {"rho": 0.6}, {"missing": 0.1}])
def test_without_its_features_the_papers_estimators_are_right(options):
    ds = register(**options)
    assert errors_off(ds.panel.ccepbc() if "rho" in options else ds.panel.ccep(), ds).max() < 3
    assert_allclose(ds.y.isnull().mean(), options.get("missing", 0), atol=0.005)


@pytest.mark.parametrize(
    "options", [{"entry": True, "exit": True}, {"n_industries": 10}, {"slope_gap": 0.4}]
)
def test_each_feature_leads_the_default_astray(options):
    ds = register(**options)
    assert errors_off(ds.panel.ccep(), ds).min() > 10


def test_the_complete_control_firms_of_an_industry_give_averages_that_span_the_factors():
    ds = xp.simulate.register(30_000, n_industries=3, n_regions=0, seed=2).compute()
    present, industry = ds.y.notnull().to_numpy(), ds.industry.to_numpy()
    series = np.nan_to_num(np.stack([ds.y, ds.x, ds.policy], axis=-1))
    products = np.zeros((3, 3))
    for code in (1, 2, 3):
        rows = present & (industry == code)
        averages = series[rows.all(axis=1) & (ds.control == 1), :, :2].mean(axis=0)
        basis = rows[..., np.newaxis] * np.column_stack([np.ones(15), averages])
        own, basis = (rows[..., np.newaxis] * series)[rows.sum(1) > 3], basis[rows.sum(1) > 3]
        left = (own - basis @ (np.linalg.pinv(basis) @ own)).reshape(-1, 3)
        products += left.T @ left
    assert_allclose(np.linalg.solve(products[1:, 1:], products[1:, 0]), ds.true_params, atol=0.01)


def test_who_is_in_the_register():
    ds = xp.simulate.register(8_000, seed=1).compute()
    present = ds.y.notnull()
    assert ds.panel.describe().n_units_with_gaps == 0
    assert_allclose(present[:, 0].mean(), 0.35, atol=0.02)
    size = ds.x.mean("time")
    assert size[present.all("time")].mean() > size[present[:, 0]].mean() > size.mean()
    assert_array_equal(ds.policy == 1, present & (ds.control == 0) & (ds.time >= ds.reform_year))
    assert set(ds.region[ds.control == 0].values) == set(range(1, 41))
    stayers = ds.industry[present.all("time")]
    assert_allclose((stayers[:, 0] != stayers[:, -1]).mean(), 0.1, atol=0.03)


def test_a_feature_that_is_turned_off_leaves_the_other_draws_alone():
    full = register(n_industries=5, movers=0)
    part = register(n_industries=5, movers=0, exit=True, missing=0.2, weights=False)
    assert_array_equal(part.y, full.y.where(part.y.notnull()))
    assert (set(part), part.industry.dims) == ({"y", "x", "industry"}, ("unit",))


def test_exit_after_a_bad_error():
    full, part = register(), register(exit_after_bad_error=1)
    assert_allclose(part.y.notnull().mean("unit"), 0.9 ** np.arange(15), atol=0.02)
    errors = full.panel.ccep().resid
    assert errors.where(part.y.notnull() & part.y.shift(time=-1).isnull())[:, :-1].mean() < -0.08


@pytest.mark.parametrize(
    "options", [{"n_industries": 1}, {"entry": 0.5}, {"slope_gap": 1, "weights": False}]
)
def test_bad_arguments(options):
    with pytest.raises(xp.ModelError):
        register(**options)
