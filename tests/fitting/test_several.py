"""Several models share their passes, and none holds up or fails another."""

from functools import partial

import numpy as np
import pytest

import xpanel as xp
from xpanel.data.panel import Panel
from xpanel.engine.passes import Reading
from xpanel.engine.source import Source
from xpanel.fitting.several import outcomes_together

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")


@pytest.fixture(scope="module")
def ds():
    return xp.simulate.register(400, 12, rho=0.5, n_industries=2).compute().chunk(unit=150)


@pytest.fixture
def passes(monkeypatch):
    labels, reduce = [], Reading.reduce
    monkeypatch.setattr(Reading, "reduce", lambda *a: labels.append(a[-1]) or reduce(*a))
    return labels


def test_fits_are_the_same_in_the_passes_of_the_longest(ds, passes):
    fits = {
        "fe": partial(ds.panel.fe, "y ~ x + policy", cluster="region"),
        "ccep": partial(ds.panel.ccep, "y ~ x", sample_weights="weight"),
        "ccemg": partial(ds.panel.ccemg, "y ~ x"),
        "ccepbc": partial(ds.panel.ccepbc, "y ~ lag(y) + x"),
    }
    found, n_shared, n_alone = xp.fit_together(fits), len(passes), []
    for name, fit in fits.items():
        passes.clear()
        np.testing.assert_allclose(found[name].tidy(), fit().tidy(), rtol=1e-9)
        n_alone.append(len(passes))
    assert n_shared == max(n_alone)


def test_exact_draws_come_last_and_one_model_at_a_time(ds, passes):
    def fit(name, vcov):
        ds.panel.ccep("y ~ x", vcov=vcov)
        passes.append(name)

    vcovs = {"first": xp.Bootstrap(4), "second": xp.Bootstrap(5), "quick": "generated"}
    xp.fit_together([partial(fit, *pair) for pair in vcovs.items()])
    steps = [*["Bootstrap draws 1 to 4"] * 2, "first", *["Bootstrap draws 1 to 5"] * 2, "second"]
    assert passes[-7:] == ["quick", *steps]


def test_a_pass_that_one_model_breaks_is_taken_again_by_the_others(ds):
    def breaks():
        Source(Panel.of(ds), ["y", "x"]).reduce(lambda tile: 1 / 0, "")

    broken, fit = outcomes_together([breaks, partial(ds.panel.ccep, "y ~ x")])
    assert isinstance(broken, ZeroDivisionError)
    assert fit.params.equals(ds.panel.ccep("y ~ x").params)


def test_mistakes_are_raised(ds):
    with pytest.raises(xp.DataError, match="log of zero"):
        xp.fit_together([partial(ds.panel.ccep, f) for f in ("y ~ x", "y ~ log(x)")])
    for fits in ([ds.panel.ccep("y ~ x")], ds.panel.ccep, None):
        with pytest.raises(xp.ModelError, match="not been run yet"):
            xp.fit_together(fits)
