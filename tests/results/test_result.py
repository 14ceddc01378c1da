import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import xpanel as xp
from tests.panels import make_panel

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def fit():
    return make_panel(n_periods=30).panel.ccep("y ~ lag(y) + x + lag(x) + x:z")


def test_inference_is_normal(fit):
    assert_allclose(fit.std_errors, np.sqrt(np.diag(fit.cov)))
    assert_allclose(fit.pvalues, 2 * stats.norm.sf(abs(fit.params / fit.std_errors)))
    assert_allclose(fit.conf_int(0.9).T, stats.norm.interval(0.9, fit.params, fit.std_errors))
    with pytest.raises(xp.ModelError, match="between 0 and 1"):
        fit.conf_int(95)


@pytest.mark.parametrize(
    ("text", "matrix", "target"),
    [
        ("x + lag(x) = 1", [[0, 1, 1, 0]], [1]),
        ("2*x:z == lag(x, 1)", [[0, 0, -1, 2]], [0]),
        ("x = lag(x) = 0", [[0, 1, 0, 0], [0, 0, 1, 0]], [0, 0]),
        ("lag(y) = 0.4, `x:z`", [[1, 0, 0, 0], [0, 0, 0, 1]], [0.4, 0]),
        (["lag(y) = 0.4", "x:z = 0"], [[1, 0, 0, 0], [0, 0, 0, 1]], [0.4, 0]),
    ],
)
def test_wald(fit, text, matrix, target):
    matrix = np.array(matrix)
    distance = matrix @ fit.params - target
    statistic = distance @ np.linalg.solve(matrix @ fit.cov.values @ matrix.T, distance)
    test = fit.wald(text)
    assert test.df == len(target)
    assert_allclose([test.statistic, test.pvalue], [statistic, stats.chi2.sf(statistic, test.df)])


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("(x + lag(x)) / (1 - lag(y))", lambda b: (b[1] + b[2]) / (1 - b[0])),
        ("log(0.5) / log(lag(y))", lambda b: np.log(0.5) / np.log(b[0])),
        ("abs(-x)^3 * exp(x:z)", lambda b: abs(b[1]) ** 3 * np.exp(b[3])),
    ],
)
def test_nlcom_is_the_delta_method(fit, text, function):
    b = fit.params.to_numpy()
    gradient = np.array([(function(b + s) - function(b - s)) / 2e-6 for s in 1e-6 * np.eye(4)])
    row = fit.nlcom(text).loc[text]
    assert_allclose(row["estimate"], function(b))
    assert_allclose(row["std_error"], np.sqrt(gradient @ fit.cov @ gradient), rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("z = 0", "no coefficient 'z'"),
        ("lag(x, 2) = 0", r"no coefficient 'lag\(x, 2\)'. Did you mean 'lag\(x\)'"),
        ("x = 0, 2 * x = 0", "not independent"),
        ("1 = 1", "do not depend"),
        ("x > 0", "Cannot evaluate"),
        ("x = ", "Cannot read"),
        ("log(-x) = 0", "no finite value"),
        ("print(x)", "Cannot evaluate"),
    ],
)
def test_bad_restrictions(fit, text, message):
    with pytest.raises(xp.FormulaError, match=message):
        fit.wald(text)


def test_long_run_sums_the_lags(fit):
    effects = fit.long_run()
    assert list(effects.index) == ["x", "x:z"]
    assert_allclose(effects, fit.nlcom(["(x + lag(x)) / (1 - lag(y))", "x:z / (1 - lag(y))"]))


def test_long_run_is_the_same_in_error_correction_form():
    ds = make_panel()
    levels = ds.panel.ccep("y ~ lag(y) + lag(y, 2) + x + lag(x)")
    differences = ds.panel.ccep("diff(y) ~ lag(y) + lag(diff(y)) + diff(x) + lag(x)")
    pd.testing.assert_frame_equal(differences.long_run(), levels.long_run())


