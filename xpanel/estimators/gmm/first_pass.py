"""The first pass: which units each moment has, the means, and whether the terms vary."""

from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Ints
from xpanel.data.calendar import Calendar
from xpanel.data.tile import Tile
from xpanel.engine.streams import Purpose, by_unit
from xpanel.errors import ModelError, counted, listed
from xpanel.estimators.gmm.model import GmmModel, Values
from xpanel.kernels.extent import Extent
from xpanel.model.expressions import split_lag
from xpanel.model.formula import Term

_MIN_UNITS = 3


class FirstPass(NamedTuple):
    n_offered: int  # the units with a kept row
    n_units: int  # with an equation
    n_dependent: int  # the kept rows that have the dependent variable
    with_dependent: Ints  # by period, kept or not
    by_period: Ints  # the rows that have every value
    by_equation: Ints
    by_entry: Ints
    term_sums: Floats  # (term, period)
    instrument_sums: Floats  # per entry, where there are intercepts
    proxy_sums: Floats  # (proxy, period)
    proxy_squares: Floats
    mock_sums: Floats  # (mock column, period)
    changes: list[Extent]  # per term
    levels: list[Extent]  # per term, in a system
    common: list[Extent]


def first_pass_sums(model: GmmModel, mock_seed: int | None, tile: Tile) -> FirstPass:
    values, layout = model.values(tile), model.layout

    def on_kept_rows(term: Term) -> Floats:
        series = values.evaluator.values(term.expression)
        return series if tile.kept is None else np.where(tile.kept, series, np.nan)

    terms = [on_kept_rows(term) for term in model.formula.terms]
    has_dependent = ~np.isnan(values.evaluator.values(model.formula.dependent.expression))
    used = np.array([values.used(equation) for equation in layout.equations])
    by_equation = np.array([np.count_nonzero(row) for row in used])
    by_entry, instrument_sums = by_equation[layout.entry_equations], np.zeros(0)
    incomplete = ~np.logical_and.reduce(values.has_instrument, axis=1)
    for entry in np.flatnonzero(incomplete[layout.entry_sources]):
        source, equation = layout.entry_sources[entry], layout.entry_equations[entry]
        by_entry[entry] = np.count_nonzero(values.has_instrument[source] & used[equation])
    if model.intercepts:
        pairs = zip(layout.equations, used, strict=True)
        instrument_sums = np.concatenate([values.instruments[e.sources] @ row for e, row in pairs])
    return FirstPass(
        n_offered=tile.n_units if tile.kept is None else int(tile.kept.any(axis=0).sum()),
        n_units=int(np.count_nonzero(used.any(axis=0))),
        n_dependent=int(np.count_nonzero(~np.isnan(terms[0]))),
        with_dependent=np.array([np.count_nonzero(row) for row in has_dependent]),
        by_period=np.array([np.count_nonzero(row) for row in values.observed]),
        by_equation=by_equation,
        by_entry=by_entry,
        term_sums=values.terms.sum(axis=2),
        instrument_sums=instrument_sums,
        proxy_sums=values.proxies.sum(axis=2),
        proxy_squares=np.einsum("rtn,rtn->rt", values.proxies, values.proxies),
        mock_sums=np.zeros(0) if mock_seed is None else _mock_sums(values, mock_seed, tile),
        changes=[Extent.of_changes(term) for term in terms],
        levels=[Extent.of(term) for term in terms if layout.is_system],
        common=[Extent.of(on_kept_rows(term)) for term in model.common],
    )


def _mock_sums(values: Values, seed: int, tile: Tile) -> Floats:
    """The first proxy under two sets of random signs, which hold no factor in the limit."""
    bits = by_unit(seed, Purpose.RANDOM_SIGNS, tile.start, tile.start + tile.n_units, 4)
    return (1.0 - 2 * np.array([bits & 1, bits >> 1])) @ values.proxies[0].T


def check_first_pass(model: GmmModel, first_pass: FirstPass, calendar: Calendar) -> None:
    if first_pass.n_units < _MIN_UNITS:
        needs = "every term, proxy and weight" if model.proxies else "every term"
        in_a_row = not model.layout.has_levels
        raise ModelError(
            f"Only {counted(first_pass.n_units, 'unit')} can be used. A unit needs {needs} in "
            f"{'two consecutive periods' if in_a_row else 'some period'}, lags included. See "
            "ds.panel.describe() for what is missing."
        )
    _check_terms(model, first_pass)
    for term, extent in zip(model.common, first_pass.common, strict=True):
        if (differs := extent.differs_across_units).any():
            raise ModelError(
                f"{term.label!r} in common differs across units in "
                f"{calendar.name(int(differs.argmax()))}. Make it a regressor or a proxy."
            )


def _check_terms(model: GmmModel, first_pass: FirstPass) -> None:
    """A term must change differently across units, unless a system's levels identify it."""
    in_levels = []
    for place, (term, changes) in enumerate(
        zip(model.formula.terms, first_pass.changes, strict=True)
    ):
        if np.isnan(changes.high).all() or changes.differs_across_units.any():
            continue
        if not (
            place and first_pass.levels and first_pass.levels[place].differs_across_units.any()
        ):
            raise _without_changes(model, term, is_constant=not changes.is_nonzero)
        in_levels.append(term)
    exogenous = {
        one.series: one.lags for one in model.instruments if one.first_lag is None and one.in_levels
    }
    if len(in_levels) > sum(map(len, exogenous.values())):
        # The other instruments of the levels are changes, which are taken to be unrelated to
        # whatever is fixed about a unit.
        doubted = [t.label for t in in_levels if split_lag(t.expression)[0] not in exogenous]
        raise ModelError(
            f"{listed(map(repr, doubted))} has no changes of its own, so only a level can "
            "instrument it. Take it as strictly exogenous in the levels, or give it an instrument "
            "that is uncorrelated with the unit effects in instruments=[...]."
        )


def _without_changes(model: GmmModel, term: Term, *, is_constant: bool) -> ModelError:
    layout = model.layout
    if is_constant:
        could_use_levels = not layout.has_levels and term != model.formula.dependent
        return ModelError(
            f"{term.label!r} is constant over time within every unit, so it cannot be told from a "
            f"unit effect. Take it out of the formula{', or set system=True' * could_use_levels}."
        )
    remedy = "an observed factor belongs in common=[...]"
    if layout.has_differences:
        remedy = "effects='twoway' allows for all such variables"
    return ModelError(
        f"{term.label!r} is common to all units, or changes alike in all. Take it out of the "
        f"formula; {remedy}."
    )
