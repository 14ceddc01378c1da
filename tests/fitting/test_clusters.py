"""Clustered errors, the cluster bootstrap, the jackknife and the wild bootstrap."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import xpanel as xp
from tests import plain_register
from tests.panels import DYNAMIC, STATIC, assert_same_fit, make_panel
from tests.plain_register import clustered, make_register
from xpanel.data.labels import keys_of
from xpanel.engine.resample import Counts, Groups
from xpanel.engine.streams import Purpose, stream
from xpanel.fitting import driver
from xpanel.fitting.inference import clusters, jackknife, wild

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")


def test_a_mean_group_takes_each_units_first_cluster():
    ds = make_register()
    units = plain_register.pieces([ds[name].values for name in "yxz"])
    influences = plain_register.mean_group(units, np.ones(72))[1]
    fit = ds.chunk(unit=13).panel.ccemg(STATIC, cluster="moving")
    assert_allclose(fit.cov, clustered(influences, ds.region.values), rtol=1e-8)
    assert fit.vcov == "cluster"
    assert "each counts in its first cluster" in " ".join(str(fit).split())


@pytest.mark.parametrize("method", ["fe", "ccep", "ccepbc", "ife", "pc"])
def test_clusters_of_one_unit_differ_from_the_default_by_a_factor(method, monkeypatch):
    ds = make_panel().assign(own=("unit", [f"firm {i}" for i in range(40)]))
    estimator = getattr(ds.panel, method)
    default = estimator(DYNAMIC)
    assert_same_fit(estimator(DYNAMIC, cluster="unit"), default)
    assert_allclose(estimator(DYNAMIC, cluster="own").cov, default.cov * 40 / 39, rtol=1e-7)
    monkeypatch.setattr(driver, "_MAX_CLUSTER_FEATURES", 0)
    assert_allclose(estimator(DYNAMIC, cluster="own").cov, default.cov * 40 / 39, rtol=1e-7)


def test_tests_refer_to_t_and_f_and_so_does_a_saved_fit(tmp_path):
    with pytest.warns(xp.PanelWarning, match="only 6 clusters.*jackknife"):
        fit = make_register().panel.fe(STATIC, cluster="region")
    fit.save(tmp_path / "fit.json")
    fit.wald("x = 1, z = 0").save(tmp_path / "test.json")
    for own in (fit, xp.load_result(tmp_path / "fit.json")):
        table, distance = own.tidy(), own.params - [1, 0]
        assert own.df == 5
        assert_allclose(table.pvalue, 2 * stats.t.sf(abs(table.statistic), 5))
        assert_allclose(table.upper - table.estimate, stats.t.ppf(0.975, 5) * table.std_error)
        assert_allclose(own.nlcom("x").iloc[0], table.loc["x"])
        statistic = distance @ np.linalg.solve(own.cov, distance) / 2
        for test in (own.wald("x = 1, z = 0"), xp.load_result(tmp_path / "test.json")):
            assert_allclose([test.statistic, test.pvalue], [statistic, stats.f.sf(statistic, 2, 5)])
            assert "F(2, 5)" in str(test)
        assert "P>|t|" in str(own)
        assert "region (6)" in str(xp.compare([own]))


def test_version_2_of_the_saved_formats_opens():
    folder = Path(__file__).parents[1] / "fixtures"
    assert xp.load_result(folder / "result_v2.json").df == 5
    assert xp.load_result(folder / "test_v2.json").df_denominator == 5
    groups = xp.load_result(folder / "groups_v1.json")
    assert (list(groups), list(groups.failures)) == (["01", "10"], ["99"])
    assert xp.load_result(folder / "result_v1.json").df is None


def test_very_many_clusters_are_merged_alike_under_any_chunking(monkeypatch):
    ds = make_panel(3000, 8).assign(pair=("unit", np.arange(3000) // 2))
    exact = ds.panel.ccep(STATIC, cluster="pair")
    monkeypatch.setattr(clusters, "MOST_CLUSTERS", 512)
    merged = ds.panel.ccep(STATIC, cluster="pair")
    shuffled = ds.isel(unit=np.random.default_rng(0).permutation(3000)).chunk(unit=333)
    assert_same_fit(shuffled.panel.ccep(STATIC, cluster="pair"), merged)
    assert_allclose(merged.std_errors, exact.std_errors, rtol=0.1)
    assert "merged at random into 512" in str(merged)


def test_a_two_way_variance_is_never_negative():
    ds = make_panel().assign(a=("unit", np.arange(40) % 2), b=("unit", np.arange(40) // 20))
    fit = ds.panel.ccep(DYNAMIC, cluster=["a", "b"])
    assert np.linalg.eigvalsh(fit.cov)[0] > -1e-15
    assert "negative eigenvalues" in str(fit)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("fe", {}),
        ("ccepbc", {}),
        ("ccemg", {"averages_by": "industry", "average_units": "chained"}),
    ],
)
def test_the_jackknife_and_the_bootstrap_take_whole_clusters(method, options):
    ds = make_register()

    def fit(ds, **more):
        return getattr(ds.panel, method)(DYNAMIC, sample_weights="w", **options, **more)

    changes = np.array(
        [fit(ds.isel(unit=ds.region != g)).params - fit(ds).params for g in range(6)]
    )
    found = fit(ds.chunk(unit=25), cluster="moving", vcov="jackknife")
    assert_allclose(found.cov, 5 / 6 * changes.T @ changes, rtol=1e-7)
    assert found.df == 5

    found = fit(ds.chunk(unit=25), cluster="region", vcov=xp.Bootstrap(2, seed=3))
    counts = Counts(3, 6).of([1], 0, 6)[0][keys_of(np.arange(6)).argsort().argsort()]
    assert_allclose(found.draws.loc[1], fit(ds.assign(w=ds.w * counts[ds.region])).params, 1e-8)
    assert found.df == 5


def test_clusters_drawn_from_their_sums_equal_exact_draws():
    ds = make_panel(60).assign(region=("unit", np.arange(60) % 12))
    exact, grouped = (
        ds.panel.ccepbc(DYNAMIC, cluster="region", vcov=xp.Bootstrap(5, groups=groups)).draws
        for groups in (None, 20)
    )
    assert_allclose(grouped, exact, rtol=1e-8)


def test_without_clusters_the_jackknife_leaves_out_units_or_random_groups(monkeypatch):
    ds = make_panel(12)
    changes = [ds.drop_isel(unit=i).panel.ccep(STATIC).params for i in range(12)]
    changes = np.array(changes) - ds.panel.ccep(STATIC).params.to_numpy()
    assert_allclose(ds.panel.ccep(STATIC, vcov="jackknife").cov, 11 / 12 * changes.T @ changes)
    monkeypatch.setattr(jackknife, "MOST_FITS", 100)
    ds, groups = make_panel(200), Groups(0, 20).of(0, 200)
    fit = ds.chunk(unit=70).panel.ccep(STATIC, vcov="jackknife")
    changes = np.array(
        [ds.isel(unit=groups != g).panel.ccep(STATIC).params - fit.params for g in range(20)]
    )
    assert_allclose(fit.cov, 19 / 20 * changes.T @ changes)
    assert fit.df == 19


def test_the_wild_bootstrap_equals_refitting():
    ds = make_register()
    units = plain_register.pieces([ds[name].values for name in "yxz"])
    y = np.concatenate([unit.annihilator @ unit.y for unit in units])
    x = np.concatenate([unit.annihilator @ unit.w for unit in units])
    order = keys_of(np.arange(6)).argsort().argsort()
    labels = np.concatenate([[order[ds.region[u.index]]] * len(u.y) for u in units])

    def statistic(y):
        b = np.linalg.lstsq(x, y)[0]
        influences = np.linalg.solve(x.T @ x, x.T * (y - x @ b)).T
        return (b[0] - 1.05) ** 2 / clustered(influences, labels)[0, 0]

    under_null = x @ [1.05, np.linalg.lstsq(x[:, 1:], y - 1.05 * x[:, 0])[0][0]]
    weights = stream(4, Purpose.WILD_WEIGHTS).choice(wild._WEIGHTS.ravel(), (199, 6))
    drawn = np.array([statistic(under_null + v[labels] * (y - under_null)) for v in weights])
    test = (
        ds.chunk(unit=20)
        .panel.ccep(STATIC, cluster="region")
        .wild_test("x = 1.05", draws=199, seed=4)
    )
    assert test.statistic == pytest.approx(statistic(y))
    assert test.pvalue == (1 + (drawn >= statistic(y) - 1e-9).sum()) / 200
    assert 0.01 < test.pvalue < 0.99


def test_rows_without_a_cluster_are_left_out_with_a_count():
    ds = make_panel().assign(c=("unit", np.array(["", None, *"abcdefghij" * 4][:40], object)))
    with pytest.warns(xp.PanelWarning) as caught:
        fit = ds.panel.ccep(STATIC, cluster="c")
    assert any("48 lack a cluster" in str(warning.message) for warning in caught)
    assert_same_fit(fit, ds.isel(unit=slice(2, None)).panel.ccep(STATIC, cluster="c"))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("ccep", {"cluster": "region", "where": "region == 1"}, "one cluster gives no"),
        ("ccep", {"cluster": ["region", "w", "control"]}, "one variable or two"),
        ("ccep", {"cluster": "region", "vcov": "nonparametric"}, "Use vcov='cluster'"),
        ("ccep", {"cluster": ["region", "w"], "vcov": "bootstrap"}, "whole units"),
        ("fe", {"cluster": "time", "vcov": "jackknife"}, "whole units"),
        ("ccepbc", {"cluster": "time"}, "one influence per unit"),
        ("fe", {"cluster": np.arange(72)}, "put it in the Dataset"),
        ("dynamic_gmm", {"cluster": "region"}, "takes no cluster: its "),
        ("cupfm", {"cluster": "region"}, "takes no cluster: its "),
    ],
)
def test_refusals(method, options, message):
    with pytest.raises(xp.ModelError, match=message):
        getattr(make_register().panel, method)(DYNAMIC, **options)


def test_the_jackknife_refuses_a_regressor_that_one_cluster_identifies():
    ds = make_register().assign(d=lambda ds: (ds.region == 0) * (ds.time > 2010) * 1.0)
    with pytest.raises(xp.ModelError, match="in 1 of those 6 fits"):
        ds.panel.fe("y ~ x + d", cluster="region", vcov="jackknife")
