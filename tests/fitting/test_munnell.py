"""Other programs' figures for the panel that comes with the package.

In R 4.2 with plm 2.6 and sandwich 3.0, and in pyfixest 0.60, on xpanel/datasets/munnell.csv:

    f <- log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp
    p <- pdata.frame(d, c("state", "year"))

`initial` is a state's first letter, `band` is floor(2 unemp), and `w` a state's first emp.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpanel as xp

pytestmark = pytest.mark.filterwarnings("ignore:There are only:xpanel.PanelWarning")

SHORT = "log(gsp) ~ log(pc) + log(emp)"


@pytest.fixture(scope="module")
def ds():
    ds = xp.datasets.munnell()
    initial = ("unit", [state[0] for state in ds.unit.values])
    return ds.assign(initial=initial, band=np.floor(2 * ds.unemp), w=ds.emp.isel(time=0, drop=True))


def check(fit, params, std_errors, atol=1e-8):
    assert_allclose([fit.params, fit.std_errors], [params, std_errors], rtol=0, atol=atol)


def test_ccep_matches_plm(ds):
    """pcce(f, p, model = "p")"""
    params = [0.0432374947728, 0.0363921949387, 0.820963122695, -0.00209254373672]
    std_errors = [0.104112537461, 0.0368431903491, 0.139020209777, 0.00149729003711]
    check(ds.panel.ccep(vcov="nonparametric"), params, std_errors, atol=1e-6)


def test_ccemg_matches_plm(ds):
    """pcce(f, p, model = "mg")"""
    params = [0.0899849736042, 0.0335784044906, 0.625865746532, -0.00311779283358]
    std_errors = [0.11760416212, 0.0423361925525, 0.107172014508, 0.00143888139538]
    check(ds.panel.ccemg(), params, std_errors, atol=1e-6)


def test_fe_matches_plm(ds):
    """m <- plm(f, p, effect = "twoways"); vcovHC(m, type = "HC0")"""
    params = [-0.0301760565798, 0.168828035407, 0.769306196203, -0.00422109260354]
    std_errors = [0.0569190421661, 0.0837359487486, 0.0831378454284, 0.00312288578327]
    check(ds.panel.fe(), params, std_errors)


def test_weighted_clustered_ccep_matches_lm(ds):
    """With y, a and b the three logs, and ybar, abar and bbar their weighted means by year:

    m <- lm(y ~ a + b + state * (ybar + abar + bbar), d, weights = w)
    vcovCL(m, ~initial, type = "HC0")
    """
    fit = ds.chunk(unit=7).panel.ccep(SHORT, sample_weights="w", cluster="initial")
    check(fit, [0.0562203153447, 0.902796243475], [0.0341384686883, 0.0593881493184])


@pytest.mark.parametrize(
    ("cluster", "std_errors", "pvalue"),
    [
        ("initial", [0.0821750382838, 0.0851429947581], 0.028315708998805755),
        ("band", [0.0251216288766, 0.0215070603553], 4.622414970123501e-06),
        (["initial", "band"], [0.0717924719274, 0.0770278020844], 0.017822394350880177),
        (["state", "year"], [0.0835858815628, 0.0781407162405], 0.03154432800623885),
    ],
)
def test_weighted_clustered_fe_matches_pyfixest(ds, cluster, std_errors, pvalue):
    """feols("y ~ a + b | state + year", d[d.unemp < 9], weights="pcap",
    vcov={"CRV1": "initial+band"}, ssc=ssc(k_adj=False))
    """
    for own in (ds, ds.chunk(unit=11)):
        with pytest.warns(xp.PanelWarning) as caught:
            fit = own.panel.fe(SHORT, sample_weights="pcap", cluster=cluster, where="unemp < 9")
        assert any("vary over time" in str(warning.message) for warning in caught)
        check(fit, [0.1969476348858, 0.7258727030576], std_errors)
        assert fit.nobs == 696
        assert fit.pvalues.iloc[0] == pytest.approx(pvalue, rel=1e-6)
