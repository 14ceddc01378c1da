"""This family under any chunking and scheduler, with a long T, and in the bootstrap."""

import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xpanel as xp
from tests.cli.test_cli import KEYS, xpanel
from tests.estimators.pc.test_plain import grouped, integrated
from tests.panels import DYNAMIC, STATIC, assert_same_fit, counting_reads, make_panel, quietly
from xpanel import methods
from xpanel.engine.resample import Counts

# The method, its formula or variable, its options, and how often it reads the data.
CALLS = {
    "fe": ("fe", DYNAMIC, {}, 2),
    "fe by group": ("fe", STATIC, {"time_by": ["region", "size"], "mean_group": True}, 2),
    "ife": ("ife", DYNAMIC, {"effects": "twoway", "correction": "moon-weidner"}, 2),
    "ife without effects": ("ife", STATIC, {"effects": "none"}, 3),
    "ife with holes": ("ife", STATIC, {"n_factors": 1}, 3),
    "pc": ("pc", STATIC, {}, 2),
    "cupfm": ("cupfm", STATIC, {"kernel": "quadratic-spectral"}, 2),
    "loadings": ("loadings_test", STATIC, {"vcov": "nonparametric"}, 2),
    "cdw": ("cd_test", "g", {"cd_method": "cdw", "seed": 3}, 1),
    "cd*": ("cd_test", "g", {"cd_method": "cd*"}, 2),
    "count": ("n_factors", "g", {}, 1),
    "cips": ("cips", "x", {}, 2),
    "slopes": ("slope_test", STATIC, {}, 3),
}
ON_COMPONENTS = ["ife", "ife without effects", "pc", "cupfm", "loadings", "cd*", "count"]


def panel_for(name, n_periods=24):
    if name == "cupfm":
        return integrated(40, n_periods)
    return grouped(
        make_panel(40, n_periods, missing=0.1 * (name.startswith("fe") or "holes" in name))
    )[0]


def figures(ds, name):
    method, formula, options, _ = CALLS[name]
    with quietly():
        result = methods.call(ds, method, formula, options)
    if isinstance(result, xp.Result):
        return [*result.params, *result.std_errors, result.nobs, result.converged]
    if isinstance(result, xp.TestResult):
        return [result.statistic, *(test.statistic for test in result.tests.values())]
    return [*result.choices, *result.eigenvalues]


@pytest.mark.parametrize("name", CALLS)
def test_any_chunking_gives_the_same_in_few_reads(name):
    ds = panel_for(name)
    expected = figures(ds, name)
    lazy, reads = counting_reads(ds, chunk_units=13)  # the last chunk has one unit
    assert_allclose(figures(lazy, name), expected, rtol=1e-8, equal_nan=False)
    # A grouping variable is read once more, on its own.
    assert {n - (variable == "size") for (variable, _), n in reads.items()} == {CALLS[name][3]}
    awkward = ds.transpose().isel(time=slice(None, None, -1)).chunk(unit=17, time=10)
    assert_allclose(figures(awkward, name), expected, rtol=1e-8)


def test_a_cluster_gives_the_same(client):
    for name in CALLS:
        ds = panel_for(name)
        assert_allclose(figures(ds.chunk(unit=20), name), figures(ds, name), rtol=1e-8)
    ds, bootstrap = panel_for("pc"), xp.Bootstrap(9)
    for method, options in (("fe", {"time_by": "region"}), ("ife", {"n_factors": 2})):
        fits = [
            getattr(d.panel, method)(STATIC, vcov=bootstrap, **options) for d in (ds, ds.chunk())
        ]
        assert_same_fit(*fits, rtol=1e-7)


def test_per_unit_output_is_lazy():
    ds = make_panel()
    lazy, reads = counting_reads(ds)
    fit, eager = lazy.panel.ife(DYNAMIC), ds.panel.ife(DYNAMIC)
    reads.clear()
    loadings = fit.loadings
    assert not reads
    assert_allclose(loadings, eager.loadings, atol=1e-8)
    assert_allclose(fit.cd_test().statistic, eager.cd_test().statistic)


@pytest.mark.parametrize("name", ON_COMPONENTS)
def test_components_in_a_few_directions_are_the_exact_ones(monkeypatch, name):
    ds = panel_for(name, n_periods=120)
    whole = figures(ds, name)
    monkeypatch.setattr("xpanel.estimators.pc.moments._MAX_WHOLE_PERIODS", 0)
    monkeypatch.setattr("xpanel.kernels.long_run._DIRECT_PERIODS", 0)
    assert_allclose(figures(ds, name), whole, rtol=1e-6)


