"""`where=` and `by=`, against fits on Datasets that hold nothing else."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp
from tests.panels import DYNAMIC, STATIC, assert_same_fit, counting_reads, make_panel
from tests.plain_register import make_register
from xpanel.fitting.subsample import Selection

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

DRAWS = xp.Bootstrap(3, seed=2)
ESTIMATORS = [
    ("fe", {"vcov": DRAWS}),
    ("ccep", {"average_lags": 1, "vcov": xp.Bootstrap(3, groups=10)}),
    ("ccepbc", {"sample_weights": "w", "cluster": "region"}),
    ("ccemg", {"average_units": "spanning", "vcov": "jackknife", "cluster": "region"}),
    ("ife", {"n_factors": 1}),
    ("pc", {"n_factors": 1, "vcov": DRAWS}),
    ("pretest", {"n_factors": 1}),
    ("cupfm", {"n_factors": 1, "two_step": True}),
    ("dynamic_gmm", {"max_lags": 2, "steps": 1}),
    ("factor_gmm", {"max_lags": 2, "proxies": ["g"], "steps": 1}),
]


def grouped(n_units=240, n_periods=10):
    units = np.arange(n_units)
    labels = {
        "size": np.where(units % 3, "small", "large"),
        "region": units % 7,
        "w": 1 + units % 4,
    }
    return make_panel(n_units, n_periods).assign({k: ("unit", v) for k, v in labels.items()})


@pytest.mark.parametrize(("method", "options"), ESTIMATORS)
def test_by_and_where_equal_separate_fits(method, options):
    ds = grouped()
    formula = STATIC if method == "cupfm" else "y ~ lag(y) + x"
    lazy = getattr(ds.chunk(unit=100).panel, method)
    fits = lazy(formula, by="size", **options)
    assert list(fits) == ["large", "small"]
    for label, fit in fits.items():
        apart = getattr(ds.isel(unit=ds["size"] == label).panel, method)(formula, **options)
        assert_same_fit(fit, apart, rtol=1e-7)
    xr.testing.assert_allclose(fit.resid, apart.resid.reindex_like(ds), atol=1e-7)
    assert_same_fit(
        getattr(ds.panel, method)(formula, where='size == "small"', **options), apart, 1e-7
    )


@pytest.mark.parametrize(("method", "options"), ESTIMATORS[:4])
def test_blocks_that_are_joined_for_many_groups_change_nothing(method, options, monkeypatch):
    ds, split, sizes = grouped(), Selection.split, set()

    def watched(selection, block, wanted):
        sizes.add(block.n_units)
        return split(selection, block, wanted)

    monkeypatch.setattr(Selection, "split", watched)
    fits = getattr(ds.chunk(unit=9).panel, method)("y ~ lag(y) + x", by="size", **options)
    assert max(sizes) == 27
    for label, fit in fits.items():
        own = ds.isel(unit=ds["size"] == label)
        assert_same_fit(fit, getattr(own.panel, method)("y ~ lag(y) + x", **options), rtol=1e-7)


def test_a_model_can_count_its_groups_while_another_fits_its_own():
    ds = grouped().chunk(unit=9)

    def later():
        ds.panel.cd_test("y")
        return ds.panel.ccep(STATIC, where="w > 1", vcov=DRAWS)

    _, fit = xp.fit_together([lambda: ds.panel.ccep(STATIC, by="size"), later])
    assert_same_fit(fit, later())


@pytest.mark.parametrize(
    ("method", "first"),
    [
        ("cd_test", "y"),
        ("cips", "y"),
        ("n_factors", "y"),
        ("slope_test", STATIC),
        ("loadings_test", STATIC),
    ],
)
def test_tests_take_where(method, first):
    ds = grouped(60, 16)
    found = getattr(ds.panel, method)(first, where="region > 1")
    expected = getattr(ds.isel(unit=ds.region > 1).panel, method)(first)
    name = "eigenvalues" if method == "n_factors" else "statistic"
    assert_allclose(getattr(found, name), getattr(expected, name))
    assert found.details["Where"] == "region > 1"


@pytest.mark.parametrize("method", ["fe", "ccep", "ccemg"])
def test_lags_are_taken_before_the_rows_are_picked(method):
    ds = make_register()
    lagged = ds.assign(before=ds.y.shift(time=1))
    fits = getattr(ds.chunk(unit=31).panel, method)(DYNAMIC, by="industry", where="g > -2")
    for label, fit in fits.items():
        own = lagged.assign(y=ds.y.where((ds.industry == label) & (ds.g > -2)))
        assert_same_fit(fit, getattr(own.panel, method)("y ~ before + x + z"))


def test_lagged_averages_and_factors_reach_periods_that_are_left_out():
    ds, options = make_panel(), {"average_lags": 2, "common": ["lag(oil)"]}
    for more in ({}, {"average_units": "spanning"}, {"vcov": DRAWS}):
        fit = ds.panel.ccep(DYNAMIC, where="time >= 2008", **options, **more)
        assert_same_fit(fit, ds.sel(time=slice(2006, None)).panel.ccep(DYNAMIC, **options, **more))


def test_a_condition_keeps_bad_values_out():
    ds = make_panel().assign(big=lambda ds: ds.x > 0)
    expected = ds.assign(x=ds.x.where(ds.big)).panel.ccep("y ~ log(x) + z")
    for where in ("x > 0", "big", "~(x <= 0) | x > 1"):
        assert_same_fit(ds.panel.ccep("y ~ log(x) + z", where=where), expected)


def test_all_groups_share_their_reads():
    ds = grouped().assign(kind=lambda ds: (ds.region + 0 * ds.y).where(ds.x > -3))
    lazy, reads = counting_reads(ds, 80)
    fits = lazy.panel.ccep(DYNAMIC, by="kind")
    assert list(fits) == list(range(7))
    assert (reads["y", 0], reads["kind", 0]) == (2, 3)
    assert f"{int((ds.x <= -3).sum())} lack kind" in str(fits)


def test_a_group_that_fails_does_not_stop_the_rest(tmp_path):
    ds = grouped()
    ds["size"][:2], ds["size"][2:10] = "tiny", "odd"
    ds["x"][5, 5] = np.inf
    with pytest.warns(xp.PanelWarning, match="There is no fit"):
        fits = ds.chunk(unit=50).panel.ccep(STATIC, by="size")
    fits.save(tmp_path / "fits.json")
    for own in (fits, xp.load_result(tmp_path / "fits.json")):
        assert list(own) == ["large", "small"]
        assert "at least 3 units" in own.failures["tiny"]
        assert "infinite in 1 cell, for example inf for unit u005" in own.failures["odd"]
        assert "size = tiny has no fit" in str(own)
        assert "size = large" in str(own["large"])
        assert own.tidy().loc["small", "x"]["estimate"] == fits["small"].params["x"]
        assert "different samples" in str(xp.compare(own))
    with pytest.raises(KeyError, match="at least 3 units"):
        fits["tiny"]
    assert xp.plot.coefficients(fits) is not None


def test_several_variables_cross_and_codes_show_their_labels():
    ds = grouped().assign(half=("unit", np.arange(240) // 120, {"value_labels": {"0": "west"}}))
    fits = ds.chunk(unit=70).panel.fe(STATIC, by=["half", "size"])
    assert list(fits) == [("west", "large"), ("west", "small"), (1, "large"), (1, "small")]
    assert_same_fit(fits[1, "large"], ds.isel(unit=slice(120, None, 3)).panel.fe(STATIC))


def test_each_group_has_a_checkpoint_of_its_own(tmp_path, client):
    ds, vcov = grouped().chunk(unit=100), xp.Bootstrap(3, checkpoint=tmp_path / "draws.json")
    first, resumed = (ds.panel.ccep(STATIC, by="size", vcov=vcov) for _ in range(2))
    assert len(list(tmp_path.glob("draws.*.json"))) == 2
    assert_same_fit(first["small"], resumed["small"])
    ds.panel.ccep(STATIC, vcov=vcov)
    for other in ({"where": "region > 0"}, {"sample_weights": "w"}, {"cluster": "region"}):
        with pytest.raises(xp.StoreError, match="differs"):
            ds.panel.ccep(STATIC, vcov=vcov, **other)


def test_compare_says_when_samples_differ():
    ds = make_panel()
    whole, early, late = (
        ds.panel.ccep(STATIC, where=w) for w in (None, "time < 2012", "time > 2011")
    )
    assert "different samples" not in str(xp.compare([whole, ds.panel.fe(STATIC)]))
    table = str(xp.compare([early, late]))
    assert "different samples" in table and "time < 2012" in table


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "x > 1000"}, "No row meets the condition"),
        ({"where": "__import__('os').getcwd()"}, "Cannot read|no function|Unknown|not"),
        ({"where": "x"}, "neither 0 nor 1"),
        ({"by": "unit"}, "groups of several units"),
        ({"by": "x"}, "No group could be fitted"),
        ({"by": "sise"}, "Did you mean 'size'"),
        ({"by": "size", "trend": 3}, "trend=3"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(xp.PanelError, match=message):
        grouped(12, 8).panel.ccep(STATIC, **options)
