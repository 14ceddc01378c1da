"""Errors that include the noise of the averages, against numerical derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpanel as xp
from tests import plain_cce as plain
from tests.panels import DYNAMIC, STATIC, assert_same_fit, counting_reads, make_panel
from tests.plain_register import clustered, make_register
from xpanel.estimators.cce import strength

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

CURES = {"averages_by": "industry", "average_where": "control"}


@pytest.fixture
def all_strong(monkeypatch):
    monkeypatch.setattr(strength, "STRONG", 1e-100)


def derivatives(fit, ds, labels):
    """Of the estimate, in the log of the weights of each set of units."""

    def params(label, step):
        return fit(ds.assign(w=ds.w * (1 + step * (labels == label)))).params.to_numpy()

    return np.array([(params(g, 1e-6) - params(g, -1e-6)) / 2e-6 for g in np.unique(labels)])


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("ccep", {"trend": True, "average_lags": 1, "extra_averages": ["g"]}),
        ("ccep", {"correction": "jackknife", "average_units": "complete"}),
        ("ccep", {"correction": "recursive", "average_units": "spanning"}),
        ("ccepbc", {}),
        ("ccepbc", {"average_units": "spanning", **CURES}),
        ("ccepbc", {"average_units": "chained", "common": ["oil"], **CURES}),
        ("ccemg", {"average_weights": ["first(y)"], "averages": ["y", "x"], **CURES}),
    ],
)
def test_a_clusters_influence_is_the_derivative_in_its_weight(all_strong, method, options):
    ds = make_register(n_periods=26).assign(third=lambda ds: ds.region % 3)

    def fit(ds, **more):
        return getattr(ds.panel, method)(DYNAMIC, sample_weights="w", **options, **more)

    expected = clustered(
        derivatives(lambda d: fit(d, vcov=None), ds, ds.third.values), np.arange(3)
    )
    found = fit(ds.chunk(unit=30), vcov="generated", cluster="third").cov
    assert_allclose(found, expected, rtol=1e-4, atol=1e-5 * expected.max())


def test_a_units_influence_is_the_derivative_in_its_weight(all_strong):
    ds = make_panel(n_units=12).assign(w=("unit", np.ones(12)))
    by_unit = derivatives(lambda d: d.panel.ccepbc(DYNAMIC, sample_weights="w"), ds, np.arange(12))
    assert_allclose(ds.panel.ccepbc(DYNAMIC).cov, by_unit.T @ by_unit, rtol=1e-5)


def test_weak_directions_are_left_out():
    ds = make_panel(n_units=60)
    terms = np.array([ds[name].values for name in "yxz"])
    averages = np.transpose(plain.averages(terms))
    units = plain.units(terms, list(averages.T))
    b, influences = plain.pooled(units)
    centred, left = averages - averages.mean(axis=0), units[0].annihilator
    noise = np.einsum("ait,ts,bis->ab", terms, left, terms) / (60 * units[0].df)
    mu, vectors = np.linalg.eig(np.linalg.solve(noise, 60 * centred.T @ centred / 23))
    assert 0 < (mu > 3).sum() < 3
    keep = vectors @ np.diag(mu > 3) @ np.linalg.inv(vectors)
    inverse = np.linalg.pinv(np.column_stack([averages, np.ones(24)]))[:3]
    slopes = -sum(
        np.einsum("tk,c->ktc", left @ u.w, inverse @ (u.y - u.w @ b))
        + np.einsum("t,ck->ktc", u.resid(b), inverse @ u.w)
        for u in units
    )
    through = np.einsum("cit,cd,ktd->ik", terms - averages.T[:, None], keep, slopes) / 60
    influences += through @ np.linalg.inv(sum(unit.gram for unit in units))

    fit = ds.panel.ccep(STATIC, vcov="generated")
    assert_allclose(fit.cov, influences.T @ influences, rtol=1e-8)
    assert strength.in_words(np.sort(mu)[::-1]) in str(fit)


def test_it_is_the_default_of_ccepbc_and_takes_two_more_reads():
    ds = make_panel(missing=0.05)
    lazy, reads = counting_reads(ds)
    fit = lazy.panel.ccepbc(DYNAMIC, extra_averages=["g"])
    assert (fit.vcov, set(reads.values())) == ("generated", {4})
    assert_same_fit(fit, ds.panel.ccepbc(DYNAMIC, extra_averages=["g"], vcov="generated"))


def test_grouped_draws_agree_with_the_errors_that_include_the_averages():
    ds = xp.simulate.de_vos_everaert(5000, 20, n_factors=2, factor_strength=3, seed=2).compute()
    ds["y"][::2, -1] = np.nan  # so that the draws cannot renew the averages from sums
    vcovs = ("cluster", "generated", xp.Bootstrap(600, groups=1000))
    fixed, generated, grouped = (ds.panel.ccepbc(vcov=v).std_errors.iloc[0] for v in vcovs)
    assert fixed < 0.85 * generated
    assert grouped == pytest.approx(generated, rel=0.1)


@pytest.mark.parametrize("missing", [0, 0.05])
def test_the_bootstrap_correction_takes_the_mean_of_renewed_draws(missing, tmp_path):
    ds, vcov = make_panel(missing=missing), xp.Bootstrap(20, seed=1)
    plain_fit = ds.panel.ccep(STATIC, vcov=vcov)
    fit = ds.panel.ccep(STATIC, correction="bootstrap", vcov=vcov)
    assert_allclose(fit.params, 2 * plain_fit.params - plain_fit.draws.mean())
    upper, lower = plain_fit.conf_int(interval="percentile").to_numpy().T
    fit.save(tmp_path / "fit.json")
    for own in (plain_fit, fit, xp.load_result(tmp_path / "fit.json")):
        basic = own.conf_int(interval="basic").to_numpy().T
        assert_allclose(basic, 2 * plain_fit.params.to_numpy() - [lower, upper])
    assert_allclose(fit.nlcom("x", interval="basic").iloc[0], fit.tidy(interval="basic").loc["x"])
    grouped = ds.panel.ccep(STATIC, correction="bootstrap", vcov=xp.Bootstrap(4, groups=10))
    assert "averages recomputed" in " ".join(str(grouped).split())
    with pytest.raises(xp.ModelError, match="same draws"):
        ds.panel.ccep(STATIC, correction="bootstrap", vcov="cluster")
