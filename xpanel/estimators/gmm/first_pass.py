"""The first pass: which units each moment has, the means, and whether the terms vary."""

from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Ints
from xpanel.data.calendar import Calendar
from xpanel.data.tile import Tile
from xpanel.engine.streams import Purpose, by_unit
from xpanel.errors import ModelError, counted
from xpanel.estimators.gmm.model import GmmModel, Values
from xpanel.kernels.extent import Extent
from xpanel.model.expressions import split_lag

_MIN_UNITS = 3


class FirstPass(NamedTuple):
    n_units: int  # with an equation
    n_dependent: int  # the rows that have the dependent variable
    by_period: Ints  # the rows that have every value
    by_equation: Ints
    by_entry: Ints
    term_sums: Floats  # (term, period)
    instrument_sums: Floats  # per entry, where there are period effects
    proxy_sums: Floats  # (proxy, period)
    proxy_squares: Floats
    mock_sums: Floats  # (mock column, period)
    changes: list[Extent]  # per term
    common: list[Extent]


def first_pass_sums(model: GmmModel, mock_seed: int | None, tile: Tile) -> FirstPass:
    values, layout = model.values(tile), model.layout
    evaluate = values.evaluator.values
    used = np.array([values.used(equation) for equation in layout.equations])
    by_equation = np.array([np.count_nonzero(row) for row in used])
    by_entry, instrument_sums = by_equation[layout.entry_equations], np.zeros(0)
    incomplete = ~np.logical_and.reduce(values.has_instrument, axis=1)
    for entry in np.flatnonzero(incomplete[layout.entry_sources]):
        source, equation = layout.entry_sources[entry], layout.entry_equations[entry]
        by_entry[entry] = np.count_nonzero(values.has_instrument[source] & used[equation])
    if model.period_effects:
        pairs = zip(layout.equations, used, strict=True)
        instrument_sums = np.concatenate([values.instruments[e.sources] @ row for e, row in pairs])
    return FirstPass(
        n_units=int(np.count_nonzero(used.any(axis=0))),
        n_dependent=int(np.count_nonzero(~np.isnan(evaluate(model.formula.dependent.expression)))),
        by_period=np.array([np.count_nonzero(row) for row in values.observed]),
        by_equation=by_equation,
        by_entry=by_entry,
        term_sums=values.terms.sum(axis=2),
        instrument_sums=instrument_sums,
        proxy_sums=values.proxies.sum(axis=2),
        proxy_squares=np.einsum("rtn,rtn->rt", values.proxies, values.proxies),
        mock_sums=np.zeros(0) if mock_seed is None else _mock_sums(values, mock_seed, tile),
        changes=[Extent.of_changes(evaluate(split_lag(e)[0])) for e in model.formula.expressions],
        common=[Extent.of(evaluate(term.expression)) for term in model.common],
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
    remedy = "an observed factor belongs in common=[...]"
    if model.layout.has_differences:
        remedy = "effects='twoway' allows for all such variables"
    for term, changes in zip(model.formula.terms, first_pass.changes, strict=True):
        if np.isnan(changes.high).all() or changes.differs_across_units.any():
            continue
        if not changes.is_nonzero:
            raise ModelError(
                f"{term.label!r} is constant over time within every unit, so it cannot be told "
                "from a unit effect. Take it out of the formula."
            )
        raise ModelError(
            f"{term.label!r} is common to all units, or changes alike in all. Take it out of the "
            f"formula; {remedy}."
        )
    for term, extent in zip(model.common, first_pass.common, strict=True):
        if (differs := extent.differs_across_units).any():
            raise ModelError(
                f"{term.label!r} in common differs across units in "
                f"{calendar.name(int(differs.argmax()))}. Make it a regressor or a proxy."
            )
