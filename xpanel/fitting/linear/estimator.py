"""A regression as the driver sees it. Each linear estimator adds only its own findings."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.errors import require_choice
from xpanel.fitting.estimator import (
    Contributions,
    Estimate,
    Estimator,
    Findings,
    Generated,
    Refit,
    Solution,
    Totals,
)
from xpanel.fitting.linear.identification import UnitCounts, check_identified, left_out_warnings
from xpanel.fitting.linear.mean_group import MeanGroup
from xpanel.fitting.linear.pair_variance import pair_variance
from xpanel.fitting.linear.pooled import Pooled
from xpanel.fitting.linear.regression import Regression
from xpanel.fitting.linear.unit_output import unit_outputs
from xpanel.fitting.row_counts import RowCounts
from xpanel.kernels.moments import pair_index

_NO_VARIANCE = 1e-22  # of a slope, were every variable scaled to length one


def least_variances(squares: Floats) -> Floats:
    """As `Findings.least_variances`, from the sums of squares of the formula's series."""
    return np.divide(_NO_VARIANCE * squares[0], squares[1:])


def pooled_or_mean_group(mean_group: bool) -> type[Regression]:
    require_choice("mean_group", mean_group, (False, True))
    return MeanGroup if mean_group else Pooled


@dataclass(frozen=True)
class LinearEstimator(Estimator):
    activity = "Projecting the units"

    regression: Regression
    row_counts: RowCounts

    @abstractmethod
    def describe(
        self, source: Source, counts: UnitCounts, solution: Solution, found: Findings
    ) -> Findings:
        """`found`, which all linear estimators share, with this one's name and own findings."""

    def details(self, panel: Panel, counts: UnitCounts) -> dict[str, str]:
        return self.row_counts.details(panel, self.regression.design.rows, counts.lengths)

    def renewed(self, noise: list[Floats]) -> Refit | None:
        """A draw that makes its own first pass. `noise` is as for `Regression.refit`."""
        return None

    def summed(self, noise: list[Floats]) -> Refit | None:
        """The same in one step, if the `renewal` has sufficient sums."""
        return None

    @property
    def contributions(self) -> Callable[[Tile], Contributions]:
        return self.regression.contributions

    @property
    def width(self) -> int:
        return self.regression.width

    @property
    def if_weights_vary(self) -> str | None:
        if self.regression.design.correction == "recursive":
            return "the recursive mean needs one weight per unit"
        return None if self.regression.sums_rows else super().if_weights_vary

    def generated(self, source: Source, totals: Totals, solution: Solution) -> Generated | None:
        return None

    def solve(self, source: Source, totals: Totals) -> Estimate:
        regression, counts, panel = self.regression, totals.checks, source.panel
        design = regression.design
        check_identified(design, regression.spare_periods, counts)
        solution = regression.solve(totals.features)
        products = counts.variation[0].products
        squares = products[pair_index(regression.n_regressors + 1).diagonal()]
        found = Findings(
            method="",
            title="",
            formula=regression.formula,
            nobs=counts.nobs,
            n_units=counts.n_units,
            details=self.details(panel, counts),
            errors=regression.describe_errors(counts),
            warnings=[
                *left_out_warnings(design, counts, panel.n_units),
                *self.row_counts.regular_gap(panel, design.rows),
            ],
            unit_outputs=unit_outputs(source, regression, solution.params),
            least_variances=least_variances(squares),
        )
        noise = [part.noise[1:] for part in counts.variation]
        found = self.describe(source, counts, solution, found)
        for_cdw = {"pair_variance": partial(pair_variance, source, regression)}
        return Estimate(
            solution,
            replace(found, follow_ups={**found.follow_ups, **for_cdw}),
            regression.refit(noise),
            self.renewed(noise),
            centres_on_mean=regression.centres_on_mean,
            generated=self.generated(source, totals, solution),
            outputs_at=partial(unit_outputs, source, regression),
            curvature=regression.curvature(len(totals.features)),
            derived=regression.derived(totals.features),
            summed=self.summed(noise),
        )
