"""The compiled kernels give what the NumPy kernels give, and their cache cannot fail a fit."""

import os
import subprocess
import sys

import numpy as np
import pytest

import xpanel as xp
from xpanel.engine import passes
from xpanel.kernels import compiled
from xpanel.kernels.projection import Picked, Units, project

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
