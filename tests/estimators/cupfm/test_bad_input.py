"""What `cupfm` does with mistaken options and awkward data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpanel as xp
from tests.estimators.pc.test_plain import integrated
from tests.panels import STATIC, counting_reads, quietly


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correction": "bai"}, "'fm', 'mean-bias', 'exact-bias'"),
        ({"effects": "none"}, "effects='none'"),
        ({"trend": 2}, "trend=2"),
        ({"correction": "mean-bias", "vcov": "long-run"}, "vcov='long-run'"),
        ({"correction": "exact-bias", "kernel": "flat-top"}, "Leave out two_step, kernel"),
        ({"correction": "exact-bias", "bandwidth": 11}, "needs T = 26"),
        ({"n_factors": 22, "trend": True}, "too short"),
    ],
)
def test_options_are_refused_before_any_read(options, message):
    lazy, reads = counting_reads(integrated())
    with pytest.raises(xp.ModelError, match=message):
        lazy.panel.cupfm(STATIC, **options)
    assert not reads


@pytest.mark.parametrize("correction", ["fm", "mean-bias", "exact-bias"])
def test_scale_and_shift_do_not_matter(correction):
    ds = integrated(120)
    options = {"correction": correction, "vcov": "cluster", "effects": "twoway", "n_factors": 1}
    with quietly():
        fit = ds.panel.cupfm(STATIC, **options)
        other = ds.assign(x=ds.x * 1e9, z=ds.z + 1e6, y=ds.y - 1e6).panel.cupfm(STATIC, **options)
    assert_allclose(other.params * [1e9, 1], fit.params, rtol=1e-6)
    assert_allclose(other.std_errors * [1e9, 1], fit.std_errors, rtol=1e-6)


def test_a_regressor_that_the_trends_absorb_is_named():
    ds = integrated().assign(line=lambda ds: ds.x.mean("time") * (ds.time - ds.time.mean()))
    with pytest.raises(xp.ModelError, match="'line' is a straight line in every unit"):
        ds.panel.cupfm(f"{STATIC} + line", trend=True)


def test_an_indefinite_flat_top_covariance_is_refused():
    ds = integrated()
    cycle = np.cos(0.9 * np.arange(25) + np.arange(30)[:, np.newaxis])
    with pytest.raises(xp.ModelError, match="not positive definite"):
        ds.assign(z=ds.z.copy(data=cycle)).panel.cupfm(STATIC, kernel="flat-top", n_factors=0)
    ds["y"] = ds.x - ds.z + cycle
    with pytest.raises(xp.ModelError, match="negative long-run variance"):
        ds.panel.cupfm(STATIC, kernel="flat-top", n_factors=0)
    assert ds.panel.cupfm(STATIC, kernel="flat-top", n_factors=0, vcov="cluster").converged


def test_steps_that_grow_are_refused():
    ds = xp.simulate.bai_kao(100, 14).compute()
    with pytest.raises(xp.ModelError, match="steps grow"):
        ds.panel.cupfm(n_factors=0, kernel="flat-top", trend=True)
