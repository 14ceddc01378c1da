import re

import pytest

import xpanel as xp
from tests.panels import DYNAMIC, STATIC, make_panel


def test_rules_are_as_wide_as_the_text():
    ds = make_panel()
    fit = ds.panel.ccep(DYNAMIC)
    for shown in (fit, xp.compare([fit]), ds.panel.describe()):
        lines = repr(shown).splitlines()
        rules = [line for line in lines if re.fullmatch("-+|=+", line)]
        assert set(map(len, rules)) == {max(map(len, lines))}


@pytest.mark.parametrize("scale", [1e-12, 1e-3, 1, 1e2, 1e5, 1e12])
def test_a_column_has_one_notation_that_shows_every_standard_error(scale):
    ds = make_panel()
    fit = ds.assign(x=ds.x * scale).panel.ccep(STATIC)
    rows = [line.split() for line in fit.summary().splitlines() if line[:2] in ("x ", "z ")]
    in_summary = [cell for row in rows for cell in row[1:3]]
    compared = [cell.strip("()*") for cell in xp.compare([fit]).to_frame().iloc[:4, 0]]
    for cells, rounding in ((in_summary, 0.05), (compared, 0.5)):
        assert len({re.sub(r"[\d+-]", "0", cell.partition(".")[2]) for cell in cells}) == 1
        assert list(map(float, cells[1::2])) == pytest.approx(list(fit.std_errors), rounding, 0)
