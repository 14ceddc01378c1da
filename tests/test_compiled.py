"""The compiled kernels give what the NumPy kernels give, and their cache cannot fail a fit."""

import os
import subprocess
import sys

import numpy as np
import pytest

import xpanel as xp
from xpanel.engine import passes
from xpanel.estimators.cce import resample
from xpanel.kernels import compiled, draws
from xpanel.kernels.draws import pooled_sums
from xpanel.kernels.layout import scanned
from xpanel.kernels.projection import Picked, Units, project
from xpanel.kernels.turnover import turnover_moments

pytest.importorskip("numba")
pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")


@pytest.mark.parametrize("seed", range(24))
def test_any_shape_is_projected_as_numpy_does(seed):
    rng = np.random.default_rng(seed)
    n_series, n_columns, n_periods, n_units = rng.integers([1, 1, 6, 16], [8, 6, 40, 70])
    table = np.linalg.qr(rng.normal(size=(5, n_periods, n_columns)))[0].mT.copy()
    table[1, -1] = 0
    picked = Picked(table, rng.integers(5, size=n_units))
    columns = [table[0, ..., None], table[0, ..., None], picked, np.asarray(picked)][seed % 4]
    observed = rng.random((n_periods, n_units)) < rng.random(n_units) if seed % 4 else None
    series = rng.normal(size=(n_series, n_periods, n_units)) * (1 if observed is None else observed)
    units = Units(list(series), columns, observed)
    with compiled.wanted(True):
        assert compiled.kernels(n_units)
        found = project(units, with_rows=True, with_subdiagonals=True)
    for own, expected in zip(found, project(units, True, True), strict=True):
        np.testing.assert_allclose(own, np.broadcast_to(expected, own.shape), atol=1e-8)


@pytest.mark.parametrize("is_compiled", [False, True])
@pytest.mark.parametrize("shape", [(16, 4), (17, 3), (45, 7), (64, 21)])
@pytest.mark.parametrize("odd", [0.0, np.nan, np.inf, -np.inf, 1e200])
def test_a_scan_vouches_for_no_odd_cell(is_compiled, shape, odd):
    for place in [(0, 0), (-1, -1), (shape[0] // 2, 2)]:
        stored = np.random.default_rng(0).normal(size=shape)
        stored[place] = odd
        with compiled.wanted(is_compiled):
            found = scanned(stored)
        np.testing.assert_array_equal(found.values, stored.T)
        assert found.is_finite == np.isfinite(odd)
        assert found.has_no_infinity <= (not np.isinf(odd))


@pytest.mark.parametrize("seed", range(9))
def test_entrants_and_leavers_are_summed_as_numpy_does(seed):
    rng = np.random.default_rng(seed)
    n_periods, n_units = rng.integers([1, 16], [12, 70])
    observed = rng.random((n_periods, n_units)) < 0.7
    series = list(rng.normal(size=(2, *observed.shape)) * observed)
    weights = [None, rng.random((1, n_units)), rng.random(observed.shape)][seed % 3]
    with compiled.wanted(True):
        found = turnover_moments(series, observed, weights, None, 1)
    np.testing.assert_allclose(found, turnover_moments(series, observed, weights, None, 1))


@pytest.mark.parametrize("seed", range(16))
def test_shared_draws_are_summed_as_numpy_does(seed):
    rng = np.random.default_rng(seed)
    n_series, n_columns, n_periods, n_units, n_draws = rng.integers(
        [1, 1, 6, 16, 1], [5, 5, 20, 70, 40]
    )
    columns = rng.normal(size=(n_draws, 3, n_periods, n_columns))
    columns[..., 0] = 1
    tables = np.linalg.qr(columns)[0].mT
    observed = (rng.random((n_periods, 6)) < np.linspace(0, 1, 6))[:, rng.integers(6, size=n_units)]
    cells, weights = rng.integers(3, size=n_units), rng.poisson(1.0, (n_draws, n_units)) * 1.0
    weights[-1] *= seed % 3  # a draw may have nobody in a tile
    # In every other case the first draw's columns leave almost nothing of the series.
    series = rng.normal(size=(n_series, n_periods, n_units))
    series = (series + seed % 2 * 1e6 * tables[0, cells, -1].T) * observed
    arguments = (list(series), observed, cells, list(tables), weights, seed % 4 > 0)
    with compiled.wanted(True):
        found = pooled_sums(*arguments)
    for own, expected in zip(found, pooled_sums(*arguments), strict=True):
        expected = np.hstack(expected)
        np.testing.assert_allclose(np.hstack(own), expected, atol=1e-8 * abs(expected).max())


@pytest.mark.parametrize("seed", range(16))
def test_draws_on_balanced_rows_are_summed_as_one_by_one(seed):
    rng = np.random.default_rng(seed)
    n_series, n_columns, n_periods, n_units, n_draws = rng.integers(1, [5, 6, 9, 900, 140])
    rows = rng.permutation(np.arange(n_columns + n_periods) > 0)
    observed = np.outer(rows, rng.random(n_units) < 0.9)
    columns = rng.normal(size=(n_draws, 1, len(rows), n_columns))
    columns[..., 0] = 1
    tables = np.linalg.qr(columns * rows[:, None])[0].mT * rows
    tables[0, :, 2:] = 0  # redundant in that draw
    series = (rng.normal(size=(n_series, *observed.shape)) + seed % 2 * 1e3) * observed
    cells, weights = np.zeros(n_units, int), rng.poisson(1.0, (n_draws, n_units)) * 1.0
    assert draws._all_at_once(observed, tables) is draws._on_balanced_rows
    found = pooled_sums(list(series), observed, cells, list(tables), weights, seed % 4 > 0)
    for own, table, counts in zip(found, tables, weights, strict=True):
        alone = (list(series), observed, Picked(table, cells), counts, seed % 4 > 0)
        np.testing.assert_allclose(np.hstack(own), np.hstack(draws._of_one_draw(*alone)), atol=1e-7)


@pytest.fixture(scope="module")
def register():
    ds = xp.simulate.register(1_203, 14, rho=0.5, missing=0.03, n_industries=3, reform=False)
    ds = ds.compute()
    return ds.assign(varying=ds.weight * (ds.time - 1990))


def both(monkeypatch, fit):
    loaded, asked = compiled._loaded, []
    monkeypatch.setattr(compiled, "_loaded", lambda: asked.append(True) or loaded())
    expected = fit()
    assert not asked
    monkeypatch.setattr(passes, "LONG_PASS_CELLS", 0)
    found = fit()
    assert asked
    return found, expected


def assert_same(found, expected):
    assert found.nobs == expected.nobs
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-8)
    np.testing.assert_allclose(found.std_errors, expected.std_errors, rtol=1e-8)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("ccepbc", {}),
        ("ccepbc", {"sample_weights": "weight", "cluster": "region", "trend": True}),
        ("ccepbc", {"average_units": "spanning", "averages_by": "industry"}),
        ("ccepbc", {"average_units": "chained", "averages_by": "industry", "where": "weight > 1"}),
        ("ccepbc", {"vcov": xp.Bootstrap(10)}),
        ("ccep", {"vcov": xp.Bootstrap(10), "averages_by": "industry", "sample_weights": "weight"}),
        ("ccep", {"vcov": "generated", "correction": "jackknife"}),
        ("ccep", {"vcov": "generated", "correction": "recursive"}),
        ("ccep", {"vcov": "generated", "sample_weights": "varying", "cluster": "industry"}),
        ("fe", {"sample_weights": "weight", "cluster": "region"}),
    ],
)
def test_a_fit_is_the_same_with_either_kernel(monkeypatch, register, method, options):
    fit = getattr(register.chunk(unit=500).panel, method)
    assert_same(*both(monkeypatch, lambda: fit("y ~ lag(y) + x", **options)))


