"""Long-run forms, pooled slopes and instruments against published fits, in memory and in chunks."""

import pytest
from numpy.testing import assert_allclose

import xpanel as xp
from tests import shared
from tests.panels import quietly

OECD = "diff(c) ~ lag(c) + pi + y + diff(pi) + diff(y)"


@pytest.fixture(params=[None, 7])
def load(request):
    def case_and_panel(name):
        case, ds = shared.expected("toolkit", name)
        return case, (ds.chunk({next(iter(ds.dims)): request.param}) if request.param else ds).panel

    return case_and_panel


def check(case, **found):
    for name, values in found.items():
        tolerance = case["tolerance"]
        atol = tolerance[name] if isinstance(tolerance, dict) else tolerance
        assert_allclose(values, case[name], rtol=0, atol=atol, err_msg=name)


def check_table(case, table):
    rows = table.loc[case["terms"]]
    check(case, coefficients=rows["estimate"], standard_errors=rows["std_error"])


def test_pmg_gives_xtpmg_and_the_paper_on_consumption(load):
    case, panel = load("oecd_pmg")
    fit = panel.pmg(OECD, averages=[], vcov="information")
    check_table(case, fit.tidy())
    check(case, short_run=fit.tables["short_run"]["estimate"], loglik=fit.statistics["loglik"])
    case, panel = load("pss_pmg")
    effects = panel.pmg(OECD, averages=[]).long_run(of="units")
    check(case, coefficients=effects.loc[case["terms"], "estimate"])


def test_pmg_gives_xtpmg_on_exchange_rates(load):
    case, panel = load("rates_pmg")
    formula = "diff(logfeer) ~ lag(logfeer) + logreer + diff(logreer)"
    fit = panel.pmg(formula, averages=[], vcov="information")
    short_run = fit.tables["short_run"]
    check_table(case, fit.long_run())
    check(case, short_run=short_run["estimate"], short_run_standard_errors=short_run["std_error"])
    check(case, loglik=fit.statistics["loglik"])


def test_mean_group_and_fixed_effects_give_pesaran_shin_and_smiths_table(load):
    case, panel = load("pss_mg")
    check_table(case, panel.ccemg(OECD, averages=[]).long_run(of="units"))
    case, panel = load("pss_dfe")
    check_table(case, panel.fe(OECD, effects="unit").long_run())


def test_cs_ardl_gives_csdm(load):
    case, panel = load("pwt_csardl")
    formula = "log_rgdpo ~ lag(log_rgdpo) + log_ck + lag(log_ck) + log_hc + lag(log_hc)"
    fit = panel.ccemg(formula, average_lags=3)
    with pytest.warns(xp.PanelWarning) as caught:
        check_table(case, fit.long_run(of="units"))
    assert "not stable in 1 unit" in str(caught[0].message)


def test_pooled_error_correction_gives_xtdcce2(load):
    case, panel = load("rates_csecm_lags0")
    fit = panel.ccemg(
        "diff(logreer) ~ lag(logreer) + logfeer + diff(logfeer)",
        pooled=["lag(logreer)", "logfeer"],
        averages=["logreer", "logfeer"],
    )
    rows = fit.tidy()
    rows.loc["logfeer"] = fit.long_run().loc["logfeer"]
    check(case, coefficients=rows["estimate"], n_obs=fit.nobs)
    assert_allclose(rows["std_error"], case["numpy_replication"]["joint_standard_errors"])


def test_pooled_instruments_give_ivreg(load):
    case, panel = load("pwt_iv_pooled")
    with quietly():
        fit = panel.ccep(
            "log_rgdpo ~ log_ck + log_ngd",
            endogenous=["log_ck"],
            instruments=["lag(log_ck)", "lag(log_ck, 2)"],
            averages=["log_rgdpo", "log_ck", "log_ngd"],
        )
    check_table(case, fit.tidy())
    assert fit.nobs == 4278
