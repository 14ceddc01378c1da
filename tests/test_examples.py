import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import xpanel as xp
from tests import manual, shared
from tests.panels import make_panel

ROOT = Path(__file__).parents[1]
PAGES = manual.PAGES


def python_in(page):
    return "".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


@pytest.fixture
def example(monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))

    return run


def test_demo(example, capsys):
    table = example("demo", 30_000)["table"]
    assert "Entry and exit move the averages" in capsys.readouterr().out
    assert table.default["x"] - table.truth["x"] > 0.1
    assert (abs(table.cured - table.truth) < 3 * table["cured s.e."]).all()


def test_first_fit(example, capsys):
    assert {fit.nobs for fit in example("first_fit")["fits"].values()} == {816}
    assert "Public capital" in capsys.readouterr().out


def test_temperature_and_growth(example):
    fits = example("temperature_and_growth", shared.path("data", "djo_1983_2003.csv"), 20)["fits"]
    for name, fit in fits.items():
        case, _ = shared.expected("djo", f"{name.lower()}_1983_2003")
        assert fit.params.round(2).tolist() == case["coefficients"]


def test_water_demand(example):
    fits = example("water_demand", shared.path("data", "sydney_water.csv"))["fits"]
    assert [round(fit.params.iloc[0], 3) for fit in fits.values()][:2] == [0.414, 0.405]


def test_cointegration(example):
    errors = [abs(fit.params["x"] - 2) for fit in example("cointegration")["fits"].values()]
    assert errors[2] < errors[0]


def test_fe_or_pc(example, capsys):
    example("fe_or_pc")
    methods = re.findall(
        r"^Method +Fixed effects +Principal components +(\w+)",
        capsys.readouterr().out,
        re.MULTILINE,
    )
    assert methods == ["Fixed", "Principal"]


@pytest.mark.parametrize("page", manual.WITH_OUTPUT, ids=lambda page: page.name)
def test_a_page_shows_what_its_code_prints(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert manual.rendered(page) == page.read_text("utf-8"), "Run python -m tests.manual"
    assert all((ROOT / "docs" / "pictures" / file.name).exists() for file in tmp_path.glob("*.png"))


def test_the_shipped_panel_gives_plms_estimates():
    case, _ = shared.expected("produc", "ccep")
    fit = xp.datasets.munnell().panel.ccep()
    np.testing.assert_allclose(fit.params, case["coefficients"], atol=1e-6)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if python_in(page) and page not in manual.WITH_OUTPUT],
    ids=lambda page: page.name,
)
@pytest.mark.filterwarnings("ignore:The choice of .* is the largest allowed")
@pytest.mark.filterwarnings("ignore:Of the .* units, these are left out")
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(python_in(page), page.name, "exec"), {})


def test_the_api_page_lists_every_public_name():
    methods = [name for name in dir(make_panel().panel) if not name.startswith("_")]
    public = {*xp.__all__, *xp.plot.__all__, *xp.simulate.__all__, *methods} - {"__version__"}
    assert public <= set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text()))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_within_the_manual_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = (page.parent / file if file else page).read_text("utf-8", "replace")
        headings = re.findall(r"^#+ (.*)", target, re.MULTILINE)
        assert anchor in [
            "",
            *(re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings),
        ]