@pytest.mark.parametrize("method", ["ccepbc", "ccemg"])
@pytest.mark.parametrize("missing", [0.0, 0.1])
@pytest.mark.parametrize("level", [0.0, 1e6])
def test_a_level_of_a_million_does_not_part_them(monkeypatch, method, missing, level):
    ds = xp.simulate.de_vos_everaert(309, missing=missing).compute()
    fit = getattr(ds.assign(y=ds.y + level, x=ds.x + level).panel, method)
    assert_same(*both(monkeypatch, lambda: fit(vcov="generated")))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("ccepbc", {"average_units": "spanning"}),
        ("ccepbc", {"average_units": "spanning", "averages_by": "region", "where": "region < 9"}),
        ("ccepbc", {"average_units": "chained", "averages_by": "industry", "cluster": "region"}),
        ("ccep", {"average_units": "spanning", "sample_weights": "weight", "average_lags": 1}),
        ("ccep", {"average_units": "complete", "averages_by": "industry"}),
        ("ccep", {"average_where": "region == 1", "extra_averages": ["varying"]}),
        ("ccep", {"averages_by": "region"}),
        ("ccepbc", {"where": "time < 2004 | time > 2005", "average_where": "weight > 1"}),
        ("ccep", {"sample_weights": "varying", "averages_by": "industry"}),
    ],
)
def test_draws_that_share_their_work_equal_draws_taken_alone(
    monkeypatch, register, method, options
):
    def draws():
        fit = getattr(register.chunk(unit=600).panel, method)
        return fit("y ~ lag(y) + x", vcov=xp.Bootstrap(19), **options).draws

    shared = both(monkeypatch, draws)
    for name in ("pooled_features", "sums_of_averages"):
        monkeypatch.setattr(resample, name, lambda *_: {})
    for found in shared:
        np.testing.assert_allclose(found, draws(), rtol=1e-8)


def test_an_infinity_is_refused_in_the_same_words(monkeypatch, register):
    ds = register.copy(deep=True)
    ds.x[[5, 1_202], 3] = np.inf

    def refusal():
        with pytest.raises(xp.DataError, match="infinite in 2 cells") as caught:
            ds.panel.ccepbc()
        return str(caught.value)

    found, expected = both(monkeypatch, refusal)
    assert found == expected


def test_a_fit_needs_no_numba(monkeypatch, register):
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr(compiled, "_loaded", compiled._loaded.__wrapped__)
    found, expected = both(monkeypatch, register.panel.ccepbc)
    assert found.std_errors.equals(expected.std_errors)


def test_a_cache_that_is_damaged_or_cannot_be_written_is_done_without(tmp_path):
    script = """
import os, pathlib, numba, numpy as np
from numba.core import caching
from xpanel.kernels.compiled import building

def check():
    def double(values):
        values[0] *= 2

    values = np.ones(1)
    building.kernel(building.array(numba.float64, 1, out=True))(double)(values)
    assert values[0] == 2

check()
files = list(pathlib.Path(os.environ["NUMBA_CACHE_DIR"]).rglob("*.nb?"))
assert len(files) == 2
for file in files:
    file.write_bytes(b"damaged")
check()

def refuse(self):
    raise PermissionError

caching._CacheLocator.ensure_cache_path = refuse
check()
"""
    (tmp_path / "script.py").write_text(script)
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run([sys.executable, tmp_path / "script.py"], env=environment, check=True)
