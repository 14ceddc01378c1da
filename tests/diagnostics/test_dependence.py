"""`cd_test` within groups and of several variables."""

import itertools

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xpanel as xp
from tests.panels import counting_reads, make_panel, quietly

pytestmark = pytest.mark.filterwarnings("ignore:Of the .* units")


def with_groups(seed=0, missing=0.2):
    """Units move between groups, and some rows have none."""
    ds, rng = make_panel(16, 7, missing, seed), np.random.default_rng(seed)
    first, second = rng.choice(["a", "b", "c", ""], (2, 16, 1), p=[0.4, 0.3, 0.25, 0.05])
    group = np.where(np.arange(7) > rng.integers(12, size=(16, 1)), second, first)
    return ds.assign(group=(ds.y.dims, group))


def plain_statistic(values, group, stratum=None):
    """Pair by pair. With strata, net of their means, through the matrices of each period."""
    values = values.where(group != "")
    deviations = values - values.mean("time")
    z = (deviations / np.sqrt((deviations**2).mean("time"))).to_numpy()
    has, group = ~np.isnan(z), group.to_numpy()
    z, expected, pairs, pairs_left = np.nan_to_num(z), 0.0, 0.0, 0.0
    for t in range(z.shape[1]) if stratum is not None else ():
        units = np.flatnonzero(has[:, t])
        together, alike = (np.equal.outer(k, k) for k in (group[units, t], stratum[units]))
        sizes, off = alike.sum(axis=1), ~np.eye(len(units), dtype=bool)
        centring = ~off - alike / sizes
        z[units, t] = centring @ z[units, t]
        variances = z[units, t] ** 2 * sizes / np.maximum(sizes - 1, 1)
        expected += (centring * variances @ centring)[together & off].sum()
        pairs += together[off].sum()
        pairs_left += ((centring @ together @ centring)[off] ** 2).sum()
    products = [
        z[i] @ (z[j] * (group[i] == group[j]) * (group[i] == name))
        for i, j in itertools.permutations(range(len(z)), 2)
        for name in "abc"
    ]
    variance = 2 * np.square(products).sum() * (pairs_left / pairs if pairs else 1)
    return (sum(products) - expected) / np.sqrt(variance)


@given(seed=st.integers(0, 999), missing=st.sampled_from([0, 0.3]))
def test_within_groups_equals_the_plain_version(seed, missing):
    ds = with_groups(seed, missing)
    for method, stratum in {"cd": None, "excess": np.zeros(16)}.items():
        test = ds.panel.cd_test("g", by="group", method=method)
        assert test.statistic == pytest.approx(plain_statistic(ds.g, ds.group, stratum))


def test_groups_are_compared_within_those_that_the_fit_took_out():
    ds = with_groups().assign(half=("unit", np.arange(16) % 2))
    fit = ds.panel.fe("y ~ x", time_by="half")
    expected = plain_statistic(fit.resid, ds.group, ds.half.values)
    assert fit.cd_test(by="group").statistic == pytest.approx(expected)


@pytest.mark.parametrize("chunk", [1, 5])
def test_within_groups_does_not_depend_on_chunks(chunk):
    ds = with_groups()
    lazy, eager = (
        one.panel.ccep("y ~ x").cd_test(by="group") for one in (ds.chunk(unit=chunk), ds)
    )
    assert lazy.pvalue == pytest.approx(eager.pvalue)
    assert lazy.statistics == pytest.approx(eager.statistics)


@pytest.mark.parametrize(("method", "common"), [("cd", 0), ("excess", 1)])
def test_size_with_short_spells_and_serial_correlation(method, common):
    rng, periods, pvalues = np.random.default_rng(0), np.arange(8), []
    for _ in range(300):
        values = rng.normal(size=(200, 8)).cumsum(axis=1)
        values += common * rng.normal(1, 1, (200, 1)) * rng.normal(size=8)
        values[abs(periods - rng.integers(8, size=(200, 1))) > 2] = np.nan
        ds = xr.Dataset({"e": (("unit", "time"), values), "g": ("unit", np.arange(200) % 4)})
        pvalues.append(ds.panel.cd_test("e", by="g", method=method).pvalue)
    assert 0.02 < np.mean(np.less(pvalues, 0.05)) < 0.085


def test_industry_shocks_are_found_until_the_fit_takes_them_out():
    ds = xp.simulate.register(5_000, n_regions=0, reform=False).compute()
    ds["sector"], ds["other"] = ds.industry // 4, ("unit", np.arange(5_000) % 7)
    with quietly():
        default, cured = ds.panel.ccep(), ds.panel.fe(time_by="industry")
    assert default.cd_test(by="industry").pvalue < 1e-10
    assert default.cd_test(by="other").pvalue > 0.01
    assert ds.panel.fe(time_by="sector").cd_test(by="industry").pvalue < 1e-10
    for by in ("industry", "sector"):
        test = cured.cd_test(by=by)
        assert test.pvalue == 1 and "by construction" in test.notes[0]


@pytest.mark.parametrize(
    ("options", "n_reads"), [({}, 1), ({"method": "cdw"}, 1), ({"by": "half"}, 2)]
)
def test_several_variables_share_their_reads(options, n_reads, tmp_path):
    ds = make_panel().assign(half=("unit", np.arange(40) % 2))
    lazy, reads = counting_reads(ds)
    lazy.panel.cd_test(["y", "diff(x)"], **options).save(tmp_path / "cd.json")
    assert set(reads.values()) == {n_reads}
    joint = xp.load_result(tmp_path / "cd.json")
    apart = {name: ds.panel.cd_test(name, **options) for name in ("y", "diff(x)")}
    for name, test in apart.items():
        assert joint.tests[name].statistic == pytest.approx(test.statistic)
    assert joint.pvalue == pytest.approx(min(1, 2 * min(t.pvalue for t in apart.values())))
    assert list(ds.panel.cd_test("y ~ C(half):x", **options).tests) == ["y", "x"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "oil"}, "same for all units"),
        ({"by": "grop"}, "Did you mean 'group'"),
        ({"by": 3}, "names variables"),
        ({"by": "unit"}, "No two units"),
        ({"by": "one", "method": "excess"}, "one group"),
        ({"by": "group", "method": "cdw"}, "takes no by="),
        ({"method": "excess"}, "Name them"),
    ],
)
def test_mistakes(options, message):
    ds = with_groups().assign(one=("unit", np.ones(16)))
    with pytest.raises(xp.PanelError, match=message):
        ds.panel.cd_test("y", **options)
