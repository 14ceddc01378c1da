"""What each plot draws, read back from its axes."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import xpanel as xp
from tests.panels import DYNAMIC, STATIC, make_panel


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()  # a label that is taken for mathematics fails here


def test_coefficients(ax):
    ds = make_panel().rename(z="$_$")
    fits = {"_a": ds.panel.ccep("y ~ x + `$_$`"), "$_$": ds.panel.ccep("y ~ lag(y) + x")}
    assert xp.plot.coefficients(fits, level=0.9, ax=ax) is ax
    second = fits["$_$"]
    assert_allclose(ax.lines[1].get_xdata(), [second.params["x"], np.nan, second.params["lag(y)"]])
    assert_allclose(ax.collections[1].get_segments()[0][:, 0], second.conf_int(0.9).loc["x"])
    assert len(ax.get_legend().get_texts()) == 2


def test_draws(ax):
    fit = make_panel().panel.ccep(STATIC, vcov=xp.Bootstrap(99))
    xp.plot.draws(fit, "z", ax=ax)
    assert sum(bar.get_height() for bar in ax.containers[0]) == 99
    assert ax.lines[0].get_xdata()[0] == fit.params["z"]


@pytest.mark.parametrize("chunks", [None, 700])
def test_unit_params_shows_the_middle_despite_an_outlier(ax, chunks):
    ds = make_panel(2000)
    ds.y[0] += 1e4 * (ds.g[0] - ds.g[1])
    fit = (ds.chunk(unit=chunks) if chunks else ds).panel.ccemg(STATIC, averages=["x", "z"])
    counts, edges, _ = xp.plot.unit_params(fit, ax=ax).patches[0].get_data()
    slopes = fit.unit_params.sel(term="x").values
    assert counts.tolist() == np.histogram(slopes, edges)[0].tolist()
    assert 0.99 <= counts.sum() / 2000 < 0.993
    assert f"{2000 - counts.sum()} further out" in ax.get_ylabel()


def test_factors(ax):
    fit = make_panel().panel.pc(STATIC, n_factors=2)
    assert_allclose([line.get_ydata() for line in xp.plot.factors(fit, ax=ax).lines], fit.factors.T)


def test_averages(ax):
    ds = make_panel(missing=0.1)
    xp.plot.averages(ds.chunk(unit=7), ["y", "lag(x)"], ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), np.column_stack([ds.time, ds.y.mean("unit")]))
    assert_allclose(ax.lines[1].get_ydata(), ds.x.mean("unit").shift(time=1))


@pytest.mark.filterwarnings("ignore:The choice of AIC_1")
def test_eigenvalues(ax):
    count = make_panel(100).panel.n_factors("x")
    assert_allclose(xp.plot.eigenvalues(count, ax=ax).lines[0].get_ydata(), count.eigenvalues)
    assert any(text.get_text().startswith("2, by IC_p1") for text in ax.get_legend().get_texts())


def test_coverage(ax):
    ds = make_panel(missing=0.1)
    xp.plot.coverage(ds.chunk(unit=7), DYNAMIC, ax=ax)
    usable = (ds.y + ds.y.shift(time=1) + ds.x + ds.z).notnull()
    assert_allclose(ax.lines[0].get_ydata(), usable.sum("unit"))
    assert set(ax.lines[1].get_ydata()) == {int(usable[:, 1:].all("time").sum())}


def test_a_fit_that_lacks_what_is_plotted(ax):
    fit = make_panel().panel.ccep(STATIC)
    for plot in (xp.plot.draws, xp.plot.unit_params, xp.plot.factors, xp.plot.eigenvalues):
        with pytest.raises(xp.ModelError):
            plot(fit, ax=ax)


def legend(ax):
    """Its title and its entries, once it is known to be clear of the data and on the page."""
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert ax.bbox.x1 <= box.x0 and box.x1 <= ax.figure.bbox.x1
    return [text.get_text() for text in (ax.get_legend().get_title(), *ax.get_legend().get_texts())]


def test_a_legend_names_the_methods():
    ds = make_panel()
    fe, ccep = ds.panel.fe(STATIC), ds.panel.ccep(STATIC)
    for fits, texts in [
        ([fe, ccep], ["", "Fixed effects", "Pooled CCE"]),
        ({"a": fe, "b": ccep}, ["", "a: Fixed effects", "b: Pooled CCE"]),
        ({1: ccep, 2: ccep}, ["Pooled CCE", "1", "2"]),
    ]:
        assert legend(xp.plot.coefficients(fits, ax=Figure().subplots())) == texts


@pytest.mark.parametrize("plot", [xp.plot.draws, xp.plot.unit_params, xp.plot.factors])
def test_plots_take_fits_by_group(ax, plot):
    options = {"n_factors": 1, "mean_group": True, "vcov": xp.Bootstrap(9)}
    fits = {group: make_panel(seed=group).panel.pc(STATIC, **options) for group in (10, 20)}
    title, *entries = legend(plot(fits, ax=ax))
    assert title == fits[10].summary().splitlines()[0]
    assert [entry[:2] for entry in entries] == ["10", "20"]
    if plot is not xp.plot.factors:
        assert [line.get_xdata()[0] for line in ax.lines] == [f.params["x"] for f in fits.values()]


def test_many_groups_each_have_a_row(ax):
    fits = {f"g{seed}": make_panel(9, 6, seed=seed).panel.fe(STATIC) for seed in range(11)}
    assert legend(xp.plot.coefficients(fits, ax=ax)) == ["Fixed effects", "x", "z"]
    assert [label.get_text() for label in ax.get_yticklabels()] == list(fits)
    assert_allclose(ax.lines[1].get_xdata(), [fit.params["z"] for fit in fits.values()])
