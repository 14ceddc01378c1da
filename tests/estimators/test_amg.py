import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xpanel as xp
from tests import shared
from tests.panels import DYNAMIC, STATIC, assert_same_fit, counting_reads, make_panel

pytestmark = pytest.mark.filterwarnings("ignore:Of the .* units")


def plain(ds, trend=False, impose=False, weights=None):
    """With period dummies, and then unit by unit."""
    data = np.stack([ds.y, ds.x, ds.z], axis=-1)
    n_units, n_periods, _ = data.shape
    weights = np.ones(n_units) if weights is None else weights
    changes = np.diff(data, axis=1)
    unit, period = np.nonzero(~np.isnan(changes).any(axis=2))
    rows = np.hstack([changes[unit, period], np.eye(n_periods - 1)[period]])
    rows *= np.sqrt(weights[unit, np.newaxis])
    process = np.append(0, np.linalg.lstsq(rows[:, 1:], rows[:, 0])[0][2:].cumsum())
    common = [np.ones(n_periods), *[np.arange(n_periods)] * trend, *[process] * (not impose)]
    slopes = []
    for own in data:
        has = ~np.isnan(own).any(axis=1)
        regressors = np.column_stack([own[:, 1:], *common])[has]
        slopes.append(np.linalg.lstsq(regressors, (own[:, 0] - impose * process)[has])[0][:2])
    mean = np.average(slopes, axis=0, weights=weights)
    influences = (slopes - mean) * weights[:, np.newaxis] / weights.sum()
    return mean, np.sqrt((influences**2).sum(axis=0) * n_units / (n_units - 1)), process


@settings(max_examples=12)
@given(st.integers(0, 99), st.sampled_from([0, 0.1]), st.booleans(), st.booleans(), st.booleans())
def test_equals_the_plain_version(seed, missing, trend, impose, weighted):
    ds = make_panel(20, 24, missing, seed).assign(w=("unit", 1.0 + np.arange(20) % 3))
    fit = ds.panel.amg(STATIC, trend=trend, impose=impose, sample_weights="w" if weighted else None)
    params, errors, process = plain(ds, trend, impose, ds.w.values if weighted else None)
    np.testing.assert_allclose(fit.params, params)
    np.testing.assert_allclose(fit.std_errors, errors)
    np.testing.assert_allclose(fit.tables["process"]["process"], process, atol=1e-10)
    np.testing.assert_allclose((fit.fitted + fit.resid), ds.y.where(fit.resid.notnull()))


@pytest.mark.parametrize("chunk", [7, 50])
def test_the_penn_world_table(chunk):
    case, ds = shared.expected("toolkit", "pwt_amg")
    fit, wanted = ds.chunk(unit=chunk).panel.amg("log_rgdpo ~ log_ck + log_hc"), "numpy_replication"
    np.testing.assert_allclose(fit.params, case[wanted]["coefficients"], atol=1e-9)
    np.testing.assert_allclose(fit.std_errors, case[wanted]["standard_errors"], atol=1e-9)


def test_two_reads_and_a_saved_process(tmp_path):
    ds = make_panel(missing=0.1)
    lazy, reads = counting_reads(ds)
    lazy.panel.amg(STATIC).save(tmp_path / "fit.json")
    assert set(reads.values()) == {2}
    fit, loaded = ds.panel.amg(STATIC), xp.load_result(tmp_path / "fit.json")
    assert_same_fit(loaded, fit)
    pd.testing.assert_frame_equal(loaded.tables["process"], fit.tables["process"])


def test_the_jackknife_estimates_the_process_again():
    ds = make_panel(12, 14, 0.03).assign(region=("unit", np.arange(12) % 4))
    fit = ds.panel.amg(STATIC, cluster="region", vcov="jackknife")
    changes = [plain(ds.isel(unit=ds.region != k))[0] - fit.params.values for k in range(4)]
    np.testing.assert_allclose(fit.std_errors, np.sqrt(0.75 * np.square(changes).sum(axis=0)))


def test_rows_that_are_left_out_give_no_changes():
    ds = make_panel().assign(half=("unit", np.arange(40) % 2))
    kept = ds.where((ds.g < 3) & (ds.time > 2002) & (ds.half == 1))
    fits = ds.panel.amg(STATIC, where="g < 3 & time > 2002", by="half")
    assert_same_fit(fits[1], kept.panel.amg(STATIC))


def test_data_without_period_means_have_no_process():
    ds = make_panel()[["y", "x", "z"]]
    ds -= ds.mean("unit")
    assert_same_fit(ds.panel.amg(STATIC), ds.panel.ccemg(STATIC, averages=[]))


def test_a_lagged_outcome_is_remarked_on():
    assert "ccepbc" in make_panel().panel.amg(DYNAMIC).summary()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (STATIC, {"where": "time != 2005"}, "both in 2005 and in the period before"),
        (STATIC, {"where": "time == 2005"}, "consecutive periods"),
        ("y ~ x + oil", {}, "'oil' is common to all units"),
        (STATIC, {"where": "time < 2004"}, "too short"),
        (STATIC, {"impose": "yes"}, "impose"),
        (STATIC, {"sample_weights": "exp(g)"}, "vary over time"),
    ],
)
def test_mistakes(formula, options, message):
    with pytest.raises(xp.ModelError, match=message):
        make_panel().panel.amg(formula, **options)


@pytest.mark.parametrize("weight", [None, 1e-3])
@pytest.mark.parametrize("second", [0.0, 1.0])
def test_a_second_factor_in_a_large_panel_is_warned_of(second, weight):
    rng = np.random.default_rng(0)
    factors, loadings = rng.normal(size=(2, 10)).cumsum(axis=1), rng.normal(1, 0.5, (2, 500, 2))
    x, y = loadings * [[[1, second]], [[1, -second]]] @ factors + rng.normal(size=(2, 500, 10))
    ds = xr.Dataset({"y": (("unit", "time"), x + y), "x": (("unit", "time"), x)})
    with warnings.catch_warnings(record=True, action="always") as caught:
        ds.assign(w=0 * ds.x + (weight or 1)).panel.amg("y ~ x", sample_weights=weight and "w")
    assert ["a further one moves x" in str(w.message) for w in caught] == [True] * int(second)
