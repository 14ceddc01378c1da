"""What is projected out of each unit, and the cross-products that this leaves."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np

from xpanel.arrays import AnyArray, Floats, Ints, Mask
from xpanel.data.tile import Tile
from xpanel.fitting.sampling import unit_weights
from xpanel.kernels.groups import row_counts
from xpanel.kernels.moments import cross_products, least_squares, pair_index
from xpanel.kernels.projection import (
    Bases,
    Columns,
    Projected,
    Units,
    earlier_means,
    project,
    subdiagonal_sums,
)
from xpanel.model.expressions import split_lag
from xpanel.model.formula import Formula
from xpanel.model.sample import Evaluator, Sample

Correction: TypeAlias = Literal["jackknife", "recursive"] | None

# What rounding can leave of a series that the projection removes, as shares of sums of squares.
_NOISE_OF_LEVEL = 1e-26
_NOISE_OF_VARIATION = 1e-13


def rounding_noise(level: Floats, variation: Floats) -> Floats:
    """From the sums of squares of a series' unit means, and of the series around them."""
    return _NOISE_OF_LEVEL * level + _NOISE_OF_VARIATION * variation


@dataclass
class Projection:
    """The units of a tile on one set of rows. The last axis of every array is the unit.

    Nothing is computed until it is asked for. The first request brings all the small arrays with
    it, so ask first for any residuals, bases or subdiagonal sums.
    """

    observed: Mask  # of length one along units if all have the same rows; so may be the bases
    units: Units
    absorbed: Floats | float = 0.0  # sums of squares that period effects took beforehand
    _found: Projected | None = field(default=None, repr=False)

    def _projected(self, with_rows: bool = False, with_subdiagonals: bool = False) -> Any:
        if self._found is None or (with_rows and self._found.residuals is None):
            self._found = project(self.units, with_rows, with_subdiagonals)
        return self._found

    def with_residuals(self, residuals: Floats) -> "Projection":
        """The same bases and loadings, with other residuals and their products."""
        found = self._projected(with_rows=True)
        return replace(
            self, _found=found._replace(residuals=residuals, products=cross_products(residuals))
        )

    @property
    def columns(self) -> Floats:
        """Those behind the bases."""
        return np.asarray(self.units.columns)

    @cached_property
    def bases(self) -> Bases:
        found = self._projected(with_rows=True)
        return Bases(found.bases, found.rank)

    @cached_property
    def residuals(self) -> Floats:
        return self._projected(with_rows=True).residuals

    @cached_property
    def subdiagonal_sums(self) -> Floats:
        sums = self._projected(with_subdiagonals=True).subdiagonals
        return subdiagonal_sums(self.bases.columns) if sums is None else sums

    @property
    def loadings(self) -> Floats:
        return self._projected().loadings

    @property
    def products(self) -> Floats:
        return self._projected().products

    @cached_property
    def n_periods(self) -> Floats:
        counts = row_counts(self.observed).astype(np.float64)
        return np.broadcast_to(counts, self.units.series[0].shape[-1:])

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        return self.n_periods - self._projected().rank

    @cached_property
    def variation(self) -> Floats:
        """Each series' sum of squares around the unit's mean."""
        explained = np.einsum("kcn,kcn->kn", self.loadings[:, 1:], self.loadings[:, 1:])
        return self.absorbed + explained + self.products[pair_index(len(explained)).diagonal()]

    @cached_property
    def noise(self) -> Floats:
        return rounding_noise((self.loadings[:, :1] ** 2).sum(axis=1), self.variation)

    @cached_property
    def own_fit(self) -> tuple[Floats, Mask]:
        """Each unit's own coefficients, and the regressors that are redundant within it."""
        return least_squares(self.products, self.noise[1:])

    @property
    def has_own_fit(self) -> Mask:
        own, redundant = self.own_fit
        return ~redundant.any(axis=0) & (self.degrees_of_freedom > len(own))


@dataclass(frozen=True)
class Pieces:
    """What is projected: each unit, and then a mover again for each further group that it is in.

    Where a unit's weight varies, its series and its columns are scaled by `roots`.
    """

    sample: Sample
    weights: Floats | None = None
    roots: Floats | None = None  # (period, piece), of the weights relative to the piece's first
    columns: Columns | None = None  # (column, period, piece), unless they are the design's basis
    movers: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # the further pieces' units
    cells: Ints | None = None  # which of the design's bases each piece has, if it has several
    unserved: Mask | None = None  # the pieces for which it has none

    def weighted(self, values: Floats) -> Floats:
        return values if self.weights is None else values * self.weights

    def by_unit(self, values: AnyArray) -> AnyArray:
        return by_unit(values, self.movers)


