"""`ife` on any panel. Only a balanced one with free loadings is solved by its components."""

from dataclasses import dataclass

import numpy as np

from xpanel.arrays import Mask
from xpanel.engine.source import Source
from xpanel.errors import ModelError, counted, listed
from xpanel.estimators.pc.bai import Iterated
from xpanel.estimators.pc.count import Count, read_count, require_strength
from xpanel.estimators.pc.model import ComponentEstimator, FactorModel, check_terms
from xpanel.estimators.pc.series import FirstPass, Series, less_overall_means
from xpanel.estimators.pc.unbalanced.choice import choose
from xpanel.estimators.pc.unbalanced.estimator import UnbalancedEstimator
from xpanel.estimators.pc.unbalanced.instruments import Instruments
from xpanel.estimators.pc.unbalanced.linearised import Linearised, UnbalancedDesign
from xpanel.estimators.pc.unbalanced.minimum import Minimum, by_passes, in_memory
from xpanel.estimators.pc.unbalanced.newton import MAX_SIDE, Point, profile
from xpanel.estimators.pc.unbalanced.patterns import Predictor, project
from xpanel.estimators.pc.unbalanced.pilot import Pilot, read_pilot
from xpanel.estimators.pc.unbalanced.search import search
from xpanel.estimators.pc.white_noise import is_dynamic
from xpanel.fitting.linear.within import PeriodEffects
from xpanel.fitting.row_counts import MIN_UNITS
from xpanel.kernels.components import NEGLIGIBLE


@dataclass(frozen=True)
class InteractiveEffects(FactorModel):
    method: Iterated

    def __post_init__(self) -> None:
        if self.method.is_projected and is_dynamic(self.formula):
            raise ModelError(
                "loadings='projected' needs strictly exogenous regressors, and a lag of the "
                "dependent variable is not. Use factor_gmm or ccepbc."
            )

    def after_sums(self, source: Source, sums: FirstPass, vcov: str) -> ComponentEstimator:
        if sums.counts.is_balanced and not self.method.is_projected:
            return super().after_sums(source, sums, vcov)
        counts, series = sums.counts, self.series
        given = read_count(self.n_factors, counts.n_units, counts.n_periods)
        self._require_solvable(len(counts.active), given)
        if self.effects == "none":
            series = less_overall_means(series, sums)
        pilot = read_pilot(source, series, counts)
        means = pilot.period_effects
        check_terms(self.formula, sums, sums.totals - pilot.explained)
        units, sizes = pilot.units, np.sqrt(sums.totals.diagonal() / counts.nobs)
        if self.effects == "twoway":
            series, units = series.less(means), units.less(means)

        empty = Point.empty(len(self.formula.regressors), counts.active, self.effects)
        projected = None
        if self.method.is_projected:
            self._require_rows(pilot, empty, given or 0)
            projected = project(source, series, len(empty.known) + (given or 0) + 1, sizes)
            units = projected.stand_ins
        units = units.without_rounding(sizes)
        count = choose(units, empty, bool(projected)) if given is None else Count(given)
        self._require_rows(pilot, empty, count.chosen)
        if not projected and pilot.lacks(shortest := len(empty.known) + count.chosen + 1):
            units = pilot.again(source, series, shortest).without_rounding(sizes)
        ends = search(units, empty, count.chosen)
        if projected or pilot.is_whole:
            minimum = in_memory(ends, units)
        else:
            minimum = by_passes(ends, source, series)
        strengths = np.linalg.eigh(minimum.loading_moments[: count.chosen, : count.chosen])[0]
        require_strength(strengths, NEGLIGIBLE * minimum.sums.outcome, "the residuals")

        instruments = None
        if projected:
            instruments = Instruments.of(projected, minimum, pilot)
            # Stand-ins have so little noise that the exact curvature would differ by chance alone.
            minimum = minimum._replace(sums=minimum.sums._replace(exact=minimum.sums.approximate))
        predictor = projected.predictor(minimum.point) if projected else None
        regression = self._regression(series, counts.active, minimum, predictor, vcov)
        thin = self._thin_periods(source, counts.active, pilot, minimum.point)
        return UnbalancedEstimator(
            regression, counts, self, count, means, pilot, minimum, instruments, thin
        )

    def _regression(
        self, series: Series, active: Mask, minimum: Minimum, predictor: Predictor | None, vcov: str
    ) -> Linearised:
        point, effects = minimum.point, None
        if series.offsets is not None:
            offsets = series.offsets.copy()
            offsets[0] += point.effects.sum(axis=0)
            effects = PeriodEffects.of_balanced(self.rows, offsets, active)
        design = UnbalancedDesign(self.formula, self.rows, active, point.basis, effects=effects)
        responses, hessian = profile(
            minimum.sums.approximate, minimum.sums.exact, len(point.params)
        )
        return Linearised(
            design,
            vcov,
            converged=minimum.converged,
            point=point,
            responses=responses.reshape(len(hessian), -1, len(active)),
            hessian=hessian,
            series=series,
            predictor=predictor,
        )

    def _require_solvable(self, n_periods: int, given: int | None) -> None:
        width = max(len(self.formula.terms), 1 + (given or 0))
        if width * n_periods > MAX_SIDE:
            raise ModelError(
                f"On an unbalanced panel or with projected loadings, ife has room for "
                f"{MAX_SIDE // width:,} periods with these terms and factors, and the sample has "
                f"{n_periods:,}. Use ds.panel.balance(), fewer periods, or ccep."
            )
        if given is None and self.criterion:
            raise ModelError(
                f"criterion={self.criterion!r} needs a balanced panel and free loadings. Leave it "
                "out, or set n_factors."
            )

    def _require_rows(self, pilot: Pilot, empty: Point, count: int) -> None:
        point = empty._replace(factors=np.zeros((count, len(empty.active))))
        n_columns, n_slopes = len(point.basis), len(point.params)
        n_units, nobs, n_periods = pilot.at_least(n_columns + 1)
        if n_units < max(MIN_UNITS, count + 2) or nobs <= point.n_estimated(n_units, n_periods):
            raise ModelError(
                f"With {counted(count, 'factor')} a unit needs {n_columns + 1} usable periods. The "
                f"sample has {counted(n_units, 'such unit')}, too few for these factors and "
                f"{counted(n_slopes, 'regressor')}. Take fewer of either."
            )

    def _thin_periods(self, source: Source, active: Mask, pilot: Pilot, point: Point) -> list[str]:
        by_period = pilot.lengths[:, len(point.basis) + 1 :].sum(axis=1)
        thin = np.flatnonzero(active & (by_period < len(point.factors) + len(point.effects)))
        if not len(thin) or not len(point.factors):
            return []
        names = listed(source.panel.calendar.name(self.rows.start + period) for period in thin)
        return [
            f"Too few units are fitted in {names} to identify the factors there. The slopes do not "
            "depend on those values. Leave such periods out before you interpret the factors."
        ]
