"""Size, power and bias in short seeded simulations. `benchmarks/` has the long ones."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp
from tests.panels import quietly

KSS = xp.simulate.kapetanios_serlenga_shin


def panel(**arrays):
    return xr.Dataset({name: (("unit", "time"), values) for name, values in arrays.items()})


def samples(design, count, n_units, *args, **options):
    """A design's units are independent given its factors, so one draw is cut into many panels."""
    for seed in range(count // 10):
        ds = design(10 * n_units, *args, seed=seed, **options).compute(scheduler="sync")
        yield from (ds.isel(unit=slice(k * n_units, (k + 1) * n_units)) for k in range(10))


def rejected(tests):
    with quietly():
        return np.array([test.pvalue < 0.05 for test in tests])


def assert_size(rejections):
    """Within three standard errors of 5%."""
    assert abs(rejections.mean() - 0.05) < 3 * np.sqrt(0.05 * 0.95 / len(rejections))


@pytest.mark.parametrize("design", [KSS, xp.simulate.bai_kao])
def test_a_unit_does_not_depend_on_chunks_or_on_the_others(design):
    whole = design(1_500, 6, seed=1).compute()
    assert whole.isel(unit=slice(1_100)).equals(design(1_100, 6, seed=1, chunk_units=77).compute())
    assert not whole.equals(design(1_500, 6, seed=2).compute())


@pytest.mark.parametrize(("estimator", "vcov"), [("pc", "cluster"), ("ife", "nonparametric")])
def test_the_loadings_test_has_its_size_and_power(estimator, vcov):
    def rejections(experiments, count):
        panels = (ds for e in experiments for ds in samples(KSS, count, 100, 25, experiment=e))
        options = {"estimator": estimator, "vcov": vcov, "n_factors": 2}
        return rejected(ds.panel.loadings_test(**options) for ds in panels)

    assert_size(rejections((1, 2), 120))
    assert rejections((3, 4), 10).all()


def test_correlated_loadings_bias_fe_by_two_thirds_and_not_the_others():
    ds = KSS(3_000, 200, experiment=3, persistence=0.5).compute()
    with quietly():
        slopes = [getattr(ds.panel, method)().params["x"] for method in ("fe", "pc", "ife")]
    assert_allclose(slopes, [1 + 2 / (2 + 4 / 3), 1, 1], atol=0.05)


def test_the_one_step_correction_removes_the_bias():
    errors = [
        [ds.panel.pc(n_factors=2, correction=c).params["x"] - 1 for c in (None, "hny")]
        for ds in samples(KSS, 100, 30, 60)
    ]
    raw, corrected = np.abs(np.mean(errors, axis=0))
    assert corrected < raw / 4


def test_cupfm_removes_most_of_the_bias_of_ols():
    errors = [
        [fit.params["x"] - 2 for fit in (ds.panel.fe(effects="unit"), ds.panel.cupfm(n_factors=1))]
        for ds in samples(xp.simulate.bai_kao, 100, 40, 40)
    ]
    ols, cupfm = np.mean(errors, axis=0)
    assert ols == pytest.approx(-0.024, abs=0.004)  # the paper's Table 2
    assert abs(cupfm) < abs(ols) / 3


def noise(count, factor=0.0, neighbours=0.0, shape=(60, 50)):
    for rng in map(np.random.default_rng, range(count)):
        x, errors = rng.normal(size=(2, *shape))
        errors += neighbours * (np.roll(errors, 1, axis=0) + np.roll(errors, -1, axis=0))
        errors += factor * rng.normal(0.5, 0.5, (shape[0], 1)) * rng.normal(size=shape[1])
        yield panel(y=x + errors, x=x, errors=errors)


def test_cd_has_its_size_and_power():
    assert_size(rejected(ds.panel.cd_test("errors") for ds in noise(300)))
    assert rejected(ds.panel.cd_test("errors") for ds in noise(10, factor=1)).all()


def test_cdw_keeps_the_size_that_cd_loses_to_period_effects():
    fits = [ds.panel.fe("y ~ x") for ds in noise(200)]
    assert_size(rejected(fit.cd_test() for fit in fits))
    assert rejected(fit.cd_test(method="cd") for fit in fits[:10]).all()
    assert "rejects too often" in fits[0].cd_test(method="cd").notes[0]
    assert rejected(ds.panel.fe("y ~ x").cd_test() for ds in noise(40, factor=4)).mean() > 0.4


def test_cd_star_has_its_size_and_power():
    def rejections(count, neighbours):
        panels = noise(count, factor=1, neighbours=neighbours, shape=(100, 100))
        return rejected(ds.panel.cd_test("errors", method="cd*") for ds in panels)

    assert_size(rejections(200, 0))
    assert rejections(20, 0.3).mean() > 0.5  # the statistic is about 3.5, give or take 1.5


def test_cips_has_its_size_and_power():
    def series(count, root):
        for rng in map(np.random.default_rng, range(count)):
            y = rng.normal(size=(20, 30)) + rng.random((20, 1)) * rng.normal(size=30)
            for period in range(1, 30):
                y[:, period] += root * y[:, period - 1]
            yield panel(y=y)

    assert_size(rejected(ds.panel.cips("y") for ds in series(200, 1.0)))
    assert rejected(ds.panel.cips("y") for ds in series(10, 0.5)).all()


@pytest.mark.parametrize(
    ("n_units", "n_periods", "table"),
    [(50, 100, (-2.23, -2.12, -2.05)), (200, 100, (-2.15, -2.07, -2.02))],
)
def test_cips_critical_values_are_pesarans(n_units, n_periods, table):
    walks = np.random.default_rng(0).normal(size=(n_units, n_periods + 1)).cumsum(axis=1)
    found = panel(y=walks).panel.cips("y", lags=0).statistics
    assert_allclose([found[f"critical_{level}"] for level in (1, 5, 10)], table, atol=0.025)


def test_the_slope_test_has_its_size_and_power():
    assert_size(rejected(ds.panel.slope_test() for ds in samples(KSS, 200, 100, 30)))
    assert rejected(ds.panel.slope_test() for ds in samples(KSS, 10, 100, 30, slope_sd=0.3)).all()