@pytest.mark.parametrize("method", ["fe", "pc", "ife", "cupfm", "cd_test"])
def test_a_long_panel_makes_no_matrix_of_periods(method):
    design = xp.simulate.bai_kao if method == "cupfm" else xp.simulate.kapetanios_serlenga_shin
    ds = design(20, 4_000).compute()
    options = {"fe": {}, "cd_test": {"method": "cd*", "n_factors": 2}}.get(method, {"n_factors": 2})
    tracemalloc.start()
    with quietly():
        result = getattr(ds.panel, method)(**options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4_000**2 * 8 / 4
    assert method == "cd_test" or (
        result.converged and abs(result.params - ds.true_params).max() < 0.3
    )


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("fe", {"effects": "unit"}),
        ("fe", {}),
        ("fe", {"time_by": ["region", "size"], "mean_group": True}),
        ("ife", {"n_factors": 2}),
        ("ife", {"n_factors": 2, "effects": "twoway", "correction": "moon-weidner"}),
        ("ife", {"n_factors": 2, "effects": "none"}),
        ("pc", {"n_factors": 2}),
        ("pc", {"n_factors": 2, "mean_group": True}),
    ],
)
def test_a_draw_is_the_fit_on_the_resampled_units(method, options):
    ds = panel_for(method)
    fit = getattr(ds.panel, method)(DYNAMIC, vcov=xp.Bootstrap(3, seed=5), **options)
    assert_allclose(fit.params, getattr(ds.panel, method)(DYNAMIC, **options).params)
    for draw, counts in enumerate(Counts(5, 40).of(range(3), 0, 40)):
        resampled = ds.isel(unit=np.repeat(np.arange(40), counts.astype(int))).drop_vars("unit")
        refit = getattr(resampled.panel, method)(DYNAMIC, **options)
        assert_allclose(fit.draws.iloc[draw], refit.params, rtol=1e-7)


@pytest.mark.parametrize("method", ["fe", "ife", "pc"])
def test_the_grouped_bootstrap_agrees_with_the_clustered_errors(method):
    estimator = getattr(xp.simulate.kapetanios_serlenga_shin(4_000, 20).compute().panel, method)
    fit = estimator(vcov=xp.Bootstrap(999, groups=1_000))
    assert "held fixed" in " ".join(fit.summary().split())
    assert_allclose(fit.std_errors, estimator().std_errors, rtol=0.1)


def test_a_checkpoint_knows_the_groups_in_text(tmp_path):
    ds, vcov = panel_for("fe"), xp.Bootstrap(4, checkpoint=tmp_path / "draws.json")
    ds.panel.fe(STATIC, time_by=["region"], vcov=vcov)
    with pytest.raises(xp.StoreError, match="differs in: data"):
        ds.assign(region=ds.region.roll(unit=1)).panel.fe(STATIC, time_by=["region"], vcov=vcov)
    with pytest.raises(xp.StoreError, match="model"):
        ds.panel.fe(STATIC, time_by=["region"], mean_group=True, vcov=vcov)


@pytest.mark.parametrize("index", [pd.date_range, pd.period_range, None])
def test_a_saved_fit_keeps_its_factors_and_its_test(tmp_path, index):
    ds = xp.simulate.kapetanios_serlenga_shin(50, 20, experiment=3).compute()
    ds = ds.assign_coords(time=index("2000", periods=20, freq="D")) if index else ds
    fit = ds.panel.pretest()
    fit.save(tmp_path / "fit.json")
    for copy in (xp.load_result(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert copy.factors.equals(fit.factors)
        assert (copy.tests, repr(copy)) == (fit.tests, repr(fit))
    assert fit.factors.shape == (20, 2)
    with pytest.raises(xp.ModelError, match="holds no unit's data"):
        xp.load_result(tmp_path / "fit.json").cd_test()


@pytest.mark.parametrize("name", [name for name in CALLS if name != "fe by group"])
def test_the_command_line_and_json(tmp_path, name):
    method, formula, options, _ = CALLS[name]
    ds = panel_for(name)
    ds.rename(unit="firm", time="year").to_dataframe().to_csv(tmp_path / "t.csv")
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    arguments = ("fit", tmp_path / "t.csv", formula, *KEYS, "--method", method, *flags)
    printed = xpanel(*arguments, "--output", tmp_path / "out.json").stdout
    with quietly():
        result = methods.call(ds, method, formula, options)
    assert printed == f"{result}\n"
    saved, expected = json.loads((tmp_path / "out.json").read_text()), json.loads(result.to_json())
    key = next(key for key in ("params", "statistic", "eigenvalues") if key in expected)
    assert_allclose(saved[key], expected[key], rtol=1e-7)


def test_residuals_are_tested_from_the_command_line(tmp_path):
    store = tmp_path / "s.zarr"
    xpanel("simulate", "kapetanios-serlenga-shin", store, "--n-units", 50, "--experiment", 3)
    printed = json.loads(xpanel("fit", store, "--cd-test", "auto", "--json").stdout)
    test = xp.open_panel(store).panel.ccep().cd_test(method="cdw")
    assert printed["tests"]["cd"]["statistic"] == pytest.approx(test.statistic)
    assert "is for the bootstrap" in xpanel("fit", store, "--method", "fe", "--seed", 1).stderr
