"""CDw on unbalanced panels, CDw+ and the exponents of dependence."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import xpanel as xp
from tests import shared
from tests.panels import STATIC, counting_reads, make_panel, quietly
from xpanel.engine.streams import Purpose, by_unit

pytestmark = pytest.mark.filterwarnings("ignore:Of the .* units")


def panel_of(values):
    return xr.Dataset({"e": (("unit", "time"), values), "x": (("unit", "time"), values[::-1] ** 2)})


def large_correlations(values, critical):
    frame = values.to_pandas().T
    sizes, has = frame.corr().abs().to_numpy(), frame.notna().to_numpy(float)
    return np.triu(sizes * (sizes > critical / np.sqrt(has.T @ has)), 1).sum()


@pytest.mark.parametrize("chunk", [5, 26])
def test_the_exchange_rates(chunk):
    (cd, ds), (plus, _), (alpha, _) = (
        shared.expected("toolkit", f"rates_{name}") for name in ("cd", "cdw_plus", "exponent")
    )
    panel = ds.chunk(unit=chunk).panel
    for k, name in enumerate(cd["terms"]):
        assert panel.cd_test(name).statistic == pytest.approx(cd["cd"][k], abs=cd["tolerance"])
        star = panel.cd_test(name, method="cd*", n_factors=4).statistic
        assert star == pytest.approx(cd["cd_star"][k], abs=cd["tolerance"])
        plain, enhanced = (panel.cd_test(name, method=m).statistic for m in ("cdw", "cdw+"))
        assert enhanced - plain == pytest.approx(plus["numpy_replication"]["corrected"][k])
        found, wanted = panel.exponent(name), alpha["numpy_replication"]
        assert found.statistic == pytest.approx(wanted["corrected_coefficients"][k])
        assert found.statistics["std_error"] == pytest.approx(
            wanted["corrected_standard_errors"][k]
        )


@pytest.mark.parametrize("missing", [0, 0.1])
def test_screening_equals_the_plain_version(missing, monkeypatch):
    monkeypatch.setattr("xpanel.diagnostics.pairs._BLOCK", 7)
    fit = make_panel(20, 40, missing).chunk(unit=9).panel.fe(STATIC, effects="unit")
    plain, enhanced = (fit.cd_test(method=name, seed=3).statistic for name in ("cdw", "cdw+"))
    assert enhanced - plain == pytest.approx(large_correlations(fit.resid, 2 * np.log(20) ** 0.5))
    total = large_correlations(fit.resid, stats.norm.isf(0.05 / 190**0.5))
    assert total and fit.exponent().statistic == pytest.approx(np.log(20 + 2 * total) / np.log(400))


def test_cdw_plus_finds_neighbours():
    values = np.random.default_rng(0).normal(size=(61, 80))
    apart, neighbours = panel_of(values), panel_of(values[1:] + values[:-1])
    assert apart.panel.cd_test("e", method="cdw+").statistics["n_pairs"] == 0
    assert neighbours.panel.cd_test("e", method="cdw+").pvalue < 1e-10


def test_what_is_quadratic_refuses_before_it_reads():
    lazy, reads = counting_reads(panel_of(np.random.default_rng(0).normal(size=(5001, 40))), 5001)
    fit = lazy.panel.fe("e ~ x")
    reads.clear()
    for call in (fit.exponent, lambda: fit.cd_test(method="cdw+")):
        with pytest.raises(xp.ModelError, match="at most 5,000 units"):
            call()
    assert not reads
    short = lazy.isel(time=slice(30)).panel
    plain, enhanced = (short.cd_test("e", method=name) for name in ("cdw", "cdw+"))
    assert enhanced.statistic == plain.statistic and "equals CDw" in enhanced.notes[0]


@pytest.mark.parametrize("options", [None, {}, {"averages_by": "industry"}])
def test_cdw_has_variance_one_with_entry_and_exit(options):
    """Over the signs, CDw's variance follows from the squares of the pairs' products."""
    ds = xp.simulate.register(3_000, n_industries=2, n_regions=0, reform=False).compute()
    noise = np.random.default_rng(0).normal(size=(2, *ds.y.shape))
    ds = ds.assign(y=0 * ds.y + noise[0], x=0 * ds.x + noise[1])
    with quietly():
        fit = None if options is None else ds.panel.ccep(**options)
    values = ds.y - ds.y.mean("time") if fit is None else fit.resid
    values = values.where(values.count("time") > 1)
    scores = np.nan_to_num(values / (values**2).mean("time") ** 0.5)
    variance = 2 * (((scores.T @ scores) ** 2).sum() - ((scores**2).sum(axis=1) ** 2).sum())
    test = ds.panel.cd_test("y", method="cdw") if fit is None else fit.cd_test()
    signs = 2 * by_unit(0, Purpose.RANDOM_SIGNS, 0, 3_000, 2) - 1
    total = ((signs @ scores) ** 2).sum() - (scores**2).sum()
    assert (test.statistic / total) ** 2 * variance == pytest.approx(1, abs=0.01)


def plain_exponent(values, n_factors):
    """With a sort for Holm's rule."""
    (n_units, n_periods), values = values.shape, values - values.mean(axis=1, keepdims=True)
    mean, factors = values.mean(axis=0), np.linalg.svd(values)[2][:n_factors]
    fits = [stats.linregress(mean, own) for own in values]
    ratios = np.abs([fit.slope / fit.stderr for fit in fits])
    order = np.argsort(-ratios)
    passes = ratios[order] >= stats.norm.isf(0.05 / np.arange(n_units, 0, -1))
    chosen = values[order[np.logical_and.accumulate(passes)]].mean(axis=0)
    rest = (mean - mean @ factors.T @ factors).var() / mean.var()
    ratio = mean.var(ddof=1) / chosen.var()
    alpha = 1 + (np.log(ratio) - rest) / np.log(n_units**2)
    slopes = sorted((fit.slope for fit in fits), key=abs)[-round(n_units**alpha) :]
    squares = (mean**2 - mean.var()) / mean.var(ddof=1)
    lags = np.column_stack([squares[k : k - 4] for k in range(4)])
    roots, (ssr,), *_ = np.linalg.lstsq(lags, squares[4:])
    variance = ssr / (n_periods - 4) / (1 - roots.sum()) ** 2 / n_periods
    variance += 4 * ratio * np.var(slopes, ddof=1) / n_units**alpha
    return alpha, np.sqrt(variance) / np.log(n_units**2)


