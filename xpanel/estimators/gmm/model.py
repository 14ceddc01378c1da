"""What a GMM fit is asked for, and its values on one tile."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.tile import Tile
from xpanel.errors import ModelError, counted
from xpanel.estimators.gmm.instruments import Instrument
from xpanel.estimators.gmm.layout import Equation, Intercepts, Layout, Plan
from xpanel.model.expressions import Number, longest_lag, variable_names
from xpanel.model.formula import Formula, Term
from xpanel.model.sample import Evaluator, masked
from xpanel.model.unit_weights import weight_values

_PERIODS_TO_TRY = 10


class Values(NamedTuple):
    """Arrays with units on the last axis, zero wherever their mask is false."""

    terms: Floats  # (term, period, unit), the dependent variable first
    proxies: Floats  # (proxy, period, unit)
    observed: Mask  # the kept rows with every term, proxy and observed factor
    instruments: Floats  # (series and date, unit)
    has_instrument: Mask
    evaluator: Evaluator

    def used(self, equation: Equation) -> Mask:
        now = self.observed[equation.period]
        return now & self.observed[equation.period - 1] if equation.differenced else now

    def sides(self, equation: Equation) -> Floats:
        """An equation's (term, unit)."""
        now = self.terms[:, equation.period]
        if not equation.differenced:
            return now
        return (now - self.terms[:, equation.period - 1]) * self.used(equation)


@dataclass(frozen=True)
class GmmModel:
    formula: Formula
    instruments: tuple[Instrument, ...]
    layout: Layout
    intercepts: Intercepts = None
    proxies: tuple[Term, ...] = ()
    weights: tuple[Term, ...] = ()
    common: tuple[Term, ...] = ()

    @property
    def variables(self) -> list[str]:
        terms = (*self.formula.terms, *self.proxies, *self.weights, *self.common)
        series = (instrument.series for instrument in self.instruments)
        return variable_names(*(term.expression for term in terms), *series)

    @property
    def proxy_labels(self) -> list[str]:
        return [
            proxy.label if weight.expression == Number(1.0) else f"{proxy.label}:{weight.label}"
            for proxy in self.proxies
            for weight in self.weights
        ]

    def values(self, tile: Tile) -> Values:
        evaluator = Evaluator(tile)
        instruments = np.concatenate([evaluator.values(series) for series in self.layout.series])
        has_instrument = ~np.isnan(instruments)
        (instruments,), _ = masked([instruments], has_instrument)

        n_terms, n_proxies = len(self.formula.terms), len(self.proxy_labels)
        rows = np.empty((n_terms + n_proxies, tile.n_periods, tile.n_units))
        for row, expression in zip(rows, self.formula.expressions, strict=False):
            row[:] = evaluator.values(expression)
        common = [evaluator.values(term.expression) for term in self.common]
        proxies = [evaluator.values(term.expression) for term in self.proxies]
        weights = weight_values(self.weights, tile, evaluator)
        for row, pair in zip(rows[n_terms:], product(proxies, weights), strict=True):
            np.multiply(*pair, out=row)

        missing = np.zeros(rows.shape[1:], dtype=bool) if tile.kept is None else ~tile.kept
        for values in (*rows[:n_terms], *common, *proxies, *weights):
            missing |= np.isnan(values)
        for period in np.flatnonzero(missing.any(axis=1)):  # often only where the lags start
            (rows[:, period],), _ = masked([rows[:, period]], ~missing[period])
        return Values(
            rows[:n_terms], rows[n_terms:], ~missing, instruments, has_instrument, evaluator
        )


def checked_layout(
    plan: Callable[[int], Plan], formula: Formula, n_periods: int, n_factors: int = 0
) -> Layout:
    """The moments of a panel of this length, if they could identify the model."""

    def informative(layout: Layout) -> int:
        """Each dated instrument spends a moment on each factor, and each dummy spends its own."""
        if not layout.equations:
            return 0
        if n_factors:
            return int(np.maximum(np.bincount(layout.entry_sources) - n_factors, 0).sum())
        return len(layout.moments) - sum(moment.is_dummy for moment in layout.moments)

    layout, n_regressors = Layout.of(plan(n_periods), n_periods), len(formula.regressors)
    if informative(layout) >= n_regressors:
        return layout
    remedy = "No T would do: raise max_lags, or add instruments"
    shortest = max(n_periods, longest_lag(*formula.expressions)) + 1
    with suppress(ModelError):  # the limit on moments may come first
        for longer in range(shortest, shortest + n_factors + n_regressors + _PERIODS_TO_TRY):
            if informative(Layout.of(plan(longer), longer)) >= n_regressors:
                remedy = f"It needs T = {longer}, counting the periods that lags take"
                break
    allowed_for = f", after allowing for {counted(n_factors, 'factor')}" if n_factors else ""
    raise ModelError(
        f"There are too few moments: with T = {n_periods} the model has {informative(layout)} "
        f"for {counted(n_regressors, 'coefficient')}{allowed_for}. {remedy}. Or use fewer "
        f"{'proxies or ' if n_factors else ''}lags."
    )
