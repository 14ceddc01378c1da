import json
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

import xpanel as xp
from tests import shared
from tests.estimators.cce.test_published import GROWTH
from tests.panels import DYNAMIC, make_panel
from xpanel.cli import main

KEYS = ("--unit", "firm", "--time", "year")


def xpanel(*arguments):
    return CliRunner().invoke(main, [str(a) for a in arguments], catch_exceptions=False)


@pytest.fixture
def table(tmp_path):
    make_panel().rename(unit="firm", time="year").to_dataframe().to_csv(tmp_path / "t.csv")
    return tmp_path / "t.csv"


def test_table_5_from_the_shell():
    table = shared.path("data", "djo_1983_2003.csv")
    options = ["--unit", "country", "--time", "year", "--method", "ccepbc"]
    command = [sys.executable, "-m", "xpanel", "fit", table, GROWTH, *options]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "\nlag(growth)       0.22" in done.stdout
    assert not done.stderr


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--trend --average-lags 1", {"trend": True, "average_lags": 1}),
        (
            "--average-lags x=1,z=2 --common oil",
            {"average_lags": {"x": 1, "z": 2}, "common": ["oil"]},
        ),
        ("--vcov bootstrap --draws 9 --seed 2 --groups none", {"vcov": xp.Bootstrap(9, 2)}),
        ("--averages y --averages g", {"averages": ["y", "g"]}),
        ("--averages= --correction none", {"averages": []}),
        (
            "--vcov nonparametric --correction recursive",
            {"vcov": "nonparametric", "correction": "recursive"},
        ),
    ],
)
def test_flags_are_the_estimators_options(table, flags, options):
    printed = json.loads(xpanel("fit", table, DYNAMIC, *KEYS, "--json", *flags.split()).stdout)
    fit = make_panel().panel.ccep(DYNAMIC, **options)
    assert printed["terms"] == ["lag(y)", "x", "z"]
    assert (printed["nobs"], printed["n_units"]) == (fit.nobs, 40)
    np.testing.assert_allclose(
        [printed["params"], printed["std_errors"]], [fit.params, fit.std_errors]
    )


def test_simulate_describe_and_fit_a_store(tmp_path):
    store, saved = tmp_path / "s.zarr", tmp_path / "fit.json"
    simulate = ("simulate", "de-vos-everaert", store, "--n-units", 500, "--missing", 0.3)
    assert xpanel(*simulate).exit_code == 0
    assert xpanel(*simulate).exit_code == 2
    assert "Unbalanced panel" in xpanel("info", store).stdout

    done = xpanel("fit", store, "--method", "ccemg", "--json", "--output", saved)
    assert done.stderr.startswith("Warning: Of the 500 units")
    assert json.loads(done.stdout)["params"] == xp.load_result(saved).params.tolist()


def test_a_store_answers_to_the_columns_it_was_made_from(table, tmp_path):
    xp.save_panel(xp.read_table(table, unit="firm", time="year"), tmp_path / "s.zarr")
    from_store = xpanel("fit", tmp_path / "s.zarr", DYNAMIC, *KEYS)
    assert from_store.stdout == xpanel("fit", table, DYNAMIC, *KEYS).stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("y ~ xx", *KEYS), "Did you mean 'x'"),
        (("y ~ log(x)", *KEYS), "log of zero or less"),
        (("y ~ x", *KEYS, "--draws", "9"), "Add --vcov bootstrap"),
        (("y ~ x",), "--unit and --time"),
        (("y ~ x", "--unit", "frim", "--time", "year"), "Did you mean 'firm'"),
        ((*KEYS,), "Give a formula"),
        ((DYNAMIC, *KEYS, "--method", "ccepbc", "--correction", "jackknife"), "no option"),
    ],
)
def test_a_mistake_is_one_message_and_status_2(table, arguments, message):
    done = xpanel("fit", table, *arguments)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
    assert done.stderr.count("\n") == 1


def test_a_header_in_capitals_gives_the_same_fit(table):
    expected = xpanel("fit", table, DYNAMIC, *KEYS).stdout
    header, rows = table.read_text().split("\n", 1)
    table.write_text(f"{header.upper()}\n{rows}")
    assert "lag(y)" in expected
    assert xpanel("fit", table, DYNAMIC, *KEYS).stdout == expected


def test_a_file_that_is_not_there(tmp_path):
    for name in ("absent.csv", "absent.zarr"):
        done = xpanel("info", tmp_path / name, *KEYS)
        assert done.exit_code == 2
        assert name in done.stderr


def test_the_help_of_one_method_has_only_what_it_takes():
    def flags(*words):
        return " ".join(CliRunner().invoke(main, ["fit", *words, "--help"]).output.split())

    assert "--sample-weights" not in flags("--method", "pc")
    assert "IC_p1" in flags("--method", "pc") and "Kleibergen" not in flags("--method", "pc")
    assert '"generated", the default' in flags("--method", "ccepbc")
    assert "--draws" not in flags("--method", "cips")
    assert "--sample-weights" in flags() and "--proxies" in flags()
