"""The second pass: each unit's part in the estimate, and in an unbiased one to judge it by."""

from dataclasses import dataclass

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.estimators.cupfm.doubts import too_many_units
from xpanel.estimators.cupfm.exact import ExactBias
from xpanel.estimators.cupfm.steps import Corrected
from xpanel.estimators.cupfm.sums import Sums
from xpanel.fitting.estimator import Contributions, Solution, Totals
from xpanel.model.sample import Evaluator


@dataclass(frozen=True)
class Scores:
    """The features are the estimate's own, and then those of the yardstick."""

    sums: Sums
    own: Corrected | ExactBias
    yardstick: ExactBias | None  # it takes the series net of period effects

    def features(self, tile: Tile) -> Floats:
        evaluator, sums = Evaluator(tile), self.sums
        values, _, observed = sums.series.centred(evaluator)
        if isinstance(self.own, ExactBias):
            own = self.own.features(values)
        else:
            own = self.own.influences(evaluator, values, observed.max(axis=0) * 1.0)
        if self.yardstick is None:
            return own
        values -= sums.by_period[..., np.newaxis] / sums.counts.n_units * observed
        return np.vstack([own, self.yardstick.features(values)])

    def contributions(self, tile: Tile) -> Contributions:
        return Contributions(self.features(tile), None)

    @property
    def _n_own(self) -> int:
        size = len(self.sums.ols.params)
        return size * (size + 1) if isinstance(self.own, ExactBias) else size

    def solve(self, total: Floats) -> Solution:
        """The influences on a correction add up to zero, except in a bootstrap draw."""
        own, rest = np.split(total, [self._n_own])
        if isinstance(self.own, ExactBias):
            params, _, influence = self.own.solve(own)
        else:
            params, influence = self.own.step.params + own, np.eye(len(own))
        assert influence is not None
        return Solution(params, influence=np.pad(influence, ((0, 0), (0, len(rest)))))

    def doubts(self, labels: list[str], totals: Totals, reported: Floats | None) -> list[str]:
        """`reported` is the fit's variance, unless that is the one by unit."""
        if self.yardstick is None or totals.gram is None:
            return []
        fit = self.solve(totals.features)
        unbiased = self.yardstick.solve(totals.features[self._n_own :])
        assert fit.influence is not None and unbiased.influence is not None
        on_gaps = fit.influence - np.pad(unbiased.influence, ((0, 0), (self._n_own, 0)))
        of_gaps, by_unit = (((m @ totals.gram) * m).sum(axis=1) for m in (on_gaps, fit.influence))
        if not (by_unit > 0).all():
            return []
        given = by_unit if reported is None else reported.diagonal()
        return too_many_units(labels, fit.params - unbiased.params, of_gaps, by_unit, given)
