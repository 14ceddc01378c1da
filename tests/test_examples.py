import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import xpanel as xp
from tests import shared

ROOT = Path(__file__).parents[1]


def python_in(page):
    return "".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


def test_demo(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["demo.py", "20000"])
    table = runpy.run_path(str(ROOT / "examples" / "demo.py"))["table"]
    assert "Observations      816" in capsys.readouterr().out
    assert table.loc["lag(y)", "CCEP bias"] < -0.2
    assert abs(table.loc["lag(y)", "CCEPbc bias"]) < 0.03


def test_the_shipped_panel_gives_plms_estimates():
    case, _ = shared.expected("produc", "ccep")
    fit = xp.datasets.munnell().panel.ccep()
    np.testing.assert_allclose(fit.params, case["coefficients"], atol=1e-6)


@pytest.mark.parametrize(
    "page",
    [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if python_in(page)],
    ids=lambda page: page.name,
)
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(python_in(page), page.name, "exec"), {})
