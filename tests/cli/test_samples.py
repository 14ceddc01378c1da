"""Weights, clusters, conditions, groups and diagnoses, as flags and as keys of a job file."""

import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import xpanel as xp
from tests import shared
from tests.panels import STATIC, assert_same_fit
from tests.plain_register import make_register
from xpanel.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

OPTIONS = {"sample_weights": "w", "cluster": ["region"], "where": "g > -2", "by": "industry"}
OPTIONS |= {"average_units": "spanning", "average_where": "control"}
JOB = """
store = "firms.zarr"
output = "results"

[[models]]
name = "groups"
method = "ccep"
formula = "y ~ x + z"
sample_weights = "w"
cluster = ["region"]
where = "g > -2"
by = "industry"
average_units = "spanning"
average_where = "control"
diagnose = true
wild_test = "x = 1"
"""


def run(*arguments):
    done = CliRunner().invoke(main, list(map(str, arguments)))
    assert done.exit_code == 0, done.output
    return done


def test_flags_and_job_keys_give_the_same_as_python(tmp_path):
    ds, store = make_register(), tmp_path / "firms.zarr"
    xp.save_panel(ds, store)
    flags = [f"--{k.replace('_', '-')}={v[0] if k == 'cluster' else v}" for k, v in OPTIONS.items()]
    flags += ["--diagnose-by", "region", "--wild-test", "x = 1", "--output", tmp_path / "fit.json"]
    assert "No shocks by region are left" in run("fit", store, STATIC, *flags).stdout
    (tmp_path / "job.toml").write_text(JOB)
    run("run", tmp_path / "job.toml")
    expected = ds.panel.ccep(STATIC, **OPTIONS)["10"]
    for file in ("fit.json", "results/groups.json"):
        fit = xp.load_result(tmp_path / file)["10"]
        assert_same_fit(fit, expected)
        assert fit.tests["wild"].pvalue == expected.wild_test("x = 1").pvalue
        assert "The averages span the factors" in repr(fit)


def test_clustered_errors_match_r(tmp_path):
    """vcovCL(lm(y ~ a + b + state * (ybar + abar + bbar)), ~region, type = "HC0")"""
    table, keys = shared.path("data", "produc.csv"), ("--unit", "state", "--time", "year")
    flags = ("--cluster", "region", "--output", tmp_path / "fit.json")
    assert "0.0177" in run("fit", table, "log(gsp) ~ log(pc) + log(emp)", *keys, *flags).stdout
    std_errors = xp.load_result(tmp_path / "fit.json").std_errors
    assert_allclose(std_errors, [0.01765483443536, 0.08586599021591], rtol=0, atol=1e-8)
