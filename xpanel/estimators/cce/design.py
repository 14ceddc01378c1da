"""From the averages to each unit's cross-products with those averages projected out."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.tile import Tile
from xpanel.errors import ModelError
from xpanel.estimators.cce.averages import PeriodSums
from xpanel.estimators.cce.model import CceModel, Column
from xpanel.kernels.moments import cross_products, least_squares, pair_index
from xpanel.kernels.projection import (
    Bases,
    earlier_means,
    independent_columns,
    project_out,
    unit_bases,
)
from xpanel.model.expressions import split_lag
from xpanel.model.sample import Evaluator, Sample

# What rounding can leave of a series that the projection removes, as shares of sums of squares.
_NOISE_OF_LEVEL = 1e-26
_NOISE_OF_VARIATION = 1e-13


def rounding_noise(level: Floats, variation: Floats) -> Floats:
    """From the sums of squares of a series' unit means, and of the series around them."""
    return _NOISE_OF_LEVEL * level + _NOISE_OF_VARIATION * variation


@dataclass
class Projection:
    """The units of a tile on one set of rows. The last axis of every array is the unit."""

    observed: Mask  # of length one along units if all have the same rows; so are the bases
    bases: Bases
    residuals: Floats
    loadings: Floats
    absorbed: Floats | float = 0.0  # sums of squares that period effects took beforehand

    @cached_property
    def products(self) -> Floats:
        return cross_products(self.residuals)

    @cached_property
    def n_periods(self) -> Floats:
        counts = self.observed.sum(axis=0, dtype=np.int32).astype(np.float64)
        return np.broadcast_to(counts, self.residuals.shape[-1:])

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        return self.n_periods - self.bases.rank

    @cached_property
    def variation(self) -> Floats:
        """Each series' sum of squares around the unit's mean."""
        explained = np.einsum("kcn,kcn->kn", self.loadings[:, 1:], self.loadings[:, 1:])
        return self.absorbed + explained + self.products[pair_index(len(self.residuals)).diagonal()]

    @cached_property
    def noise(self) -> Floats:
        return rounding_noise((self.loadings[:, :1] ** 2).sum(axis=1), self.variation)

    @cached_property
    def own_fit(self) -> tuple[Floats, Mask]:
        """Each unit's own coefficients, and the regressors that are redundant within it."""
        return least_squares(self.products, self.noise[1:])


class ColumnLabels(NamedTuple):
    common: list[str]
    averages: list[str]
    redundant: list[str]


class Wording(NamedTuple):
    """What the refusals of a model say that depends on what is projected out."""

    removed: str
    if_common: str
    if_short: str
    pooled: str


@dataclass(frozen=True)
class Design:
    wording: ClassVar[Wording] = Wording(
        "intercepts and averages",
        "an observed factor belongs in common=[...]",
        "fewer averages (averages=[...]), fewer lags of them, or a longer panel",
        "ccep",
    )

    model: CceModel
    rows: slice  # from the first estimation period to the last
    active: Mask  # the rows that have data and every average
    basis: Floats  # (column, row), orthonormal, the constant first
    labels: ColumnLabels

    @classmethod
    def build(cls, model: CceModel, sums: PeriodSums, noise: Floats) -> "Design":
        means = sums.totals / np.where(sums.counts > 0, sums.counts, np.nan)
        has_data = sums.counts[0] > 0
        common, averages = [*model.common_columns], model.average_columns
        if model.trend:
            common.append(Column("trend", len(means), 0))
            means = np.vstack([means, np.arange(len(has_data))])
            noise = np.append(noise, 1e-14 * len(has_data))
        columns = [*common, *averages]
        values = np.full((len(columns), len(has_data)), np.nan)
        for row, (label, series, lag) in zip(values, columns, strict=True):
            row[lag:] = means[series, : max(len(row) - lag, 0)]
            has_data = has_data & ~np.isnan(row)
            if not has_data.any():
                raise ModelError(
                    f"No period is left once {label!r} is needed for the projection. Take fewer "
                    "lags, or check that the variable has data."
                )
        periods = np.flatnonzero(has_data)
        rows = slice(int(periods[0]), int(periods[-1]) + 1)
        spanning, kept = independent_columns(values[:, periods], noise[[c.series for c in columns]])
        basis = np.zeros((len(spanning), rows.stop - rows.start))
        basis[:, has_data[rows]] = spanning
        labels = ColumnLabels(
            [columns[index].label for index in kept if index < len(common)],
            [columns[index].label for index in kept if index >= len(common)],
            [column.label for index, column in enumerate(columns) if index not in kept],
        )
        return cls(model, rows, has_data[rows], basis, labels)

    def sample(self, tile: Tile) -> Sample:
        sample = Evaluator(tile).sample(self.model.formula.expressions, self.rows)
        if not self.active.all():
            sample = sample.where(self.active[:, np.newaxis])
        shared = np.count_nonzero(sample.observed) == tile.n_units * np.count_nonzero(self.active)
        return sample._replace(observed=self.active[:, np.newaxis]) if shared else sample

    def project(self, sample: Sample, columns: Floats | None = None) -> Projection:
        if columns is None and np.array_equal(sample.observed, self.active[:, np.newaxis]):
            bases = Bases(self.basis[..., np.newaxis], np.array([float(len(self.basis))]))
        else:
            columns = self.basis[..., np.newaxis] if columns is None else columns
            bases = unit_bases(columns, sample.observed)
        return Projection(sample.observed, bases, *project_out(sample.series, bases.columns))

    @property
    def weights(self) -> tuple[float, ...]:
        """What each of the `projections` counts for in the estimate."""
        return (2.0, -0.5, -0.5) if self.model.correction == "jackknife" else (1.0,)

    def projections(self, sample: Sample) -> list[Projection]:
        """The projection, or those that the correction asks for."""
        if self.model.correction is None:
            return [self.project(sample)]
        count = np.cumsum(sample.observed, axis=0)
        if self.model.correction == "jackknife":
            # Each unit's own halves: its bias depends on its own length, not on the calendar's.
            early = count <= count[-1] // 2
            return [self.project(part) for part in (sample, *map(sample.where, (early, ~early)))]
        return [self._recursive_projection(sample, sample.observed & (count > 1))]

    def _recursive_projection(self, sample: Sample, later_rows: Mask) -> Projection:
        """Each series less the mean of its past, which takes the place of the intercept."""
        underlying = [split_lag(expression)[0] for expression in self.model.formula.expressions]
        means = [earlier_means(values, sample.observed) for values in sample.series]
        series = [
            (values - (means[0] if source == underlying[0] else mean)) * later_rows
            for values, mean, source in zip(sample.series, means, underlying, strict=True)
        ]
        # The factors lose the mean of the unit's own past too, so their proxies must.
        columns = [c - earlier_means(c, sample.observed) for c in self.basis[..., np.newaxis]]
        return self.project(Sample(series, later_rows), np.array(columns))
