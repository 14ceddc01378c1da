"""Fixed and interactive effects, CD and CIPS against plm, xtife, phtt, Stata and a paper."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import plain_pc, shared
from tests.estimators.cce.test_published import GROWTH, close

PANELS = ("produc", "cigar", "rd_spillovers", "xtdcce2_pwt")
CIGAR = "log(sales) ~ log(price/cpi) + log(ndi/cpi)"
EFFECTS = {"none": "none", "unit": "unit", "two-way": "twoway"}


def formula_of(panel):
    return re.match(r"plm\((.*), data=", shared.expected(panel, "fe_twoways")[0]["call"])[1]


def cases(name, start):
    content = json.loads(shared.path("expected", f"{name}.json").read_text())
    return [case for case in content["cases"] if case["id"].startswith(start)]


@pytest.mark.parametrize("panel", PANELS)
@pytest.mark.parametrize(("model", "effects"), [("twoways", "twoway"), ("individual", "unit")])
def test_within_matches_plm(panel, model, effects):
    case, ds = shared.expected(panel, f"fe_{model}")
    fit = ds.panel.fe(formula_of(panel), effects=effects)
    assert (fit.nobs, fit.n_units) == (case["n_obs"], case["n_units"])
    assert_allclose(fit.params, case["coefficients"], rtol=1e-9)
    assert_allclose(fit.cov, case["vcov"], rtol=1e-8)
    assert_allclose((fit.resid**2).sum(), case["ssr"], rtol=1e-9)


@pytest.mark.parametrize(
    ("panel", "model"),
    # plm demeans by period first, which is not the two-way fit on an unbalanced panel.
    [(p, m) for p in PANELS for m in ("mg", "dmg") if (p, m) != ("rd_spillovers", "dmg")],
)
def test_mean_groups_match_plm(panel, model):
    case, ds = shared.expected(panel, f"pmg_{model}")
    effects = "unit" if model == "mg" else "twoway"
    fit = ds.panel.fe(formula_of(panel), effects=effects, mean_group=True)
    slopes = [case["terms"].index(term) for term in fit.params.index]
    close(fit.params, np.take(case["coefficients"], slopes))
    close(fit.std_errors, np.take(case["standard_errors"], slopes))


@pytest.mark.parametrize("years", ["1962_1982", "1983_2003"])
def test_fe_reproduces_table_5(years):
    case, ds = shared.expected("djo", f"fe_{years}")
    fit = ds.panel.fe(GROWTH, time_by=["region", "poor"])
    assert fit.nobs == case["n_obs"]
    assert np.round(fit.params, 2).tolist() == case["coefficients"]
    assert np.round(fit.long_run()["estimate"], 2).tolist() == case["cumulative_rich_poor"]


def test_ife_matches_xtife_phtt_and_julia():
    found = cases("cigar_ife", "")
    assert len(found) > 15
    ds = shared.expected("cigar_ife", found[0]["id"])[1]
    for case in found:
        _, effects, count, *levels = case["id"].split("_")
        options = {"n_factors": int(count[1:]), "effects": EFFECTS[effects], "correction": None}
        fit = ds.panel.ife("sales ~ price" if levels else CIGAR, **options)
        assert fit.converged
        close(fit.params, case["coefficients"])
        if "ssr" in case:
            assert_allclose((fit.resid**2).sum(), case["ssr"], rtol=1e-9)


def test_the_plain_ife_has_phtts_errors_and_ours_are_its_clustered_ones():
    case, ds = shared.expected("cigar_ife", "phtt_unit_r2")
    logs = np.log(ds.assign(price=ds.price / ds.cpi, ndi=ds.ndi / ds.cpi))
    slopes, _, net = plain_pc.bai(plain_pc.arrays(logs, "sales", "price", "ndi"), 2)
    rows = net.reshape(-1, 3)
    variance = case["ssr"] / (len(rows) - 3 * 46 - 2 * 30)
    classical = np.sqrt(variance * np.linalg.inv(rows[:, 1:].T @ rows[:, 1:]).diagonal())
    assert_allclose(classical, case["standard_errors"], rtol=0.006)
    fit = ds.panel.ife(CIGAR, n_factors=2, correction=None)
    assert_allclose(fit.std_errors, plain_pc.std_errors(net, slopes), rtol=1e-7)


@pytest.mark.filterwarnings("ignore:Entry and exit:xpanel.PanelWarning")
@pytest.mark.parametrize("panel", PANELS)
def test_cd_matches_plm(panel):
    formula, ds = formula_of(panel), shared.expected(panel, "ccep")[1]
    tests = {
        "y": ds.panel.cd_test(formula.partition("~")[0]),
        "unit_ols": ds.panel.fe(formula, effects="unit", mean_group=True).cd_test(),
        "fe_individual": ds.panel.fe(formula, effects="unit").cd_test(),
        "fe_twoways": ds.panel.fe(formula).cd_test(method="cd"),
        "ccep": ds.panel.ccep(formula).cd_test(method="cd"),
        "ccemg": ds.panel.ccemg(formula).cd_test(method="cd"),
    }
    expected = {case["id"].removeprefix("pcdtest_cd_"): case for case in cases(panel, "pcdtest_cd")}
    assert set(expected) == set(tests)
    for name, case in expected.items():
        close([tests[name].statistic, tests[name].pvalue], [case["statistic"], case["p_value"]])


def test_cd_matches_xtdcce2():
    case, ds = shared.expected("xtdcce2_pwt_published", "stata_dcce_cd")
    formula = "log_rgdpo ~ lag(log_rgdpo) + log_ck + log_ngd + log_hc"
    fit = ds.sel(time=slice(1962, None)).panel.ccemg(formula, average_lags=3)
    assert round(fit.cd_test(method="cd").statistic, 2) == case["cd"]


@pytest.mark.parametrize("panel", PANELS)
def test_cips_matches_plm(panel, monkeypatch):
    monkeypatch.setattr("xpanel.diagnostics.unit_root.DRAWS", 20)  # the statistic needs none
    variable, ds = formula_of(panel).partition("~")[0], shared.expected(panel, "ccep")[1]
    found = cases(panel, "cips")
    assert len(found) >= 4
    for case in found:
        _, kind, lags = case["id"].split("_")
        test = ds.panel.cips(
            variable, lags=int(lags[-1]), trend=kind == "trend", constant=kind != "none"
        )
        close(test.statistic, case["statistic"])
