"""Plots of fits and panels. Each draws on `ax`, or on a new figure, and returns the axes.

What depends on all units is summed on the workers first. Needs xpanel's plot extra.
"""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.arrays import Floats, Ints
from xpanel.data.panel import Panel
from xpanel.diagnostics import aggregates
from xpanel.diagnostics.coverage import describe
from xpanel.errors import ModelError, PanelError, listed, silenced, warn
from xpanel.results.compare import Fits, chosen_terms, named_fits, spelt_alike
from xpanel.results.factor_count import FactorCount
from xpanel.results.inference import Interval
from xpanel.results.long_run import IN_WORDS, OF_UNITS, SHORT_RUN, Of, draws_of, read_of
from xpanel.results.result import Result, available_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["averages", "coefficients", "coverage", "draws", "eigenvalues", "factors", "unit_params"]

_N_COLOURS = 10
_GUIDE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 0}


def coefficients(
    fits: Fits,
    *,
    terms: Sequence[str] | None = None,
    level: float = 0.95,
    interval: Interval = "normal",
    long_run: bool | Of = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Estimates with their intervals, for one fit or, as `compare` takes them, several."""
    of = read_of(long_run)
    named, title = _legend_entries(fits, of)
    alike = spelt_alike(list(named.values()), lambda fit: _table(fit, of, level, interval))
    shown, series = chosen_terms(alike, terms), dict(zip(named, alike, strict=True))
    if len(series) > _N_COLOURS:  # as by= may give: a row for each fit, and a colour for each term
        every = pd.concat(series)
        series, shown = {term: every.xs(term, level=1) for term in shown}, list(series)
    ax = _axes(ax, n_rows=len(shown))
    offsets = (np.arange(len(series)) - (len(series) - 1) / 2) * 0.6 / len(series)
    points = []
    for table, offset in zip(series.values(), offsets, strict=True):
        rows, heights = table.reindex(shown), np.arange(len(shown)) + offset
        points += ax.plot(rows["estimate"], heights, "o")
        ax.hlines(heights, rows["lower"], rows["upper"], color=points[-1].get_color())
    ax.axvline(0, **_GUIDE)
    ax.set_yticks(range(len(shown)), map(_as_text, shown))
    xlabel = f"{'Long-run effect' if of else 'Estimate'} and {100 * level:g}% interval"
    ax.set(xlabel=xlabel, ylim=(len(shown) - 0.5, -0.5))
    return _with_legend(ax, dict(zip(series, points, strict=True)), title)


def _table(
    fit: Result, of: Of | None, level: float = 0.95, interval: Interval = "normal"
) -> pd.DataFrame:
    if of is None:
        return fit.tidy(level, interval=interval)
    return fit.long_run(level, interval=interval, of=available_of(fit, of))


def _draws(fit: Result, of: Of | None, term: str) -> pd.Series:
    drawn = fit.draws
    if of is None:
        return drawn[term]
    for name in (OF_UNITS, SHORT_RUN) if of == "units" else ():
        if term in fit.tables.get(draws_of(name), ()):
            return fit.tables[draws_of(name)][term]
    steady = fit._combinations.long_run()
    return pd.DataFrame(steady.values(drawn.to_numpy()), columns=steady.labels)[term]


def draws(
    fit: Fits,
    term: str | None = None,
    *,
    level: float = 0.95,
    long_run: bool | Of = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """The bootstrap distribution of a coefficient, by default the first, in each fit."""
    of = read_of(long_run)
    named, title = _legend_entries(fit, of)
    term, rows = _having({name: _table(one, of) for name, one in named.items()}, term)
    named = {name: named[name] for name in rows}
    values, ax = {name: _draws(one, of, term).dropna() for name, one in named.items()}, _axes(ax)
    entries: dict[str, Any] = {}
    for index, (name, one) in enumerate(named.items()):
        n_bins = min(60, int(np.sqrt(len(values[name]))) + 1)
        with silenced():  # its warnings have been given
            row = _table(one, of, level, "percentile").loc[term]
        estimate, lower, upper = row[["estimate", "lower", "upper"]]
        if len(named) == 1:
            ax.hist(values[name], bins=n_bins)
            band = ax.axvspan(lower, upper, color="0.9", zorder=0)
            entries[f"{100 * level:g}% percentile interval"] = band
            entries["Estimate"] = ax.axvline(estimate, color="black")
        else:
            ax.hist(values[name], bins=n_bins, histtype="step", color=f"C{index}")
            ax.axvspan(lower, upper, color=f"C{index}", alpha=0.08, linewidth=0, zorder=0)
            entries[name] = ax.axvline(estimate, color=f"C{index}")
    ax.set(xlabel=_axis_label(term, of), ylabel="Bootstrap draws")
    return _with_legend(
        ax, entries, title if len(named) > 1 else _in_full(next(iter(named)), title)
    )


def unit_params(
    fit: Fits, term: str | None = None, *, long_run: bool | Of = False, ax: "Axes | None" = None
) -> "Axes":
    """The distribution of a mean group's slopes, or long-run effects, on one term: the first."""
    of: Of | None = "units" if read_of(long_run) else None
    named, title = _legend_entries(fit)
    term, rows = _having({name: _of_units(one, of) for name, one in named.items()}, term)
    named = {name: named[name] for name in rows}
    histograms = [_histogram(one, of, rows[name]) for name, one in named.items()]
    ax, entries, is_alone = _axes(ax), {}, len(named) == 1
    for index, ((name, row), histogram) in enumerate(zip(rows.items(), histograms, strict=True)):
        ax.stairs(*histogram, fill=is_alone, color=f"C{index}")
        entries[name] = ax.axvline(row["estimate"], color="black" if is_alone else f"C{index}")
    beyond = sum(one.n_units for one in named.values()) - sum(h[0].sum() for h in histograms)
    ylabel = f"Units ({beyond:,} further out)" if beyond else "Units"
    ax.set(xlabel=_axis_label(term, of), ylabel=ylabel)
    return _with_legend(ax, entries, title)


def _of_units(fit: Result, of: Of | None) -> pd.DataFrame:
    if SHORT_RUN in fit.tables:
        return pd.concat([fit.tables[SHORT_RUN], fit.tidy()])
    return fit.long_run(of=of) if of else fit.tidy()


def _histogram(fit: Result, of: Of | None, row: pd.Series) -> tuple[Ints, Floats]:
    values = fit.unit_params
    if of and SHORT_RUN not in fit.tables:
        steady = fit._combinations.long_run()
        values = xr.apply_ufunc(
            steady.values,
            values,
            input_core_dims=[["term"]],
            output_core_dims=[["term"]],
            exclude_dims={"term"},
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": {"term": len(steady.labels)}},
        ).assign_coords(term=steady.labels)
    spread = row["std_error"] * np.sqrt(fit.n_units)
    n_bins = min(80, int(np.sqrt(fit.n_units)) + 1)
    return aggregates.histogram(values.sel(term=row.name), row["estimate"], spread, n_bins)


def _axis_label(term: str, of: Of | None) -> str:
    return _as_text(f"Long run: {term}" if of else term)


def factors(fit: Fits, *, ax: "Axes | None" = None) -> "Axes":
    """The principal components of one or several `ife`, `pc` or `cupfm` fits, over time."""
    named, title = _legend_entries(fit)
    tables = [
        one.factors.to_pandas().add_prefix(f"{name}, factor " if len(named) > 1 else "Factor ")
        for name, one in named.items()
    ]
    title = title if len(named) > 1 else _in_full(next(iter(named)), title)
    table = pd.concat(tables, axis=1).sort_index()
    return _over_time(table, "Factor, scaled to mean square one", ax, title)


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
    entries = {}
    for index, (chosen, criteria) in enumerate(count.choices.groupby(count.choices)):
        label = textwrap.fill(f"{chosen}, by {', '.join(criteria.index)}", 24)
        entries[label] = ax.axvline(chosen + 0.5, color=f"C{index}", linestyle="--")
    ax.set(xlabel="Factor", ylabel="Share of variance", xticks=count.eigenvalues.index)
    ax.set_ylim(bottom=0)
    return _with_legend(ax, entries, "Number of factors")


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


def _over_time(
    table: pd.DataFrame, ylabel: str, ax: "Axes | None", title: str | None = None
) -> "Axes":
    ax = _axes(ax)
    lines = ax.plot(table.index, table.to_numpy(float), marker="." if len(table) <= 60 else None)
    if table.index.dtype.kind == "i":
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Period", ylabel=ylabel)
    return _with_legend(ax, dict(zip(table.columns, lines, strict=True)), title)


def _legend_entries(fits: Fits, of: Of | None = None) -> tuple[dict[str, Result], str | None]:
    """The fits by name. Each name has its method, unless the legend's title has the only one."""
    named = named_fits(fits)
    methods = [_method(fit, of) for fit in named.values()]
    if not isinstance(fits, Mapping) and len(set(methods)) == len(methods):
        return dict(zip(methods, named.values(), strict=True)), None
    if len(set(methods)) == 1:
        return named, methods[0]
    return {_in_full(name, _method(fit, of)): fit for name, fit in named.items()}, None


def _method(fit: Result, of: Of | None) -> str:
    is_of_units = of == "units" and OF_UNITS in fit.tables
    return fit._record.title + f", {IN_WORDS['units']}" * is_of_units


def _in_full(name: str, method: str | None) -> str:
    return name if method in (None, name) else f"{name}: {method}"


def _having(tables: Mapping[str, pd.DataFrame], term: str | None) -> tuple[str, dict[str, Any]]:
    """A term, by default the first, and its row in the table of each fit that has it."""
    term = chosen_terms(list(tables.values()), None if term is None else [term])[0]
    if lacking := [name for name, table in tables.items() if term not in table.index]:
        warn(f"These fits have no term {term!r}, and are not drawn: {listed(lacking)}.")
    return term, {name: table.loc[term] for name, table in tables.items() if name not in lacking}


def _with_legend(ax: "Axes", entries: Mapping[str, Any], title: str | None = None) -> "Axes":
    """Beside the axes, where it can cover nothing."""
    if not entries:
        return ax
    legend = ax.legend(
        list(entries.values()),
        list(map(_as_text, entries)),
        title=title and _as_text(title),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        alignment="left",
    )
    if ax.figure.figure.get_layout_engine() is None:  # nothing else would make room for it
        left, bottom, width, height = ax.get_position().bounds
        room = legend.get_window_extent().width / ax.figure.bbox.width
        ax.set_position((left, bottom, max(width - room, width / 2), height))
    return ax


def _as_text(label: str) -> str:
    """Matplotlib takes text between dollar signs for mathematics."""
    return label.replace("$", r"\$")


def _axes(ax: "Axes | None", n_rows: int = 0) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise PanelError("Plots need xpanel's plot extra: pip install matplotlib") from None
    return pyplot.subplots(layout="constrained", figsize=(8, max(4.5, 0.22 * n_rows)))[1]
