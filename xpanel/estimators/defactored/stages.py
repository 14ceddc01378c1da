"""The factors of the proxies, two-stage least squares, and the factors of its residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.tile import Tile
from xpanel.errors import ModelError, counted
from xpanel.estimators.defactored.series import Read, Reader, Spread, Units
from xpanel.fitting.estimator import Solution
from xpanel.kernels.components import NEGLIGIBLE, residual_weights
from xpanel.kernels.moments import cross_products, least_squares, scaled_inverse
from xpanel.kernels.projection import project_out, unit_bases

# Adds up a function that is quadratic in the units' series.
Total: TypeAlias = Callable[[Callable[[Units], Any]], Any]


class Choice(NamedTuple):
    option: str
    given: int | None
    most: int  # that the eigenvalue ratio may choose

    def leading(self, grams: Floats) -> Floats:
        """(matrix, period, factor): the eigenvectors, as many for each as any of them needs."""
        values, vectors = (part[..., ::-1] for part in np.linalg.eigh(grams))
        floors = NEGLIGIBLE * values.sum(axis=1, keepdims=True) + np.finfo(float).tiny
        count, rank = self.given, int((values > floors).sum(axis=1).min())
        if count is None:
            values = np.maximum(values[:, : self.most + 1], floors)
            count = 1 + int((values[:, :-1] / values[:, 1:]).argmax(axis=1).max())
        if count > rank:
            raise ModelError(
                f"{self.option} asks for {counted(count, 'factor')}, and the series that they come "
                f"from have {rank}. Take fewer, or check for a series that is constant or exact."
            )
        return np.ascontiguousarray(vectors[..., :count])


def proxy_grams(spread: Spread, reader: Reader, standardize: bool) -> Floats:
    """(lag, period, period). To `standardize` gives each proxy a correlation matrix."""
    grams, sums = spread.of_proxies, spread.by_period[reader.roles.proxies]
    floors = 10 * NEGLIGIBLE * np.einsum("lptt->lpt", grams)
    if standardize or reader.offsets is not None:
        grams = grams - sums[..., np.newaxis] * sums[..., np.newaxis, :] / spread.weight
    if standardize:
        squares = np.einsum("lptt->lpt", grams)
        scale = np.where(squares > floors, squares, np.inf) ** -0.5
        grams = grams * scale[..., np.newaxis] * scale[..., np.newaxis, :]
    return np.asarray(grams.sum(axis=1))


def less_factors(values: Floats, factors: Floats) -> Floats:
    return values - factors @ (factors.mT @ values)


@dataclass(frozen=True)
class Stage:
    """What has been estimated before the last pass. Its subclasses give each unit's features."""

    reader: Reader
    factors: Floats  # (lag, period, factor), of the proxies
    removed: Floats  # (period, factor): what the model itself is projected off

    @property
    def n_regressors(self) -> int:
        return self.reader.roles.n_regressors

    def instruments(self, values: Floats) -> Floats:
        """(instrument, period, unit): each lag less its own factors."""
        by_lag = less_factors(values[self.reader.roles.instruments], self.factors[:, np.newaxis])
        return by_lag.reshape(-1, *values.shape[1:])

    def products(self, units: Units) -> Floats:
        """Of the instruments, with the formula's series and then with themselves."""
        instruments = self.instruments(units.values).reshape(-1, units.values[0].size)
        model = units.values[: 1 + self.n_regressors].reshape(-1, units.values[0].size)
        return np.hstack([instruments @ model.T, instruments @ instruments.T])


