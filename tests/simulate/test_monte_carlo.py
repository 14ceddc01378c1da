from functools import partial

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp

DESIGN = partial(xp.simulate.de_vos_everaert, 25, 10)


def estimators():
    return {
        "ccepbc": lambda ds: ds.panel.ccepbc(),
        "test": lambda ds: ds.panel.ccep().wald("x = 0.2"),
        "number": lambda ds: ds.y.mean(),
    }


@pytest.mark.filterwarnings("ignore:The bias correction has no root")
def test_the_figures_are_those_of_a_plain_loop():
    study = xp.simulate.monte_carlo(DESIGN, estimators(), replications=30, seed=2, level=0.9)
    samples = [DESIGN(seed=int(seed)).compute() for seed in study.seed]
    fits = [ds.panel.ccepbc() for ds in samples]
    errors = np.array([fit.params - [0.8, 0.2] for fit in fits])
    rooted = np.array([fit.converged for fit in fits])
    rejects = (abs(errors) > 1.6448536 * np.array([fit.std_errors for fit in fits]))[rooted]
    own = study.sel(estimator="ccepbc")
    assert_allclose(own.bias, errors.mean(axis=0))
    assert_allclose(own.bias_error, errors.std(axis=0, ddof=1) / np.sqrt(30))
    assert_allclose(own.median_bias, np.median(errors, axis=0))
    assert_allclose(own.rmse, np.sqrt((errors**2).mean(axis=0)))
    assert_allclose([own["size"], 1 - own.coverage], [rejects.mean(axis=0)] * 2)
    assert own.n_unconverged == (~rooted).sum() > 0
    assert own.warnings.str.contains("has no root").values.tolist() == (~rooted).tolist()
    assert own.n_warned >= own.n_unconverged
    assert study.n_warned.sel(estimator="number") == 0
    pvalues = np.array([estimators()["test"](ds).pvalue for ds in samples])
    assert_allclose(study.rejection.sel(estimator="test"), (pvalues < 0.1).mean())
    assert_allclose(study["mean"].sel(estimator="number"), np.mean([ds.y.mean() for ds in samples]))
    assert study.bias.sel(estimator="test").isnull().all()


def test_the_same_seed_gives_the_same_study_anywhere(client):
    study = partial(xp.simulate.monte_carlo, DESIGN, estimators(), replications=6)
    on_cluster = study(seed=1)
    with dask.config.set(scheduler="threads"):
        xr.testing.assert_allclose(study(seed=1), on_cluster)
        assert not set(study(seed=2).seed.values) & set(on_cluster.seed.values)


def test_failures_are_counted():
    def sometimes(ds):
        return ds.panel.ccep("y ~ x" if ds.y[0, 0] > 0 else "y ~ log(x)")

    with pytest.warns(xp.PanelWarning, match="failed in .* replications, left out: log"):
        study = xp.simulate.monte_carlo(DESIGN, {"a": sometimes}, replications=12)
    assert study.n_failed == sum(DESIGN(seed=int(seed)).y[0, 0].values <= 0 for seed in study.seed)
    with pytest.raises(xp.ModelError, match="every replication"):
        xp.simulate.monte_carlo(DESIGN, {"a": lambda ds: ds.panel.ccep("y ~ w")}, replications=2)
