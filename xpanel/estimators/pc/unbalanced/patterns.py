"""Projected loadings: the outcome's regression across units on a constant and all the regressors.

It is made among the units that have the same rows. Their fitted values have the same sums of
products as a few stand-ins, one per instrument, so the whole panel fits in memory.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xpanel.arrays import AnyArray, Floats, Mask
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.engine.sums import add
from xpanel.errors import ModelError
from xpanel.estimators.pc.series import Series
from xpanel.estimators.pc.unbalanced.newton import Point, Units, inverse_triangles, projected
from xpanel.model.sample import Evaluator

MAX_MOMENTS = 20_000_000
_REDUNDANT = 1e-10  # an instrument's mean square, as a share of its regressor's


def _keys(observed: Mask) -> AnyArray:
    """Each unit's pattern of rows, as one value that sorts."""
    packed = np.ascontiguousarray(np.packbits(observed, axis=0).T)
    return packed.view(f"V{packed.shape[1]}")[:, 0]


@dataclass(frozen=True)
class _Grams:
    """By pattern, the sums of products of a one and every series in every row."""

    by_pattern: dict[bytes, Floats] | None  # None once they are too many

    def __add__(self, other: "_Grams") -> "_Grams":
        if self.by_pattern is None or other.by_pattern is None:
            return _Grams(None)
        both = add(self.by_pattern, other.by_pattern)
        return _Grams(both if sum(gram.size for gram in both.values()) <= MAX_MOMENTS else None)


def _grams(series: Series, shortest: int, tile: Tile) -> _Grams:
    values, _, observed = series.centred(Evaluator(tile))
    keys = _keys(observed)
    order = np.argsort(keys, kind="stable")
    distinct, firsts = np.unique(keys[order], return_index=True)
    lengths = observed[:, order[firsts]].sum(axis=0)
    if ((1 + len(values) * lengths[lengths >= shortest]) ** 2).sum() > MAX_MOMENTS:
        return _Grams(None)
    by_unit, grams = np.ascontiguousarray(np.moveaxis(values, 2, 0)), {}
    for key, length, members in zip(distinct, lengths, np.split(order, firsts[1:]), strict=True):
        if length >= shortest:
            own = by_unit[members][..., observed[:, members[0]]].reshape(len(members), -1)
            stacked = np.column_stack([np.ones(len(members)), own])
            grams[key.tobytes()] = stacked.T @ stacked
    return _Grams(grams)


class Predictor(NamedTuple):
    """A unit's projected loadings, from its regressors."""

    keys: AnyArray  # sorted
    coefficients: Floats  # (pattern, factor, instrument)

    def __call__(self, values: Floats, observed: Mask) -> Floats:
        """(factor, unit). Those of a unit that was too short to be projected mean nothing."""
        places = np.minimum(np.searchsorted(self.keys, _keys(observed)), len(self.keys) - 1)
        own, regressors = self.coefficients[places], values[1:].reshape(-1, len(places))
        return own[..., 0].T + np.einsum("nfz,zn->fn", own[..., 1:], regressors)


class Projected(NamedTuple):
    stand_ins: Units
    keys: AnyArray
    whitenings: list[Floats]  # by pattern, (instrument, stand-in)

    def predictor(self, point: Point) -> Predictor:
        bases, _, coordinates = projected(point, self.stand_ins)
        inverse = inverse_triangles(point.factors, bases)
        loadings = np.einsum("fcn,cn->fn", inverse, coordinates[0, len(point.known) :])
        ends = np.cumsum([whitening.shape[1] for whitening in self.whitenings])
        pairs = zip(np.split(loadings, ends[:-1], axis=1), self.whitenings, strict=True)
        return Predictor(self.keys, np.array([own @ whitening.T for own, whitening in pairs]))


def project(source: Source, series: Series, shortest: int, sizes: Floats) -> Projected:
    """Of the units with at least `shortest` rows. `sizes` are the series' root mean squares."""
    function = partial(_grams, series, shortest)
    grams = source.reduce(function, "Projecting on the regressors", whole_blocks=True).by_pattern
    if grams is None:
        raise ModelError(
            "loadings='projected' compares the units that have the same periods, and this sample "
            "has too many patterns of missing rows for so many periods and regressors. Keep the "
            "units without gaps, take fewer periods, or use ccep."
        )
    n_periods, keys = series.rows.stop - series.rows.start, sorted(grams)
    parts, whitenings = zip(
        *(_stand_ins(key, grams[key], sizes, n_periods) for key in keys), strict=True
    )
    stand_ins = Units(*(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))
    return Projected(stand_ins, np.array(keys, dtype=f"V{len(keys[0])}"), list(whitenings))


def _stand_ins(key: bytes, gram: Floats, sizes: Floats, n_periods: int) -> tuple[Units, Floats]:
    rows = np.unpackbits(np.frombuffer(key, np.uint8), count=n_periods).astype(bool)
    length = int(rows.sum())
    instruments = np.r_[0, 1 + length : len(gram)]
    scale = np.append(1, np.repeat(1 / sizes[1:], length))
    values, vectors = np.linalg.eigh(
        gram[np.ix_(instruments, instruments)] * np.outer(scale, scale)
    )
    kept = values > _REDUNDANT * max(values[-1], gram[0, 0])
    whitening = scale[:, np.newaxis] * vectors[:, kept] / np.sqrt(values[kept])
    fitted, count = gram[:, instruments] @ whitening, int(kept.sum())
    series = np.zeros((len(sizes), n_periods, count))
    series[:, rows] = fitted[1:].reshape(len(sizes), length, count)
    on_calendar = np.zeros((1 + (len(sizes) - 1) * n_periods, count))
    on_calendar[np.append(True, np.tile(rows, len(sizes) - 1))] = whitening
    return Units(series, np.repeat(rows[:, np.newaxis], count, axis=1), fitted[0]), on_calendar
