"""Released calls keep their numbers, and seeds their draws."""

import json
from pathlib import Path

import numpy as np
import pytest

import xpanel as xp
from tests.released_calls import figures, fits


def is_corrected(name):
    """Grouped draws of a dynamic CCE model left out the error of the averages, if it held them."""
    held = "holes" in name or name.startswith("ccemg")
    return name.startswith("cce") and name.endswith("grouped") and held and "complete" not in name


def test_released_calls_give_the_same_figures():
    released = json.loads((Path(__file__).parent / "fixtures" / "figures_v0.1.json").read_text())
    found = {name: figures(fit) for name, fit in fits()}
    assert found.keys() == released.keys()
    for name, expected in released.items():
        same = slice(5 if is_corrected(name) else None)  # the counts and the estimates
        np.testing.assert_allclose(found[name][same], expected[same], rtol=1e-7, err_msg=name)


@pytest.mark.parametrize("test", ["cd_test", "cips"])
def test_a_test_of_the_default_outcome_needs_no_regressor(test):
    ds = xp.simulate.kapetanios_serlenga_shin(50, 20)[["y"]]
    assert getattr(ds.panel, test)().statistic == getattr(ds.panel, test)("y").statistic