@dataclass(frozen=True)
class PooledStage(Stage):
    """Features: each instrument's products with the first step's residuals and the regressors."""

    kept: Mask  # the instruments that add to those before them
    first: Floats  # the first step's slopes
    weighting: Floats  # of the instruments

    @classmethod
    def first_step(cls, stage: Stage, total: Total, noise: Floats) -> "PooledStage":
        """`noise` is what rounding could leave of each series."""
        roles = stage.reader.roles
        with_model, own = np.hsplit(total(stage.products), [1 + stage.n_regressors])
        kept = ~_redundant(own, noise[roles.instruments.ravel()])
        weighting, with_model = scaled_inverse(own[np.ix_(kept, kept)]), with_model[kept]
        fitted = with_model.T @ weighting @ with_model
        if (lost := _redundant(fitted[1:, 1:], noise[1 : len(fitted)])).any():
            raise ModelError(
                f"Without their factors, the {counted(kept.sum(), 'distinct instrument')} do not "
                f"identify {roles.terms[1 + lost.argmax()].label!r}. Name more instruments, raise "
                "instrument_lags, or take fewer factors."
            )
        first = scaled_inverse(fitted[1:, 1:]) @ fitted[1:, 0]
        return cls(stage.reader, stage.factors, stage.removed, kept, first, weighting)

    def second_step(self, total: Total, choice: Choice) -> "PooledStage":
        if choice.given == 0:
            return self
        gram = total(partial(_residual_gram, self.first))
        return replace(self, removed=choice.leading(gram[np.newaxis])[0])

    def of_units(self, units: Units) -> Floats:
        """(instrument, 1 + regressor, unit)."""
        model = less_factors(units.values[: 1 + self.n_regressors], self.removed)
        model[0] = np.tensordot(residual_weights(self.first), model, axes=1)
        return np.einsum("ltn,ktn->lkn", self.instruments(units.values)[self.kept], model)

    def features(self, tile: Tile) -> Floats:
        return self.of_units(self.reader.units(tile)).reshape(-1, tile.n_units)

    def solve(self, total: Floats) -> Solution:
        moments = total.reshape(len(self.weighting), -1)
        weighted = moments[:, 1:].T @ self.weighting
        if _redundant(normal := weighted @ moments[:, 1:], np.zeros(self.n_regressors)).any():
            raise ModelError(
                "Without the residuals' factors, the instruments do not identify the model. Lower "
                "n_residual_factors."
            )
        gain = scaled_inverse(normal) @ weighted
        change = gain @ moments[:, 0]
        influence = (gain[..., np.newaxis] * residual_weights(change)).reshape(len(gain), -1)
        return Solution(self.first + change, influence=influence)

    def curvature(self, total: Floats) -> Floats:
        """As `Estimate.curvature`."""
        weighted = total.reshape(len(self.weighting), -1)[:, 1:].T @ self.weighting
        places = np.eye(1 + self.n_regressors)[1:]
        return np.einsum("al,bk->ablk", weighted, places).reshape(len(places), len(places), -1)


class MeanGroupStage(Stage):
    """Features: a one and the unit's own slopes, times its weight."""

    def own_slopes(self, read: Read) -> tuple[Floats, Mask]:
        """Each unit's two-stage least squares, and the units that have it."""
        values, noise, places = read.units.values, read.noise, self.reader.roles.instruments.ravel()
        instruments = less_factors(self.instruments(values), self.removed)
        squares = np.einsum("ltn,ltn->ln", instruments, instruments)
        instruments /= np.sqrt(np.where(squares > noise[places], squares, np.inf))[:, np.newaxis]
        bases = unit_bases(instruments, np.ones((1, 1), bool)).columns
        _, loadings = project_out(list(values[: 1 + self.n_regressors]), bases)
        slopes, redundant = least_squares(cross_products(loadings), noise[1 : len(loadings)])
        return slopes, (read.units.roots > 0) & ~redundant.any(axis=0)

    def of_read(self, read: Read) -> Floats:
        slopes, used = self.own_slopes(read)
        return np.vstack([used, slopes * used]) * read.units.roots**2

    def features(self, tile: Tile) -> Floats:
        return self.of_read(self.reader.read(tile))

    def solve(self, total: Floats) -> Solution:
        params = total[1:] / total[0]
        deviation = np.column_stack([-params, np.eye(len(params))])
        return Solution(params, influence=deviation / total[0])

    def curvature(self, total: Floats) -> Floats:
        return np.multiply.outer(np.eye(self.n_regressors), np.arange(len(total)) == 0)


def efficient_weighting(products: Floats) -> Floats:
    if _redundant(products, np.zeros(len(products))).any():
        raise ModelError(
            f"The units are too few, or too alike, to weight {counted(len(products), 'instrument')}"
            " in a second step. Use fewer instruments or instrument_lags, or steps=1."
        )
    return scaled_inverse(products)


def _residual_gram(params: Floats, units: Units) -> Floats:
    residuals = np.tensordot(residual_weights(params), units.values[: 1 + len(params)], axes=1)
    return residuals @ residuals.T


def _redundant(products: Floats, noise: Floats) -> Mask:
    """The series of a matrix of cross-products that add nothing to those before them."""
    packed = np.pad(products, (1, 0))[np.triu_indices(len(products) + 1)]
    return least_squares(packed[:, np.newaxis], noise[:, np.newaxis])[1][:, 0]