@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from([20, 60]), st.booleans())
def test_a_variables_exponent_equals_the_plain_version(seed, n_moved, standardize):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(60, 40)) * rng.uniform(0.5, 2, (60, 1))
    values[:n_moved] += rng.uniform(0.5, 2, (n_moved, 1)) * rng.normal(size=40)
    ds = panel_of(1e6 + 1e3 * rng.permutation(values)).chunk(unit=25)
    found = ds.panel.exponent("e", n_factors=2, standardize=standardize)
    alpha, error = plain_exponent(stats.zscore(values, axis=1) if standardize else values, 2)
    assert found.statistic == pytest.approx(alpha)
    assert found.statistics["std_error"] == pytest.approx(error, rel=1e-3)


def test_an_exponent_is_saved_and_shown_as_an_estimate(tmp_path):
    found = make_panel().panel.exponent("y")
    found.save(tmp_path / "alpha.json")
    assert repr(xp.load_result(tmp_path / "alpha.json")) == repr(found)
    assert "estimate = " in repr(found) and "p-value" not in repr(found)


def test_no_unit_may_be_selected():
    with pytest.warns(xp.PanelWarning, match="No unit moves"):
        found = panel_of(np.random.default_rng(0).normal(size=(500, 200))).panel.exponent("e")
    assert np.isnan(found.statistic)


def test_mistakes():
    ds = make_panel()
    with pytest.raises(xp.ModelError, match="balanced"):
        make_panel(missing=0.1).panel.exponent("y")
    with pytest.raises(xp.ModelError, match="demeaning by period"):
        ds.assign(y=ds.y - ds.y.mean("unit")).panel.exponent("y")
    with pytest.raises(xp.ModelError, match="whatever the truth"):
        make_panel(40, 8).panel.fe(STATIC).exponent()
