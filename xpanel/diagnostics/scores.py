"""The standardised series whose products make the tests of cross-sectional dependence."""

from dataclasses import dataclass

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.streams import Purpose, by_unit
from xpanel.fitting.linear.design import rounding_noise
from xpanel.fitting.row_counts import RowCounts
from xpanel.kernels.projection import demeaned
from xpanel.model.formula import Term
from xpanel.model.sample import Evaluator


@dataclass(frozen=True)
class Scores:
    """Each unit's series at mean zero and variance one, and zero where it has none."""

    term: Term
    rows: slice
    seed: int | None  # of the random signs, if there are any
    is_scaled: bool = True  # or else the series keep their variances

    @property
    def n_rows(self) -> int:
        return int(self.rows.stop - self.rows.start)

    def of(self, evaluator: Evaluator, tile: Tile) -> tuple[Floats, Mask]:
        series, observed = evaluator.sample([self.term.expression], self.rows)
        (values,), (means,) = demeaned(series, observed)
        lengths = len(observed) if observed.all() else observed.sum(axis=0, dtype=np.int32)
        squares = np.einsum("tn,tn->n", values, values)
        varies = squares > rounding_noise(lengths * means**2, squares)
        scale = np.sqrt(lengths / np.where(varies, squares, np.inf))
        scale = scale if self.is_scaled else 1.0 * varies
        if self.seed is not None:
            stop = tile.start + tile.n_units
            scale *= 2 * by_unit(self.seed, Purpose.RANDOM_SIGNS, tile.start, stop, 2) - 1
        values *= scale
        return values, observed if varies.all() else observed & varies

    def __call__(self, tile: Tile) -> Floats:
        return self.of(Evaluator(tile), tile)[0][np.newaxis]

    def with_missing(self, tile: Tile) -> Floats:
        values, observed = self.of(Evaluator(tile), tile)
        return np.where(observed, values, np.nan)


def left_out_notes(panel: Panel, counts: RowCounts) -> list[str]:
    if not (left_out := panel.n_units - counts.n_units):
        return []
    return [f"Of the {panel.n_units:,} units, {left_out:,} are left out as empty or constant."]
