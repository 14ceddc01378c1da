"""Which units are observed when: describing a panel, and making it balanced."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.arrays import Floats, Ints, Mask
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.errors import DataError, listed
from xpanel.model.categories import Crossing
from xpanel.model.expressions import Variable, longest_lag, longest_lead, variable_names
from xpanel.model.formula import Term, is_formula, parse_formula, parse_terms
from xpanel.model.sample import Evaluator
from xpanel.results.summary import Report


@dataclass(frozen=True, repr=False)
class Description:
    """A panel's size, balance and gaps. A row counts if it has every variable described."""

    n_units: int
    n_periods: int
    nobs: int
    balanced: bool  # every unit has every period that any has
    n_complete_units: int
    n_units_with_gaps: int  # that lack a period between their first and their last
    missing: pd.Series  # cells, by variable
    units_by_period: pd.Series
    _report: Report

    def __repr__(self) -> str:
        return self._report.to_text()

    def _repr_html_(self) -> str:
        return self._report.to_html()


class _Coverage(NamedTuple):
    by_period: Ints
    lengths: Ints  # the number of units with each number of rows
    n_units_with_gaps: int
    missing: Ints


def describe(panel: Panel, variables: str | Sequence[str] | None) -> Description:
    terms = [crossing.without_levels for crossing in listed_terms(panel, variables)]
    coverage = source_of(panel, terms).reduce(partial(_cover_tile, terms), "Counting rows")
    calendar, nobs = panel.calendar, int(coverage.by_period.sum())
    n_complete = int(coverage.lengths[np.count_nonzero(coverage.by_period)]) if nobs else 0
    shortest, longest = np.flatnonzero(coverage.lengths)[[0, -1]]
    empty = [calendar.name(int(period)) for period in np.flatnonzero(coverage.by_period == 0)]
    span = f"{calendar.name(0)} to {calendar.name(len(calendar) - 1)}"
    facts = {
        "Units": f"{panel.n_units:,}",
        "Periods": f"{len(calendar):,}, {span} ({calendar.frequency})",
        "Complete rows": f"{nobs:,} of {panel.n_units * len(calendar):,}",
        "Rows per unit": f"{shortest} to {longest}, mean {nobs / panel.n_units:.1f}",
        "Complete units": f"{n_complete:,}",
        "Units with gaps": f"{coverage.n_units_with_gaps:,}",
        "Empty periods": listed(empty) or "none",
    }
    missing = pd.Series(coverage.missing, [term.label for term in terms], name="missing")
    share = missing / (panel.n_units * len(calendar))
    table = {"Missing cells": missing.map("{:,}".format), "Share": share.map("{:.1%}".format)}
    balanced = n_complete == panel.n_units
    report = Report(f"{'Balanced' if balanced else 'Unbalanced'} panel", facts, pd.DataFrame(table))
    return Description(
        panel.n_units,
        len(calendar),
        nobs,
        balanced,
        n_complete,
        coverage.n_units_with_gaps,
        missing,
        pd.Series(coverage.by_period, calendar.periods, name="units"),
        report,
    )


def balance(panel: Panel, variables: str | Sequence[str] | None) -> xr.Dataset:
    terms = [crossing.without_levels for crossing in listed_terms(panel, variables)]
    source = source_of(panel, terms)
    coverage = source.reduce(partial(_cover_tile, terms), "Counting rows")
    periods = np.flatnonzero(coverage.by_period)
    if not len(periods) or not coverage.lengths[len(periods)]:
        raise DataError(
            f"No unit has {listed(term.label for term in terms)} in every period. Select fewer "
            "periods with ds.sel(time=slice(...)), or name fewer variables."
        )
    expressions = [term.expression for term in terms]
    first, last = periods[0] - longest_lag(*expressions), periods[-1] + longest_lead(*expressions)
    positions = panel.calendar.positions
    in_span = np.flatnonzero((positions >= first) & (positions <= last))
    complete = source.keep_units(partial(_is_complete, terms, periods))
    return complete.isel({panel.time_dim: in_span})


def listed_terms(panel: Panel, variables: str | Sequence[str] | None) -> list[Crossing]:
    dataset = panel.dataset
    if isinstance(variables, str) and is_formula(variables, panel):
        terms = list(parse_formula(variables, panel).terms)
    elif variables is not None:
        terms = parse_terms(variables, panel, categories=True)
    else:
        terms = [
            Term(name, Variable(name))
            for name, array in dataset.data_vars.items()
            if isinstance(name, str)
            and array.dtype.kind in "biuf"
            and set(array.dims) == {panel.unit_dim, panel.time_dim}
        ]
    if not terms:
        raise DataError("There is no numeric variable by unit and period. Check the columns.")
    return [Crossing.of(term, panel) for term in terms]


def source_of(panel: Panel, terms: list[Term]) -> Source:
    return Source(panel, variable_names(*(term.expression for term in terms)))


def _present(terms: list[Term], tile: Tile) -> Mask:
    evaluator = Evaluator(tile)
    return np.array([~np.isnan(evaluator.values(term.expression)) for term in terms])


def _cover_tile(terms: list[Term], tile: Tile) -> _Coverage:
    present = _present(terms, tile)
    observed = np.logical_and.reduce(present)
    spells = observed[0] + (observed[1:] & ~observed[:-1]).sum(axis=0)
    return _Coverage(
        observed.sum(axis=1),
        np.bincount(observed.sum(axis=0), minlength=tile.n_periods + 1),
        int(np.count_nonzero(spells > 1)),
        np.array([cells.size - np.count_nonzero(cells) for cells in present]),
    )


def _is_complete(terms: list[Term], periods: Ints, tile: Tile) -> Floats:
    return np.atleast_2d(_present(terms, tile)[:, periods].all(axis=(0, 1))).astype(np.float64)
