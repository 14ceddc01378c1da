"""A bootstrap draw descends from the estimate to its own minimum, at one pass a step."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.engine.resample import Statistic
from xpanel.errors import ModelError
from xpanel.estimators.pc.series import Series
from xpanel.estimators.pc.unbalanced.newton import Descent, Point, Sums, Units, profile
from xpanel.fitting.estimator import Refit, Solution
from xpanel.kernels.moments import least_squares
from xpanel.model.sample import Evaluator


def _sums(series: Series, point: Point, tile: Tile) -> Sums:
    assert tile.weights is not None
    values, _, observed = series.centred(Evaluator(tile))
    return Sums.of(point, Units.of(values, observed).repeated(tile.weights.max(axis=0)))


@dataclass(frozen=True)
class Draw:
    series: Series
    noise: Floats  # by regressor, the sum of squares that counts as none
    correction: Floats | float  # that of the estimate

    def refit(self, descent: Descent) -> Refit:
        statistic = Statistic(
            partial(_sums, self.series, descent.trial), size=2 * descent.point.size**2
        )
        return Refit(statistic, partial(self._step, descent))

    def _step(self, descent: Descent, sums: Any) -> Solution | Refit:
        if not descent.n_steps and not self._is_identified(sums):
            raise ModelError("This draw does not identify the model.")
        descent = descent.after(sums)
        if descent.has_ended:
            return Solution(descent.trial.params + self.correction, descent.converged)
        return self.refit(descent)

    def _is_identified(self, sums: Sums) -> bool:
        products = np.pad(profile(sums.approximate, sums.approximate, len(self.noise))[1], (1, 0))
        packed = products[np.triu_indices(len(products))][:, np.newaxis]
        return not least_squares(packed, self.noise[:, np.newaxis])[1].any()
