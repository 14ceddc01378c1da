"""The CCE estimators against R's plm, GAUSS and De Vos and Everaert's Table 5."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import shared

MODELS = ("ccep", "ccep_trend", "ccemg", "ccemg_trend", "ccep_dynamic", "ccemg_dynamic")
PLM_CASES = [
    (panel, model)
    for panel in ("produc", "cigar", "rd_spillovers", "xtdcce2_pwt")
    for model in MODELS
    if not (panel == "rd_spillovers" and model.endswith("dynamic"))
]
GROWTH = "growth ~ lag(growth) + temp_rich + lag(temp_rich) + temp_poor + lag(temp_poor)"


def close(actual, desired):
    assert_allclose(actual, desired, rtol=0, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Entry and exit:xpanel.PanelWarning")
@pytest.mark.parametrize(("panel", "model"), PLM_CASES)
def test_matches_plm(panel, model):
    case, ds = shared.expected(panel, model)
    formula = re.match(r"pcce\((.*), data=", case["call"])[1]
    estimator = getattr(ds.panel, model.partition("_")[0])
    trend = "trend=TRUE" in case["call"]

    fit = estimator(formula, trend=trend, vcov="nonparametric")

    assert list(fit.params.index) == case["terms"]
    assert (fit.nobs, fit.n_units) == (case["n_obs"], case["n_units"])
    close(fit.params, case["coefficients"])
    close(fit.std_errors, case.get("se_rescaled_to_mean_T_derived", case["standard_errors"]))
    assert_allclose((fit.resid**2).sum(), case["ssr"], rtol=1e-6)
    if fit.method == "ccep":
        close(estimator(formula, trend=trend).std_errors, case["se_cluster_unit_hc0"])


def test_unit_coefficients_match_plm():
    case, ds = shared.expected("cigar", "ccemg")
    fit = ds.panel.ccemg("log(sales) ~ log(price/cpi) + log(ndi/cpi)")
    by_id = dict(zip(map(str, ds.unit.values), fit.unit_params.values, strict=True))
    close([by_id[str(unit)] for unit in case["unit_ids"]], case["unit_coefficients"])


@pytest.mark.parametrize(
    ("case_id", "formula", "options", "first_year"),
    [
        ("gauss_mg", "log_rgdpo ~ log_ck + log_ngd", {"averages": []}, 1960),
        ("gauss_ccemg", "log_rgdpo ~ log_ck + log_ngd", {}, 1960),
        # The published sample starts in 1965, a year later than three lags of the averages need.
        (
            "gauss_dccemg",
            "log_rgdpo ~ lag(log_rgdpo) + log_ck + log_ngd",
            {"extra_averages": ["log_hc"], "average_lags": 3},
            1962,
        ),
    ],
)
def test_matches_published_mean_groups(case_id, formula, options, first_year):
    case, ds = shared.expected("xtdcce2_pwt_published", case_id)
    fit = ds.sel(time=slice(first_year, None)).panel.ccemg(formula, **options)
    assert fit.nobs == case["n_obs"]
    close(fit.params, case["coefficients"])
    close(fit.std_errors, case["standard_errors"])


@pytest.mark.parametrize("years", ["1962_1982", "1983_2003"])
@pytest.mark.parametrize("method", ["ccep", "ccepbc"])
def test_reproduces_table_5(method, years):
    case, ds = shared.expected("djo", f"{method}_{years}")
    fit = getattr(ds.panel, method)(GROWTH)
    assert fit.nobs == case["n_obs"]
    assert np.round(fit.params, 2).tolist() == case["coefficients"]
    assert np.round(fit.long_run()["estimate"], 2).tolist() == case["cumulative_rich_poor"]
