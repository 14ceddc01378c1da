"""The series that defactored IV reads, what each is for, and the sums of the first pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from xpanel.arrays import Floats, Ints, Mask
from xpanel.data.tile import Tile
from xpanel.errors import ModelError, counted
from xpanel.estimators.pc.series import Series
from xpanel.fitting.linear.design import rounding_noise
from xpanel.fitting.row_counts import RowCounts
from xpanel.fitting.sampling import unit_weights
from xpanel.model.expressions import feeds_back, lagged_label, shifted
from xpanel.model.formula import Formula, Term
from xpanel.model.sample import Evaluator


class Roles(NamedTuple):
    """Each distinct series once, the formula's first, and where the others stand among them."""

    terms: tuple[Term, ...]
    n_regressors: int
    instruments: Ints  # (lag, instrument)
    proxies: Ints  # (lag, proxy)

    @classmethod
    def of(
        cls,
        formula: Formula,
        endogenous: Sequence[Term],
        external: Sequence[Term],
        proxies: Sequence[Term] | None,
        n_lags: int,
    ) -> "Roles":
        outcome = formula.dependent.expression
        exogenous = [
            term
            for term in formula.regressors
            if not (is_among(term, endogenous) or feeds_back(term.expression, outcome))
        ]
        instruments = list({term.expression: term for term in (*external, *exogenous)}.values())
        n_instruments, n_regressors = len(instruments) * (n_lags + 1), len(formula.regressors)
        if n_instruments < n_regressors:
            raise ModelError(
                f"The model has {counted(n_regressors, 'regressor')} and only "
                f"{counted(n_instruments, 'instrument')}, lags included. Name more instruments, or "
                "raise instrument_lags."
            )
        terms = list(formula.terms)
        known = {term.expression: index for index, term in enumerate(terms)}

        def place(term: Term, lag: int) -> int:
            if (expression := shifted(term.expression, lag)) not in known:
                known[expression] = len(terms)
                terms.append(Term(lagged_label(term.label, lag) if lag else term.label, expression))
            return known[expression]

        of_instruments, of_proxies = (
            np.array([[place(term, lag) for term in own] for lag in range(n_lags + 1)])
            for own in (instruments, proxies or instruments)
        )
        return cls(tuple(terms), n_regressors, of_instruments, of_proxies)


def is_among(term: Term, listed: Sequence[Term]) -> bool:
    """A column that was generated from categories is also known by the term that made it."""
    own = {term.expression, term.origin.term.expression if term.origin else None}
    return any(other.expression in own for other in listed)


class Units(NamedTuple):
    """Units' series less their own means, times the roots of their weights."""

    roots: Floats  # zero for a unit that is not in the sample
    values: Floats  # (series, period, unit)

    @classmethod
    def of_gram(cls, gram: Floats, n_series: int) -> "Units":
        """A few made-up units with this Gram matrix of `stacked`.

        A sum over units that is quadratic in their series is the same on these, so it needs no
        further read.
        """
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        upper, pivots, rank, _ = dpstrf(gram / np.outer(scale, scale))
        root = np.triu(upper)[:rank, np.argsort(pivots)].T * scale[:, np.newaxis]
        return cls(root[0], np.ascontiguousarray(root[1:]).reshape(n_series, -1, rank))

    @property
    def stacked(self) -> Floats:
        return np.vstack([self.roots, self.values.reshape(-1, len(self.roots))])

    def less(self, offsets: Floats | None) -> "Units":
        if offsets is None:
            return self
        return self._replace(values=self.values - offsets[..., np.newaxis] * self.roots)


class Spread(NamedTuple):
    """Sums over units, from which the period effects and the proxies' factors follow."""

    weight: float
    by_period: Floats  # (series, period)
    products: Floats  # (series, series)
    of_proxies: Floats  # (lag, proxy, period, period)

    @classmethod
    def of(cls, proxies: Ints, units: Units) -> "Spread":
        roots, values = units
        flat, own = values.reshape(len(values), -1), values[proxies]
        return cls(float(roots @ roots), values @ roots, flat @ flat.T, own @ own.mT)

    @property
    def means(self) -> Floats:
        return self.by_period / self.weight


class FirstPass(NamedTuple):
    counts: RowCounts
    levels: Floats  # per series, the sum of squares of the units' means
    spread: Spread | None  # unless it follows from the Gram matrix
    gram: Floats | None


class Read(NamedTuple):
    units: Units
    noise: Floats  # (series, unit): the sums of squares that rounding could leave
    observed: Mask


@dataclass(frozen=True)
class Reader:
    roles: Roles
    rows: slice
    offsets: Floats | None = None  # (series, period): the period effects

    @property
    def side(self) -> int:
        """The length of a unit's stacked series."""
        return 1 + len(self.roles.terms) * int(self.rows.stop - self.rows.start)

    def less(self, offsets: Floats | None) -> "Reader":
        return replace(self, offsets=offsets)

    def read(self, tile: Tile) -> Read:
        units, levels, observed = self._centred(Evaluator(tile), tile)
        noise = rounding_noise(levels, np.einsum("stn,stn->sn", units.values, units.values))
        return Read(units.less(self.offsets), noise, observed)

    def units(self, tile: Tile) -> Units:
        return self._centred(Evaluator(tile), tile)[0].less(self.offsets)

    def stacked(self, tile: Tile) -> Floats:
        return self.units(tile).stacked

    def first_pass(self, with_gram: bool, tile: Tile) -> FirstPass:
        evaluator = Evaluator(tile)
        units, levels, observed = self._centred(evaluator, tile)
        counts = RowCounts.of(observed, evaluator, self.roles.terms[0])
        if not with_gram:
            return FirstPass(counts, levels.sum(axis=1), Spread.of(self.roles.proxies, units), None)
        stacked = units.stacked
        return FirstPass(counts, levels.sum(axis=1), None, stacked @ stacked.T)

    def _centred(self, evaluator: Evaluator, tile: Tile) -> tuple[Units, Floats, Mask]:
        values, means, observed = Series(self.roles.terms, self.rows).centred(evaluator)
        roots = np.asarray(observed.any(axis=0), dtype=np.float64)
        if tile.weights is not None:
            roots *= np.sqrt(unit_weights(tile.weights, self.rows, observed)[0])
            values *= roots
        return Units(roots, values), len(observed) * (means * roots) ** 2, observed
