import shutil
import subprocess
from html.parser import HTMLParser

import pytest
from markdown_it import MarkdownIt

import xpanel as xp
from tests.panels import DYNAMIC, STATIC, make_panel

ODD = r"[a] <b>R&D</b> 5% $x_1$ | *y* \input{z} ~^#"


@pytest.fixture(scope="module")
def fits():
    ds = make_panel()
    return {"Static": ds.panel.ccep(STATIC), "Dynamic": ds.panel.ccepbc(DYNAMIC)}


@pytest.fixture(scope="module")
def odd():
    fit = make_panel().rename(x=ODD).panel.ccep(f"y ~ `{ODD}` + I(z * 1e9)")
    return xp.compare({ODD: fit}, labels={"y": ODD})


def cells_of(html):
    class Cells(HTMLParser):
        found, tags = [], set()

        def handle_starttag(self, tag, _attrs):
            self.tags.add(tag)

        def handle_data(self, data):
            self.found.append(data.strip())

    Cells().feed(html)
    assert Cells.tags <= {"table", "thead", "tbody", "tfoot", "tr", "th", "td", "p"}
    return Cells.found


def test_cells(fits):
    frame = xp.compare(fits, digits=2, labels={"x": "Wage"}).to_frame()
    assert list(frame.index[:6]) == ["Wage", "", "z", "", "lag(y)", ""]
    dynamic = fits["Dynamic"]
    assert frame["Dynamic"].iloc[4:6].tolist() == [
        f"{dynamic.params['lag(y)']:.2f}***",
        f"({dynamic.std_errors['lag(y)']:.2f})",
    ]
    assert frame["Static"].iloc[4:6].tolist() == ["", ""]
    assert frame.loc["Observations"].tolist() == ["960", "920"]
    assert frame.loc["Method"].tolist() == ["Pooled CCE", "Bias-corrected pooled CCE"]


def test_stars_count_the_levels_that_a_p_value_is_below():
    fit = make_panel().panel.ccep("y ~ x + g")
    p = fit.pvalues["g"]
    table = xp.compare([fit], terms=["g"], stars=[p / 2, (1 + p) / 2, (3 + p) / 4])
    assert table.to_frame().iloc[0, 0].count("*") == 2
    assert "*" not in xp.compare(fit, stars=[]).to_text()


def test_terms_with_one_label_share_a_row():
    ds = make_panel()
    fits = [
        ds.assign(w=ds.x.shift(time=1)).panel.ccep(f"y ~ {t}") for t in ("lag(x)", "lag(x,1)", "w")
    ]
    first = xp.compare(fits, labels={"w": "lag(x)"}, stars=False).to_frame().iloc[0]
    assert first["(1)"] == first["(2)"] == first["(3)"] != ""


def test_variants_of_a_method_are_told_apart():
    ccep = make_panel().panel.ccep
    frame = xp.compare(
        [ccep(DYNAMIC, averages=[]), ccep(DYNAMIC, correction="jackknife")]
    ).to_frame()
    assert frame.loc["Averages"].tolist() == ["0", "4"]
    assert frame.loc["Correction"].tolist() == ["", "half-panel jackknife"]


def test_a_fits_own_figures_are_rows():
    ds = xp.simulate.juodis_sarafidis(500).compute()
    fit = ds.panel.factor_gmm(proxies=["v1"])
    column = xp.compare([ds.panel.fe(), fit]).to_frame()["(2)"]
    assert column["Moments"] == str(fit.statistics["n_moments"])
    assert f"{fit.tests['J'].pvalue:.3f}" in column.tolist()


def test_a_small_estimate_is_not_shown_as_zero(odd):
    assert "e-10" in odd.to_frame().iloc[2, 0]
    assert r"\times 10^{-10}" in odd.to_latex()


def test_odd_names_stay_text(odd):
    assert odd.to_text().count(ODD) == 3
    assert cells_of(odd.to_html()).count(ODD) == 3
    rendered = MarkdownIt("commonmark").enable("table").render(odd.to_markdown())
    assert cells_of(rendered).count(ODD) == 3
    escaped = (
        r"{[}a{]} \textless{}b\textgreater{}R\&D\textless{}/b\textgreater{} 5\% \$x\_1\$ "
        r"\textbar{} {*}y{*} \textbackslash{}input\{z\} \textasciitilde{}\textasciicircum{}\#"
    )
    assert odd.to_latex().count(escaped) == 3


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles(odd, fits, tmp_path):
    body = f"{odd.to_latex()}\n\n{xp.compare(fits).to_latex()}"
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{preamble}\n{body}\n\\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "t.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": ["xx"]}, "no term 'xx'"),
        ({"labels": {"w": "Wage"}}, "no term 'w'"),
        ({"labels": {"x": "z"}}, "Two terms of one fit"),
        ({"stars": [5]}, "between 0 and 1"),
        ({"fits": []}, "list or a dict of fits"),
    ],
)
def test_mistakes(fits, options, message):
    with pytest.raises(xp.ModelError, match=message):
        xp.compare(**{"fits": fits} | options)
