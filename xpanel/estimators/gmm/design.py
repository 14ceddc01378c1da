"""The second pass: each unit as features, in which its moments are linear at any parameters.

The features are, in order:
- each moment's instrument times each term;
- with a constant or period effects, each entry's instrument;
- with factors, one and each proxy, on each cell: the units of an equation or of a single moment.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Ints
from xpanel.data.tile import Tile
from xpanel.estimators.gmm.first_pass import FirstPass
from xpanel.estimators.gmm.layout import Equation
from xpanel.estimators.gmm.model import GmmModel, Values
from xpanel.fitting.estimator import Contributions

LEAST_WIDTH = 512  # keeps the features of a small model's tile in cache
_ROUNDING = 1e-12


class Checks(NamedTuple):
    squares: Floats  # of the features
    instruments: Floats  # Z'HZ: the moments' covariance, were the errors white noise


@dataclass(frozen=True)
class Design:
    model: GmmModel
    first_pass: FirstPass
    has_factors: bool = False

    @cached_property
    def n_products(self) -> int:
        return len(self.model.formula.terms) * len(self.model.layout.moments)

    @cached_property
    def n_features(self) -> int:
        n_entries = len(self.first_pass.by_entry) * bool(self.model.intercepts)
        return self.n_products + n_entries + self.cell_features.size * self.has_factors

    @property
    def width(self) -> int:
        return max(self.n_features, len(self.first_pass.by_entry), LEAST_WIDTH)

    @cached_property
    def filled(self) -> list[tuple[Equation, int]]:
        """The equations that have units, and how many."""
        pairs = zip(self.model.layout.equations, self.first_pass.by_equation.tolist(), strict=True)
        return [(equation, count) for equation, count in pairs if count]

    @cached_property
    def units_per_moment(self) -> Ints:
        """For a moment that is pooled over periods, those of its best period."""
        counts = np.zeros(len(self.model.layout.moments), dtype=np.int64)
        np.maximum.at(counts, self.model.layout.entry_moments, self.first_pass.by_entry)
        return counts

    @cached_property
    def _short_entries(self) -> Ints:
        """Those whose instrument some of the equation's units lack. Each is a cell of its own."""
        first_pass = self.first_pass
        in_equation = first_pass.by_equation[self.model.layout.entry_equations]
        return np.flatnonzero((first_pass.by_entry > 0) & (first_pass.by_entry < in_equation))

    @cached_property
    def cells(self) -> Ints:
        """Per entry. The first cells are the equations."""
        cells, short = self.model.layout.entry_equations.copy(), self._short_entries
        cells[short] = len(self.first_pass.by_equation) + np.arange(len(short))
        return cells

    @cached_property
    def cell_features(self) -> Ints:
        """Where the features stand: (one and then each proxy, cell)."""
        n_cells = len(self.first_pass.by_equation) + len(self._short_entries)
        places = np.arange((1 + len(self.model.proxy_labels)) * n_cells)
        return self.n_products + places.reshape(-1, n_cells)

    @cached_property
    def _instrument_means(self) -> Floats:
        """Zero unless the equation's own dummy is among the moments, or a sum of some.

        Taking these out then changes no result, and keeps the digits of a variable far from zero.
        """
        layout, first_pass = self.model.layout, self.first_pass
        if not self.model.intercepts:
            return np.zeros(len(first_pass.by_entry))
        is_dummy = np.array([moment.is_dummy for moment in layout.moments])[layout.entry_moments]
        means = self._pooled_means if self.model.intercepts == "constant" else self._period_means
        return means * ~is_dummy

    @property
    def _pooled_means(self) -> Floats:
        """Per entry, of the moments that have the same rows as the constant's."""
        layout, first_pass = self.model.layout, self.first_pass
        in_levels = np.array([not equation.differenced for equation in layout.equations])
        by_equation = first_pass.by_equation * in_levels
        n_rows = np.bincount(layout.entry_moments, by_equation[layout.entry_equations])
        sums = np.bincount(layout.entry_moments, first_pass.instrument_sums)
        return (sums / by_equation.sum() * (n_rows == by_equation.sum()))[layout.entry_moments]

    @property
    def _period_means(self) -> Floats:
        layout, first_pass = self.model.layout, self.first_pass
        has_dummy = np.ones(len(layout.equations), dtype=bool)
        for index, (period, differenced, *_) in enumerate(layout.equations):
            if differenced and layout.has_levels:  # a system's dummies are in its levels
                in_levels = first_pass.by_period[period - 1 : period + 1]
                has_dummy[index] = (in_levels == first_pass.by_equation[index]).all()
        means = (
            first_pass.instrument_sums
            / np.maximum(first_pass.by_equation, 1)[layout.entry_equations]
        )
        return means * has_dummy[layout.entry_equations]

    @cached_property
    def term_means(self) -> Floats:
        """(term, period or 1): what the intercepts absorb, and so is taken out of the terms."""
        sums, counts = self.first_pass.term_sums, self.first_pass.by_period
        if self.model.intercepts == "constant":
            return sums.sum(axis=1, keepdims=True) / counts.sum()
        return sums / np.maximum(counts, 1)

    @property
    def rounding(self) -> Floats:
        """Per moment, the sum of squares that taking out the means could leave of a constant."""
        noise = self.first_pass.by_entry * (_ROUNDING * self._instrument_means) ** 2
        return np.bincount(self.model.layout.entry_moments, noise).astype(np.float64)

    def values(self, tile: Tile) -> Values:
        values = self.model.values(tile)
        if self.model.intercepts:
            values.terms[...] -= self.term_means[..., np.newaxis] * values.observed
        return values

    def features(self, tile: Tile) -> Floats:
        values = self.values(tile)
        return self.features_of(values, self.entries(values))

    def entries(self, values: Values) -> Floats:
        """(entry, unit): the instrument, or zero where the unit lacks the equation."""
        layout = self.model.layout
        entries = values.instruments.take(layout.entry_sources, axis=0)
        if self.model.intercepts:
            entries -= self._instrument_means[:, np.newaxis]
        for equation, own in zip(layout.equations, layout.entries, strict=True):
            if not (used := values.used(equation)).all():
                entries[own] *= used
        return entries

    def features_of(self, values: Values, entries: Floats) -> Floats:
        layout, n_units = self.model.layout, entries.shape[1]
        features = np.empty((self.n_features, n_units))
        products = features[: self.n_products].reshape(len(values.terms), -1, n_units)
        products[:, layout.pooled] = 0
        for equation, own in zip(layout.equations, layout.entries, strict=True):
            sides = values.sides(equation)[:, np.newaxis]
            first, n_own = equation.moments[0], equation.n_own
            np.multiply(sides, entries[own][:n_own], out=products[:, first : first + n_own])
            if n_own < len(equation.moments):
                products[:, equation.moments[n_own:]] += sides * entries[own][n_own:]
        if self.model.intercepts:
            features[self.n_products :] = entries
        elif self.has_factors:
            shape = (*self.cell_features.shape, n_units)
            self._fill_cells(features[self.n_products :].reshape(shape), values)
        return features

    def _fill_cells(self, cells: Floats, values: Values) -> None:
        layout = self.model.layout
        for cell, equation in enumerate(layout.equations):
            cells[0, cell] = values.observed[equation.period]
            cells[1:, cell] = values.proxies[:, equation.period]
        for entry in self._short_entries:
            present = values.has_instrument[layout.entry_sources[entry]].astype(np.float64)
            whole = cells[:, layout.entry_equations[entry]]
            np.multiply(whole, present, out=cells[:, self.cells[entry]])

    def contributions(self, tile: Tile) -> Contributions:
        values = self.values(tile)
        entries = self.entries(values)
        features = self.features_of(values, entries)
        squares = np.einsum("fn,fn->f", features, features)
        return Contributions(features, Checks(squares, self._instrument_products(entries)))

    def _instrument_products(self, entries: Floats) -> Floats:
        layout = self.model.layout
        half = np.zeros((len(layout.moments),) * 2)
        for (one, other), overlap in layout.overlaps.items():
            block = entries[layout.entries[one]] @ entries[layout.entries[other]].T
            places = np.ix_(layout.equations[one].moments, layout.equations[other].moments)
            half[places] += block * (overlap / 2 if one == other else overlap)
        return half + half.T
