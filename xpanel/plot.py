"""Plots of fits and panels. Each draws on `ax`, or on a new figure, and returns the axes.

What depends on all units is summed on the workers first. Needs xpanel's plot extra.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.data.panel import Panel
from xpanel.diagnostics import aggregates
from xpanel.diagnostics.coverage import describe
from xpanel.errors import ModelError, PanelError
from xpanel.results.compare import Fits, chosen_terms, named_fits, spelt_alike
from xpanel.results.factor_count import FactorCount
from xpanel.results.inference import Interval
from xpanel.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["averages", "coefficients", "coverage", "draws", "eigenvalues", "factors", "unit_params"]

_GUIDE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 0}


def coefficients(
    fits: Fits,
    *,
    terms: Sequence[str] | None = None,
    level: float = 0.95,
    interval: Interval = "normal",
    ax: "Axes | None" = None,
) -> "Axes":
    """Estimates with their intervals, for one fit or, as `compare` takes them, several."""
    named = named_fits(fits)
    alike = spelt_alike(list(named.values()), lambda fit: fit.tidy(level, interval=interval))
    tables = dict(zip(named, alike, strict=True))
    shown, ax = chosen_terms(list(tables.values()), terms), _axes(ax)
    offsets = (np.arange(len(tables)) - (len(tables) - 1) / 2) * 0.6 / len(tables)
    points = []
    for table, offset in zip(tables.values(), offsets, strict=True):
        rows, heights = table.reindex(shown), np.arange(len(shown)) + offset
        points += ax.plot(rows["estimate"], heights, "o")
        ax.hlines(heights, rows["lower"], rows["upper"], color=points[-1].get_color())
    ax.axvline(0, **_GUIDE)
    ax.set_yticks(range(len(shown)), map(_as_text, shown))
    ax.set(xlabel=f"Estimate and {100 * level:g}% interval", ylim=(len(shown) - 0.5, -0.5))
    if len(tables) > 1:
        ax.legend(points, map(_as_text, tables))
    return ax


def draws(
    fit: Result, term: str | None = None, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """The bootstrap distribution of a coefficient, by default the first."""
    term = _one_term(fit, term)
    values, ax = fit.draws[term].dropna(), _axes(ax)
    lower, upper = fit.conf_int(level, interval="percentile").loc[term]
    ax.hist(values, bins=min(60, int(np.sqrt(len(values))) + 1))
    ax.axvspan(lower, upper, color="0.9", zorder=0, label=f"{100 * level:g}% percentile interval")
    ax.axvline(fit.params[term], color="black", label="Estimate")
    ax.set(xlabel=_as_text(term), ylabel="Bootstrap draws")
    ax.legend()
    return ax


def unit_params(fit: Result, term: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """The distribution of a mean group's slopes on one term, by default the first."""
    term = _one_term(fit, term)
    spread = fit.std_errors[term] * np.sqrt(fit.n_units)
    n_bins = min(80, int(np.sqrt(fit.n_units)) + 1)
    slopes = fit.unit_params.sel(term=term)
    counts, edges = aggregates.histogram(slopes, fit.params[term], spread, n_bins)
    ax = _axes(ax)
    ax.stairs(counts, edges, fill=True)
    ax.axvline(fit.params[term], color="black", label="Mean group")
    beyond = fit.n_units - counts.sum()
    ax.set(xlabel=_as_text(term), ylabel=f"Units ({beyond:,} further out)" if beyond else "Units")
    ax.legend()
    return ax


def factors(fit: Result, *, ax: "Axes | None" = None) -> "Axes":
    """The principal components of an `ife`, `pc` or `cupfm` fit, over time."""
    table = fit.factors.to_pandas()
    return _over_time(table.add_prefix("Factor "), "Factor, scaled to mean square one", ax)


def averages(
    ds: xr.Dataset, variables: str | Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Cross-sectional averages over time: of all variables, those listed, or a formula's."""
    return _over_time(aggregates.period_means(Panel.of(ds), variables), "Average over units", ax)


def eigenvalues(count: FactorCount, *, ax: "Axes | None" = None) -> "Axes":
    """The scree plot of `ds.panel.n_factors(...)`, with each criterion's choice."""
    if not isinstance(count, FactorCount):
        raise ModelError("Give what ds.panel.n_factors(...) returns.")
    ax = _axes(ax)
    ax.plot(count.eigenvalues.index, count.eigenvalues, "o-", color="0.3")
    for index, (chosen, criteria) in enumerate(count.choices.groupby(count.choices)):
        label = f"{chosen}, by {', '.join(criteria.index)}"
        ax.axvline(chosen + 0.5, color=f"C{index}", linestyle="--", label=label)
    ax.set(xlabel="Factor", ylabel="Share of variance", xticks=count.eigenvalues.index)
    ax.set_ylim(bottom=0)
    ax.legend(title="Number of factors")
    return ax


def coverage(
    ds: xr.Dataset, variables: str | Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """How many units have a complete row in each period. `variables` is as for `averages`."""
    found = describe(Panel.of(ds), variables)
    lines = {
        "With a complete row": found.units_by_period,
        "Complete in every period": found.n_complete_units,
    }
    ax = _over_time(pd.DataFrame(lines), "Units", ax)
    ax.axhline(found.n_units, **_GUIDE)
    ax.set_ylim(0, 1.05 * found.n_units)
    ax.yaxis.set_major_formatter("{x:,.0f}")
    return ax


def _over_time(table: pd.DataFrame, ylabel: str, ax: "Axes | None") -> "Axes":
    ax = _axes(ax)
    lines = ax.plot(table.index, table.to_numpy(float), marker="." if len(table) <= 60 else None)
    if table.index.dtype.kind == "i":
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Period", ylabel=ylabel)
    if lines:
        ax.legend(lines, map(_as_text, table.columns))
    return ax


def _one_term(fit: Result, term: str | None) -> str:
    return chosen_terms([fit.tidy()], None if term is None else [term])[0]


def _as_text(label: str) -> str:
    """Matplotlib takes text between dollar signs for mathematics."""
    return label.replace("$", r"\$")


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise PanelError("Plots need matplotlib. Install xpanel with its plot extra.") from None
    return pyplot.subplots(layout="constrained")[1]
