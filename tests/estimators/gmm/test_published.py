"""The GMM estimators against Juodis and Sarafidis's Table 1, and against plm."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import plain_gmm, shared

WEIGHTS = {"c": "1", "y0": "first(lcons)", "y0sq": "first(lcons)**2"}
AS_PUBLISHED = {"first_step": "identity", "proxy_error": False, "windmeijer": False}
EMPLOYMENT = "log(emp) ~ lag(log(emp)) + log(wage) + log(capital)"


def water(column, **options):
    case, ds = shared.expected("sydney_water", column)
    names = column.split("_")[1:] or list(WEIGHTS)
    chosen = {"weights": [WEIGHTS[name] for name in names]}
    chosen["select"] = "regularize" if column == "MF" else None
    return case, ds.panel.factor_gmm(
        "lcons ~ lag(lcons) + price + rain + temp",
        endogenous=["price"],
        predetermined=["rain", "temp"],
        proxies=["smi"],
        **chosen | options,
    )


@pytest.mark.parametrize("column", ["M1_c", "M1_y0sq", "MF"])
def test_table_1_to_its_printed_digits(column):
    case, fit = water(column, **AS_PUBLISHED)
    assert_allclose(fit.params, case["coefficients"], atol=5e-4)
    assert_allclose(fit.tests["J"].statistic, case["J"], atol=0.05)
    assert_allclose(fit.tests["J"].pvalue, case["J_p"], atol=5e-4)
    assert_allclose(fit.statistics["bic"], case["bic"], atol=5e-3)
    assert_allclose(fit.long_run().loc["price", "estimate"], case["long_run_price"], atol=5e-4)
    assert (fit.nobs, fit.n_units) == (case["n_obs"], case["n_units"])
    assert [fit.statistics[name] for name in ("n_moments", "n_params", "n_factors")] == [
        case["n_moments"],
        case["n_params"],
        1,
    ]


def test_table_1_standard_errors():
    case, fit = water("M1_c", **AS_PUBLISHED)
    assert_allclose(fit.std_errors, case["standard_errors"], atol=5e-4)


@pytest.mark.parametrize("column", ["M1_c", "M1_y0sq", "MF"])
def test_the_tables_long_run_error_has_a_sign_of_the_gradient_reversed(column):
    case, fit = water(column, **AS_PUBLISHED)
    (alpha, beta), cov = fit.params.iloc[:2], fit.cov.to_numpy()[:2, :2]
    gradient = np.array([beta / (1 - alpha) ** 2, 1 / (1 - alpha)])
    assert_allclose(fit.long_run().loc["price", "std_error"], np.sqrt(gradient @ cov @ gradient))
    reversed_ = gradient * [-1, 1]
    assert_allclose(np.sqrt(reversed_ @ cov @ reversed_), case["long_run_price_se"], atol=5e-4)


@pytest.mark.parametrize("column", ["MF", "M1_c", "M1_y0", "M2_c_y0sq", "M2_y0_y0sq"])
@pytest.mark.parametrize("first_step", ["identity", "zz"])
@pytest.mark.parametrize("proxy_error", [False, True])
def test_every_setting_against_the_numpy_replication(column, first_step, proxy_error):
    case, fit = water(column, first_step=first_step, proxy_error=proxy_error)
    name = f"{first_step}_first_step_{'with' if proxy_error else 'no'}_psi"
    expected = case["numpy_replication"][name]
    assert_allclose(fit.params, expected["coefficients"], rtol=1e-6)
    assert_allclose(fit.std_errors, expected["se_windmeijer"], rtol=1e-6)
    assert_allclose(fit.statistics["bic"], expected["bic"], rtol=1e-6)
    assert fit.statistics["n_params"] == case["n_params"]


@pytest.mark.parametrize("criterion", ["ER", "GR"])
def test_the_ratios_find_one_factor_under_other_seeds(criterion):
    for seed in (1, 2, 3):
        assert water("MF", criterion=criterion, seed=seed)[1].statistics["n_factors"] == 1


def test_the_best_subset_has_one_factor_and_the_tables_bic():
    weights = ["1", "first(y)", "first(y)**2"]  # there is no variable y: it is the dependent one
    _, fit = water("MF", select="bic", n_factors=2, weights=weights, **AS_PUBLISHED)
    table = fit.tables["candidates"]
    assert (len(table), fit.statistics["n_factors"]) == (6, 1)
    for name, column in (("smi", "M1_c"), ("smi:first(lcons)**2", "M1_y0sq")):
        assert_allclose(
            table.bic[name], shared.expected("sydney_water", column)[0]["bic"], atol=5e-3
        )


@pytest.mark.parametrize("column", ["MDIF", "MSYS"])
def test_table_1_with_additive_effects(column):
    case, ds = shared.expected("sydney_water", column)
    fit = ds.panel.dynamic_gmm(
        "lcons ~ lag(lcons) + price + rain + temp",
        endogenous=["price"],
        effects="twoway",
        system=column == "MSYS",
        differences_only=["price", "rain", "temp"],
        windmeijer=False,
    )
    assert_allclose(fit.params, case["coefficients"], atol=5e-4)
    assert_allclose(fit.std_errors, case["standard_errors"], atol=5e-4)
    assert_allclose(fit.tests["J"].statistic, case["J"], atol=0.05)
    assert fit.statistics["n_moments"] == case["n_moments"]


@pytest.mark.filterwarnings("ignore:There are many moments")
def test_a_system_with_its_constant_against_pydynpd():
    """From its version 0.2.2, with "y L1.y x | gmm(y, 2:99) gmm(x, 2:99)"."""
    _, ds = shared.expected("empluk_gmm", "system")
    formula = "log(emp) ~ lag(log(emp)) + log(wage)"
    fit = ds.panel.dynamic_gmm(formula, system=True, endogenous=["wage"])
    assert_allclose(
        [*fit.params, fit.statistics["constant"]], [1.024788907, -0.6129583999, 1.855917313]
    )
    assert_allclose(
        [*fit.std_errors, fit.statistics["constant_std_error"]],
        [0.0244094603, 0.1060526841, 0.342083879],
    )
    assert_allclose(
        [fit.tests["J"].statistic, *serial(fit)], [104.7636097, -2.949348327, -2.314847007]
    )


@pytest.mark.parametrize("name", ["difference", "system"])
def test_against_plm(name):
    case, ds = shared.expected("empluk_gmm", name)
    fit = ds.panel.dynamic_gmm(EMPLOYMENT, system=name == "system", constant=False)
    assert_allclose(fit.params, case["coefficients"], rtol=1e-8)
    assert_allclose(fit.std_errors, case["standard_errors"], rtol=1e-8)
    assert_allclose(fit.tests["J"].statistic, case["J"], rtol=1e-8)
    assert fit.tests["J"].df == case["J_df"]


def serial(fit):
    return [fit.tests[name].statistic for name in ("AR(1)", "AR(2)")]


def test_serial_correlation_against_plm():
    case, ds = shared.expected("empluk_gmm", "difference")
    assert_allclose(serial(ds.panel.dynamic_gmm(EMPLOYMENT)), [case["ar1"], case["ar2"]], rtol=1e-8)


def test_plm_differs_on_the_system_only_by_leaving_the_levels_out_of_a_covariance():
    case, ds = shared.expected("empluk_gmm", "system")
    y, *exogenous = (np.log(ds[name].values) for name in ("emp", "wage", "capital"))
    model = (y, [plain_gmm.lag(y), *exogenous], [(y, 1)], exogenous)
    _, as_plm = plain_gmm.dynamic_gmm(*model, system=True, constant=False, levels_in_ar=False)
    assert_allclose(as_plm, [case["ar1"], case["ar2"]], rtol=1e-7)
    _, in_full = plain_gmm.dynamic_gmm(*model, system=True, constant=False)
    assert_allclose(
        serial(ds.panel.dynamic_gmm(EMPLOYMENT, system=True, constant=False)), in_full, rtol=1e-7
    )
