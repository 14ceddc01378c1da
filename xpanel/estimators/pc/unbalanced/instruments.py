"""Whether projected loadings can be trusted: few instruments, which leave only noise unfitted."""

from dataclasses import dataclass

import numpy as np

from xpanel.arrays import Floats
from xpanel.errors import ModelError, counted
from xpanel.estimators.pc.unbalanced.minimum import Minimum
from xpanel.estimators.pc.unbalanced.patterns import Projected
from xpanel.estimators.pc.unbalanced.pilot import Pilot
from xpanel.fitting.linear.identification import UnitCounts
from xpanel.kernels.components import NEGLIGIBLE, residual_weights
from xpanel.kernels.moments import pair_index

_FEWER = "Keep the units without gaps, take fewer periods or regressors, or use ccep."


@dataclass(frozen=True)
class Instruments:
    count: int
    ssr: float  # of the projected outcome
    df: int
    df_of_rest: int  # of what the projection leaves of the outcome
    params: Floats

    @classmethod
    def of(cls, projected: Projected, minimum: Minimum, pilot: Pilot) -> "Instruments":
        point, n_columns = minimum.point, len(minimum.point.basis)
        observed = projected.stand_ins.longer_than(n_columns).observed
        n_units, nobs, n_periods = pilot.at_least(n_columns + 1)
        count, n_rows = observed.shape[1], int(observed.sum())
        df = n_rows - point.n_estimated(count, n_periods)
        if count >= n_units:
            raise ModelError(
                "loadings='projected' needs far more units than instruments, and here each of the "
                f"{n_units:,} units has one to itself. {_FEWER}"
            )
        if df < 0:
            raise ModelError(
                f"The regressors give {counted(count, 'instrument')}, too few for projected "
                f"loadings on {counted(len(point.factors), 'factor')}. Take fewer factors."
            )
        df_of_rest = nobs - n_rows - n_columns * (n_units - count)
        return cls(count, minimum.sums.ssr, df, df_of_rest, point.params)

    def __str__(self) -> str:
        return counted(self.count, "instrument")

    def warnings(self, counts: UnitCounts) -> list[str]:
        n_units, warnings = counts.n_units, []
        # Their share of the units is the share of the bias that stays, and errors fall with root N.
        if self.count > min(n_units / 4, 10 * np.sqrt(n_units)):
            warnings.append(
                f"With {self} for {n_units:,} units, projected loadings keep about "
                f"{self.count / n_units:.0%} of any bias of least squares. {_FEWER}"
            )
        products = counts.variation[0].products[pair_index(len(self.params) + 1)]
        combination = residual_weights(self.params)
        rest = max(combination @ products @ combination - self.ssr, NEGLIGIBLE * products[0, 0])
        # Variances that depend on the regressors move this ratio too, so it is no F statistic.
        if (
            self.df
            and (ratio := self.ssr / self.df * self.df_of_rest / rest) > 2 + 10 / self.df**0.5
        ):
            warnings.append(
                f"The regressors explain {ratio:.1f} times as much of the residuals as they would "
                "of noise, so the slopes may be biased. Take more factors, or check that the "
                "regressors are strictly exogenous and their slopes the same in all periods."
            )
        return warnings
