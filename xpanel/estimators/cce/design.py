"""From the sums of the first pass to the bases that are projected out of each unit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Ints, Keys, Mask
from xpanel.data.tile import Tile
from xpanel.errors import ModelError
from xpanel.estimators.cce.averaging import Averaging
from xpanel.estimators.cce.first_pass import FirstPass, Sums, rounding_of_averages
from xpanel.estimators.cce.members import Members
from xpanel.estimators.cce.schemes import Scheme
from xpanel.fitting.linear.design import Design, Pieces, Projection, Wording
from xpanel.kernels.groups import first_rows, last_rows
from xpanel.kernels.moments import pair_index
from xpanel.kernels.projection import Picked, columns_of, independent_columns
from xpanel.model.sample import Evaluator, Sample
from xpanel.model.series import lagged


class ColumnLabels(NamedTuple):
    common: list[str]
    averages: list[str]
    redundant: list[str]


class Table(NamedTuple):
    """A basis for each cell, and how a unit finds its own. Periods are the design's rows."""

    keys: Keys
    active: Mask  # (group, period)
    reach: Ints | None  # as `Scheme.reach`
    spans: Ints | None  # as `Scheme.spans`
    bases: Floats  # (cell, column, period); a column is zero where it is redundant

    def locate(self, groups: Ints | None, observed: Mask) -> tuple[Mask, Ints, Mask]:
        """The rows that have averages, each column's cell, and those left without a cell."""
        own = np.zeros(1, np.int64) if groups is None else groups
        if not self.active.all() or own.min() < 0:
            observed = observed & self.active.T[:, own] & (own >= 0)
        cells = np.broadcast_to(np.maximum(own, 0), observed.shape[1:])
        if self.reach is None:
            return observed, cells, np.zeros(len(cells), bool)
        first, last = first_rows(observed), last_rows(observed)
        unserved = (last > self.reach[cells, first]) & observed.any(axis=0)
        if self.spans is not None:
            cells = cells * (len(self.bases) // len(self.keys)) + self.spans[first, last]
        return observed & ~unserved, cells, unserved

    def unserved_by(self, others: Sequence["Table | None"], cells: Ints, observed: Mask) -> Mask:
        """(table, column): of the columns that this one has located, those that others cannot."""
        groups = cells // (len(self.bases) // len(self.keys))
        starts, last = groups * len(observed) + first_rows(observed), last_rows(observed)
        return np.array([last > np.take(other.reach, starts) for other in others])  # type: ignore


class CceCounts(NamedTuple):
    """What the second pass adds to `UnitCounts`."""

    by_cell: Ints  # the units that are fitted, with a mover once in each group
    n_movers: int
    n_unserved: int  # units that no averages go with
    noise: Floats  # the cross-products of the averaged columns that the projection leaves
    noise_df: float


@dataclass(frozen=True)
class CceDesign(Design):
    """With a `table`, the `basis` only says how many columns the cells have at most."""

    wording = Wording(
        "intercepts and averages",
        "an observed factor belongs in common=[...], and a reform needs the averages of the units "
        "that are never treated, average_where=",
        "fewer averages (averages=[...]), fewer lags of them, or a longer panel",
        "ccep",
    )

    averaging: Averaging = field(kw_only=True)
    labels: ColumnLabels = field(kw_only=True)
    table: Table | None = field(kw_only=True)
    every: int = field(kw_only=True, default=1)  # one unit in so many shows the averages' noise

    @property
    def bases(self) -> Floats:
        """(cell, column, period)."""
        return self.basis[np.newaxis] if self.table is None else self.table.bases

    @property
    def n_columns(self) -> int:
        # Where the rank is capped by T, no column is known to be redundant.
        is_capped = len(self.basis) == self.active.sum()
        return len(self.basis) + len(self.labels.redundant) * int(is_capped)

    def pieces(self, tile: Tile) -> Pieces:
        if self.table is None:
            return super().pieces(tile)
        members = Members.of(tile, self.averaging.groups)
        sample = Evaluator(members.tile).sample(self.formula.expressions, self.rows)
        groups = members.places_in(self.table.keys)
        observed, cells, unserved = self.table.locate(groups, sample.observed)
        if np.count_nonzero(observed) < np.count_nonzero(sample.observed):
            sample = sample.where(observed)
        columns = Picked(self.table.bases, cells)
        pieces = Pieces(
            sample, columns=columns, movers=members.movers, cells=cells, unserved=unserved
        )
        return self.weighed(pieces, members.tile.weights)

    def checks(self, tile: Tile, pieces: Pieces, projection: Projection, used: Mask) -> CceCounts:
        by_cell, n_movers, n_unserved = np.array([np.count_nonzero(used)]), 0, 0
        if self.table is not None and pieces.cells is not None and pieces.unserved is not None:
            by_cell = np.bincount(pieces.cells[used], minlength=len(self.table.bases))
            n_movers = int((pieces.by_unit(pieces.sample.observed.any(axis=0) * 1) > 1).sum())
            lost = pieces.by_unit(pieces.unserved) & ~pieces.by_unit(
                projection.degrees_of_freedom > 0
            )
            n_unserved = int(lost.sum())
        noise = self._noise(tile, pieces, projection, used)
        return CceCounts(by_cell, n_movers, n_unserved, *noise)

    def _noise(
        self, tile: Tile, pieces: Pieces, projection: Projection, used: Mask
    ) -> tuple[Floats, float]:
        averaged = [column.expression for column in self.averaging.columns]
        projected, weights = self.formula.expressions, pieces.weighted(used.astype(np.float64))
        if not set(averaged) <= set(projected):
            units = np.append(np.arange(tile.n_units), pieces.movers)
            some = np.flatnonzero(used & ((tile.start + units) % self.every == 0))
            if not len(some):
                return np.zeros((len(averaged),) * 2), 0.0
            own = self.averaging.with_weights(tile.select(units[some]))
            sample = Evaluator(own).sample(averaged, self.rows)
            rows = np.broadcast_to(pieces.sample.observed, (len(self.active), len(used)))[:, some]
            series, observed = sample.where(rows)
            columns = None if pieces.columns is None else columns_of(pieces.columns, some)
            if pieces.roots is not None:
                series = [values * pieces.roots[:, some] for values in series]
            projection = self.project(Sample(series, observed), columns)
            projected, weights = averaged, weights[some]
        places = [projected.index(expression) for expression in averaged]
        products = (projection.products @ weights)[pair_index(len(projected))]
        return products[np.ix_(places, places)], float(projection.degrees_of_freedom @ weights)


class Blueprint(NamedTuple):
    """What a bootstrap draw keeps of the first pass, to make a design of its own sums."""

    scheme: Scheme
    common: Floats  # (column, period): the observed factors, then any trend
    noise: Floats  # of those, and then of the averages
    # From what `build` would give, and the averages (average, row), to fewer columns.
    reduced: Callable[[CceDesign, Floats, Floats], tuple[CceDesign, Floats]] | None = None

    @classmethod
    def of(cls, scheme: Scheme, first_pass: FirstPass) -> "Blueprint":
        averaging, n_periods = scheme.averaging, scheme.n_periods
        common, noise = np.empty((len(averaging.common_labels), n_periods)), []
        pairs = zip(averaging.common_columns, first_pass.common, strict=True)
        for row, ((_, _, lag), extent) in zip(common, pairs, strict=False):
            row[:] = lagged(extent.low[:, np.newaxis], lag, np.nan)[:, 0]
            known = extent.low[~np.isnan(extent.low)]
            noise.append(
                rounding_of_averages(np.mean(known**2), known.var()) if len(known) else 0.0
            )
        if averaging.trend:
            common[-1] = np.arange(n_periods)
            noise.append(1e-14 * n_periods)
        return cls(scheme, common, np.append(noise, first_pass.noise[scheme.sources]))

    def build(self, sums: Sums) -> tuple[CceDesign, Floats]:
        """Also how the basis combines the averages: (cell, column of the basis, average)."""
        scheme, n_common = self.scheme, len(self.common)
        averaging, averages = scheme.averaging, scheme.averages(sums.sums, sums.present)
        common = np.broadcast_to(self.common, (len(averages), *self.common.shape))
        values = np.concatenate([common, averages], axis=1)
        labels = [*averaging.common_labels, *(column.label for column in averaging.columns)]
        has_data = np.repeat(sums.present, len(averages) // len(sums.present), axis=0)
        for index, label in enumerate(labels):
            has_data &= ~np.isnan(values[:, index])
            if not has_data.any():
                raise ModelError(
                    f"No period is left once {label!r} is needed for the projection. Take fewer "
                    "lags, or check that the variable has data."
                )
        periods = np.flatnonzero(has_data.any(axis=0))
        rows = slice(int(periods[0]), int(periods[-1]) + 1)
        active = has_data[:, rows]
        bases, combinations = independent_columns(values[..., rows], active, self.noise)
        is_kept = np.logical_or.reduce(combinations != 0, axis=(0, 2))
        kept = np.flatnonzero(is_kept)
        names = ColumnLabels(
            [labels[index] for index in kept if index < n_common],
            [labels[index] for index in kept if index >= n_common],
            [label for label, keeps in zip(labels, is_kept, strict=True) if not keeps],
        )
        bases = bases.take([0, *(kept + 1)], axis=1)
        design = CceDesign(
            averaging.formula,
            rows,
            np.logical_or.reduce(active),
            bases[0],
            averaging.correction,
            averaging=averaging,
            labels=names,
            table=None,
        )
        if averaging.groups or averaging.average_units in ("spanning", "chained"):
            design = replace(design, table=self._table(sums, rows, bases))
        built = design, combinations[:, kept[kept >= n_common], n_common:]
        return self.reduced(*built, averages[0][:, rows]) if self.reduced else built

    def _table(self, sums: Sums, rows: slice, bases: Floats) -> Table:
        """A period without averages costs a unit that row; a spell without them, the unit."""
        scheme = self.scheme
        reach, spans = scheme.reach(sums.sums, sums.present), scheme.spans
        active = (sums.present & ~np.isnan(self.common).any(axis=0))[:, rows]
        if reach is None:
            active = bases[:, 0] != 0
        else:
            reach = reach[:, rows] - rows.start
        return Table(sums.keys, active, reach, None if spans is None else spans[rows, rows], bases)
