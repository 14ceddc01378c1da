"""amg, defactored_iv, cointegration_test and the exponents, from the command line."""

import pytest
from click.testing import CliRunner

import xpanel as xp
from tests.panels import STATIC, assert_same_fit, make_panel
from xpanel.cli import main


@pytest.fixture
def run(tmp_path):
    xp.save_panel(make_panel(12), tmp_path / "panel.zarr")

    def fit(formula, flags):
        files = [str(tmp_path / "panel.zarr"), "--output", str(tmp_path / "out.json")]
        done = CliRunner().invoke(main, ["fit", *files, formula, "--overwrite", *flags.split()])
        assert done.exit_code == 0, done.output
        return xp.load_result(tmp_path / "out.json")

    return fit


def test_estimators(run):
    panel = make_panel(12).panel
    fit = run(STATIC, "--method amg --impose --exponent --cd-test cdw+")
    assert_same_fit(fit, expected := panel.amg(STATIC, impose=True))
    assert fit.tests["exponent"].statistic == pytest.approx(expected.exponent().statistic)
    assert fit.tests["cd"].statistic == pytest.approx(expected.cd_test(method="cdw+").statistic)
    flags = "--endogenous z --instruments g --proxies x --n-residual-factors 2 --standardize"
    options = {"endogenous": "z", "instruments": "g", "proxies": "x", "n_residual_factors": 2}
    expected = panel.defactored_iv(STATIC, standardize=True, **options)
    assert_same_fit(run(STATIC, f"--method defactored_iv {flags}"), expected)


def test_diagnostics(run):
    panel = make_panel(12).panel
    found = run("y", "--method exponent --n-factors 2")
    assert found.statistic == pytest.approx(panel.exponent("y", n_factors=2).statistic)
    found = run(STATIC, "--method cointegration_test --lags 0")
    assert found.statistic == pytest.approx(panel.cointegration_test(STATIC, lags=0).statistic)