def test_long_run_refuses_or_warns_where_it_has_no_meaning():
    ds = make_panel()
    with pytest.raises(xp.ModelError, match="nlcom"):
        ds.panel.ccep("y ~ lag(y) + lag(y):x").long_run()
    with pytest.raises(xp.ModelError, match="nlcom"):
        ds.panel.ccep("I(y - z) ~ lag(y) + x").long_run()
    with pytest.warns(xp.PanelWarning, match="No term is a lag of 'y'"):
        ds.assign(before=ds.y.shift(time=1)).panel.ccep("y ~ before + x").long_run()
    explosive = ds.assign(y=ds.y + ds.g.isel(time=0) * 1.5 ** (ds.time - 2000))
    with pytest.warns(xp.PanelWarning, match="not stable"):
        explosive.panel.ccep("y ~ lag(y) + x", averages=[]).long_run()


def test_the_summary_states_the_model():
    fit = make_panel().panel.ccep("y ~ lag(y) + x", average_lags=2, trend=True)
    text = " ".join(repr(fit).split())
    assert "Observations 880 Units 40 Periods 2002 to 2023" in text
    assert "40 lack a regressor or a lag; 40 lack an average" in text
    assert "constant, trend Averages y, lag(y), x, lag(y, 2), lag(x), lag(x, 2)" in text
    assert "clustered by unit" in text
    assert "ccep is biased unless T is long" in text


def test_names_stay_text_in_html():
    fit = make_panel().rename(x="<b>x").panel.ccep("y ~ `<b>x`")
    assert "<b>" not in fit._repr_html_()
    assert fit._repr_html_().count("&lt;b&gt;x") == 3


def test_to_dataset(fit):
    dataset = fit.to_dataset()
    assert dataset.estimate.sel(term="x") == fit.params["x"]
    assert_allclose(dataset["cov"], fit.cov)


def test_changing_what_a_result_returns_does_not_change_it(fit):
    before, params, cov = fit.to_json(), fit.params, fit.cov
    params[:] = cov.iloc[:] = 0
    assert fit.to_json() == before


def test_save_and_load(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = xp.load_result(tmp_path / "fit.json")
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(loaded.long_run(), fit.long_run(), check_exact=True)
    with pytest.raises(xp.ModelError, match="holds no unit's data"):
        _ = loaded.resid
    with pytest.raises(xp.StoreError, match="overwrite=True"):
        fit.save(tmp_path / "fit.json")
    fit.save(tmp_path / "fit.json", overwrite=True)
    assert [file.name for file in tmp_path.iterdir()] == ["fit.json"]


def test_a_saved_result_names_no_unit():
    ds = make_panel(400)
    ds.y[5, 3:] = np.nan
    with pytest.warns(xp.PanelWarning):
        text = ds.panel.ccemg("y ~ x").to_json()
    assert not any(unit in text for unit in ds.unit.values)
    assert len(text) < 1500


@pytest.mark.filterwarnings("ignore:The choice of")
@pytest.mark.parametrize("method", ["loadings_test", "n_factors"])
def test_tests_and_factor_counts_load_too(method, tmp_path):
    output = getattr(make_panel().panel, method)("y ~ x")
    output.save(tmp_path / "saved.json")
    loaded = xp.load_result(tmp_path / "saved.json")
    assert (type(loaded), repr(loaded)) == (type(output), repr(output))
    assert loaded.to_json() == output.to_json()


def test_format_1_of_the_other_outputs_loads():
    assert xp.load_result(FIXTURES / "test_v1.json").tests["additive_effects"].df == 1
    assert xp.load_result(FIXTURES / "factor_count_v1.json").choices["ER"] == 2


def test_format_1_loads():
    fit = xp.load_result(FIXTURES / "result_v1.json")
    assert (fit.method, fit.nobs, fit.n_units, fit.converged) == ("ccepbc", 768, 48, True)
    assert list(fit.long_run().index) == ["log(emp)"]
    assert "exact unit bootstrap" in fit.summary()
    assert_allclose(fit.draws.std(), fit.std_errors)
    assert fit.tests["cd"].statistics == {"n_units": 48}
    assert np.isnan(fit.tests["cd"].pvalue)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: json.dumps(content)[:200], "Cannot read"),
        (lambda content: "[1]", "not a result"),
        (lambda content: json.dumps(content | {"format_version": 99}), "Upgrade"),
        (lambda content: json.dumps(content | {"params": [1]}), "damaged"),
    ],
)
def test_bad_result_files(fit, tmp_path, change, message):
    (tmp_path / "fit.json").write_text(change(json.loads(fit.to_json())))
    with pytest.raises(xp.StoreError, match=message):
        xp.load_result(tmp_path / "fit.json")
