"""Released calls keep their numbers, and seeds their draws."""

import json
from pathlib import Path

import numpy as np

from tests.released_calls import figures, fits


def test_released_calls_give_the_same_figures():
    released = json.loads((Path(__file__).parent / "fixtures" / "figures_v0.1.json").read_text())
    found = {name: figures(fit) for name, fit in fits()}
    assert found.keys() == released.keys()
    for name, expected in released.items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-7, err_msg=name)
