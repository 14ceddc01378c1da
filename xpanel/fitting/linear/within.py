"""A design whose series lose their period effects before each unit is projected."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.tile import Tile
from xpanel.fitting.linear.cells import Cells
from xpanel.fitting.linear.design import Design, Projection, Wording
from xpanel.kernels.projection import Columns, Units
from xpanel.model.sample import Sample, masked


class PeriodEffects(NamedTuple):
    cells: Cells
    values: Floats  # (series, cell)
    mean_squares: Floats  # per series and row, the variation that they take

    @classmethod
    def of_balanced(cls, rows: slice, means: Floats, active: Mask) -> "PeriodEffects":
        return cls(Cells(rows), means, means[:, active].var(axis=1))


def constant(active: Mask) -> Floats:
    """The basis of the unit effects."""
    return active[np.newaxis] / np.sqrt(active.sum())


@dataclass(frozen=True)
class WithinDesign(Design):
    wording: ClassVar[Wording] = Wording(
        "additive effects",
        "period effects already control for what all units, or all in a time_by group, share",
        "a longer panel",
        "mean_group=False",
    )

    effects: PeriodEffects | None = None

    def sample(self, tile: Tile) -> Sample:
        sample = super().sample(tile)
        if self.effects is None:
            return sample
        cells = self.effects.cells
        sample, places = cells.place(sample, tile)
        pairs = zip(sample.series, self.effects.values, strict=True)
        return masked([values - cells.spread(by, places) for values, by in pairs], sample.observed)

    def project(self, sample: Sample, columns: Columns | None = None) -> Projection:
        projection = self._project(sample, columns)
        if self.effects is None:
            return projection
        absorbed = np.outer(self.effects.mean_squares, projection.n_periods)
        return replace(projection, absorbed=absorbed)

    def _project(self, sample: Sample, columns: Columns | None) -> Projection:
        return super().project(sample, columns)


class FactorDesign(WithinDesign):
    """The basis ends with principal components, and the panel is balanced."""

    wording = Wording(
        "additive effects and factors",
        "the factors already control for it",
        "fewer factors, or a longer panel",
        "mean_group=False",
    )

    def _project(self, sample: Sample, columns: Columns | None) -> Projection:
        # A unit has every period or is zero throughout, so one basis serves all.
        return Projection(sample.observed, Units(sample.series, self.basis[..., np.newaxis], None))