def by_unit(values: AnyArray, movers: Ints) -> AnyArray:
    """Adds the last entries of the last axis to those of the `movers`."""
    if not len(movers):
        return values
    own, further = np.split(values, [-len(movers)], axis=-1)
    total = own.copy()
    np.add.at(total.T, movers, further.T)
    return total


class Wording(NamedTuple):
    """What the refusals of a model say that depends on what is projected out."""

    removed: str
    if_common: str
    if_short: str
    pooled: str


@dataclass(frozen=True)
class Design:
    wording: ClassVar[Wording]

    formula: Formula
    rows: slice  # from the first estimation period to the last
    active: Mask  # the rows that have data and every column
    basis: Floats  # (column, row), orthonormal, the constant first
    correction: Correction = None

    @property
    def n_columns(self) -> int:
        """How many periods the projection takes from a unit."""
        return len(self.basis)

    def sample(self, tile: Tile) -> Sample:
        sample = Evaluator(tile).sample(self.formula.expressions, self.rows)
        if not self.active.all():
            sample = sample.where(self.active[:, np.newaxis])
        shared = np.count_nonzero(sample.observed) == tile.n_units * np.count_nonzero(self.active)
        return sample._replace(observed=self.active[:, np.newaxis]) if shared else sample

    def pieces(self, tile: Tile) -> Pieces:
        return self.weighed(Pieces(self.sample(tile)), tile.weights)

    def weighed(self, pieces: Pieces, weights: Floats | None) -> Pieces:
        """`weights` is (period of the calendar or 1, piece)."""
        if weights is None:
            return pieces
        series, observed = pieces.sample
        first, relative = unit_weights(weights, self.rows, observed)
        if relative is None:
            return replace(pieces, weights=first)
        roots = np.sqrt(relative)
        sample = Sample(
            [values * roots for values in series], np.broadcast_to(observed, roots.shape)
        )
        columns = self.basis[..., np.newaxis] if pieces.columns is None else pieces.columns
        return replace(
            pieces, sample=sample, weights=first, roots=roots, columns=np.asarray(columns) * roots
        )

    def project(self, sample: Sample, columns: Columns | None = None) -> Projection:
        is_shared = columns is None and np.array_equal(sample.observed, self.active[:, np.newaxis])
        columns = self.basis[..., np.newaxis] if columns is None else columns
        units = Units(sample.series, columns, None if is_shared else sample.observed)
        return Projection(sample.observed, units)

    def checks(self, tile: Tile, pieces: Pieces, projection: Projection, used: Mask) -> Any:
        """Further sums of the second pass, which end up as `UnitCounts.own`."""
        return None

    @property
    def multipliers(self) -> tuple[float, ...]:
        """What each of the `projections` counts for in the estimate."""
        return (2.0, -0.5, -0.5) if self.correction == "jackknife" else (1.0,)

    def projections(self, sample: Sample, columns: Columns | None = None) -> list[Projection]:
        """The projection, or those that the correction asks for."""
        if self.correction is None:
            return [self.project(sample, columns)]
        count = np.cumsum(sample.observed, axis=0)
        if self.correction == "jackknife":
            # Each unit's own halves: its bias depends on its own length, not on the calendar's.
            early = count <= count[-1] // 2
            parts = (sample, *map(sample.where, (early, ~early)))
            return [self.project(part, columns) for part in parts]
        columns = self.basis[..., np.newaxis] if columns is None else np.asarray(columns)
        return [self._recursive_projection(sample, columns, sample.observed & (count > 1))]

    def _recursive_projection(
        self, sample: Sample, columns: Floats, later_rows: Mask
    ) -> Projection:
        """Each series less the mean of its past, which takes the place of the intercept."""
        underlying = [split_lag(expression)[0] for expression in self.formula.expressions]
        means = [earlier_means(values, sample.observed) for values in sample.series]
        series = [
            (values - (means[0] if source == underlying[0] else mean)) * later_rows
            for values, mean, source in zip(sample.series, means, underlying, strict=True)
        ]
        # The factors lose the mean of the unit's own past too, so their proxies must.
        own = [column - earlier_means(column, sample.observed) for column in columns]
        return self.project(Sample(series, later_rows), np.array(own))
