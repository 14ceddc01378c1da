"""`ife` and `pc`: one pass for the factors, and one for corrections and standard errors."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.engine.resample import Statistic
from xpanel.engine.source import Source
from xpanel.errors import ModelError, counted, require_choice
from xpanel.estimators.pc.count import Count, Criterion, NFactors, read_count, read_criterion
from xpanel.estimators.pc.method import FactorMethod, Factors
from xpanel.estimators.pc.moments import Moments
from xpanel.estimators.pc.output import factor_table, loadings_output
from xpanel.estimators.pc.series import (
    EFFECTS,
    Effects,
    FirstPass,
    Series,
    net_moments,
    read_series,
)
from xpanel.estimators.pc.white_noise import DesignWithTests, with_noise_tests
from xpanel.fitting.estimator import (
    Estimate,
    Findings,
    Model,
    Refit,
    Renewal,
    Solution,
    Totals,
)
from xpanel.fitting.linear.estimator import LinearEstimator, pooled_or_mean_group
from xpanel.fitting.linear.identification import UnitCounts, check_variation
from xpanel.fitting.linear.regression import Regression
from xpanel.fitting.linear.within import FactorDesign, PeriodEffects, constant
from xpanel.fitting.row_counts import usable_rows
from xpanel.fitting.white_noise import spans
from xpanel.fitting.wording import dynamic_bias
from xpanel.kernels.moments import pair_index
from xpanel.model.expressions import variable_names
from xpanel.model.formula import Formula

Described: TypeAlias = tuple[dict[str, str], pd.DataFrame, dict[str, Callable[[], xr.DataArray]]]

_MAX_RESAMPLED_SIDE = 300  # of the stacked series; beyond it the bootstrap holds the factors fixed
EFFECTS_IN_WORDS = {
    "unit": "unit",
    "twoway": "unit, period",
    "none": "none; each variable less its overall mean",
}
_OVERALL_MEAN = (
    "Taking out overall means is not the same as estimating an intercept: unless the factor part "
    "averages zero, it leaves a constant that needs one factor more."
)
STALLED = "The iteration did not converge, and these are its last values. Try fewer factors."


@dataclass(frozen=True)
class FactorModel(Model):
    formula: Formula
    rows: slice
    method: FactorMethod
    n_factors: NFactors
    effects: Effects
    kind: type[Regression]
    criterion: Criterion

    @classmethod
    def specify(
        cls,
        panel: Panel,
        formula: Formula,
        method: FactorMethod,
        n_factors: NFactors,
        effects: Effects = "unit",
        mean_group: bool = False,
        criterion: Criterion = None,
    ) -> Self:
        require_choice("effects", effects, EFFECTS)
        rows = usable_rows(panel, formula.terms)
        read_count(n_factors, panel.n_units, rows.stop - rows.start)
        kind, criterion = pooled_or_mean_group(mean_group), read_criterion(criterion, n_factors)
        return cls(formula, rows, method, n_factors, effects, kind, criterion)

    @property
    def variables(self) -> list[str]:
        return variable_names(*self.formula.expressions)

    @property
    def vcovs(self) -> tuple[str, ...]:
        return self.kind.vcovs

    @property
    def series(self) -> Series:
        return Series(self.formula.terms, self.rows)

    def read(self, source: Source) -> FirstPass:
        return read_series(self.method.name, source, self.series, self.effects)

    def first_pass(self, source: Source, vcov: str) -> "ComponentEstimator":
        return self.after_sums(source, self.read(source), vcov)

    def after_sums(self, source: Source, sums: FirstPass, vcov: str) -> "ComponentEstimator":
        formula, series = self.formula, self.series
        try:
            sums.counts.require_balance(self.method.name, source.panel, self.rows)
        except ModelError as error:
            raise ModelError(f"{error} Or use ife, which takes any panel.") from None
        given = read_count(self.n_factors, sums.counts.n_units, sums.counts.n_periods)
        # A regressor that all units share is itself a factor, whichever effects are asked for.
        check_terms(formula, sums, sums.two_way)
        series, moments = net_moments(source, series, sums, self.effects)
        count = self.method.choose(moments, self.criterion) if given is None else Count(given)
        _require_degrees_of_freedom(formula, count.chosen, moments)
        setting = Setting(self, vcov, series, sums, count)
        regression, factors = setting.regression(moments)
        return BalancedEstimator(
            regression, sums.counts, self, count, sums.period_means, setting, factors
        )


@dataclass(frozen=True)
class ComponentEstimator(LinearEstimator):
    """Its own checks are the `NoiseSums`, if it rests on white noise."""

    model: FactorModel
    count: Count
    period_effects: Floats  # (series, period): those of a fit without factors

    @property
    def warnings(self) -> list[str]:
        return self.count.warnings + ([] if self.regression.converged else [STALLED])

    def solve(self, source: Source, totals: Totals) -> Estimate:
        noise = totals.checks.own if self.count.chosen else None
        return with_noise_tests(super().solve(source, totals), noise)

    def describe(
        self, source: Source, counts: UnitCounts, solution: Solution, found: Findings
    ) -> Findings:
        model, count, method = self.model, self.count, self.model.method
        details = {"Effects": EFFECTS_IN_WORDS[model.effects], "Factors": str(count)}
        own, factors, loadings = self.describe_factors(source, solution.params)
        return replace(
            found,
            method=method.name,
            title=method.title + ("" if self.regression.is_pooled else ", mean group"),
            details={**found.details, **details, **own},
            warnings=[*found.warnings, *self.warnings],
            remarks=[_OVERALL_MEAN] if model.effects == "none" else [],
            short_t=dynamic_bias(method.name, model.formula, method.advice_if_dynamic),
            statistics={"n_factors": count.chosen},
            tables={"factors": factors},
            unit_outputs={**found.unit_outputs, **loadings},
            has_common_effects=bool(count.chosen) or model.effects == "twoway",
        )

    @abstractmethod
    def has_factor_beyond_period_effects(self, source: Source) -> bool:
        """By IC_p1, for a model with unit effects."""

    @abstractmethod
    def describe_factors(self, source: Source, params: Floats) -> Described:
        """Rows for the summary, the table of factors, and the units' loadings."""


@dataclass(frozen=True)
class Setting:
    """What is known after the first pass, and stays the same in a bootstrap draw."""

    model: FactorModel
    vcov: str
    series: Series
    first_pass: FirstPass
    count: Count

    def regression(self, moments: Moments) -> tuple[Regression, Factors]:
        model, active, offsets = self.model, moments.active, self.series.offsets
        known = constant(active)[: int(model.effects != "none")]
        check = partial(check_terms, model.formula, self.first_pass)
        factors = model.method.factors(moments, self.count.chosen, known, check)
        effects = None
        if offsets is not None:
            effects = PeriodEffects.of_balanced(model.rows, offsets, active)
        basis = np.vstack([known, factors.vectors.T])
        starts = spans(active, moments.n_units)
        design = DesignWithTests(
            model.formula,
            model.rows,
            active,
            basis,
            effects=effects,
            slopes=factors.slopes,
            starts=starts,
        )
        return model.kind(design, self.vcov, factors.adjustment, factors.converged), factors

    @property
    def side(self) -> int:
        """The length of a unit's stacked series."""
        return 1 + self.first_pass.by_period.size

    def own_factors(self, noise: list[Floats], sums: Floats) -> Refit:
        stacked, active = sums[pair_index(self.side)], self.first_pass.counts.active
        n_units, totals, gram = stacked[0, 0], stacked[0, 1:], stacked[1:, 1:]
        setting = self
        if self.model.effects != "unit":
            shift = totals.reshape(self.first_pass.by_period.shape) / n_units
            if self.model.effects == "none":
                shift = np.outer(shift[:, active].mean(axis=1), active)
            cross = np.outer(totals - n_units * shift.ravel() / 2, shift)
            gram, setting = gram - cross - cross.T, replace(self, series=self.series.less(shift))
        return setting.regression(Moments.of_gram(gram, int(n_units), active))[0].refit(noise)


@dataclass(frozen=True)
class BalancedEstimator(ComponentEstimator):
    setting: Setting
    factors: Factors

    @property
    def renewal(self) -> Renewal:
        is_possible = self.setting.side <= _MAX_RESAMPLED_SIDE
        return Renewal("factors estimated again in each draw", "factors held fixed", is_possible)

    def renewed(self, noise: list[Floats]) -> Refit:
        setting = self.setting
        light = replace(setting, first_pass=setting.first_pass._replace(gram=None))  # it travels
        statistic = Statistic(setting.series.stacked, n_paired=setting.side)
        return Refit(statistic, partial(light.own_factors, noise))

    def two_way(self, source: Source) -> Moments:
        return net_moments(source, self.setting.series, self.setting.first_pass, "twoway")[1]

    def has_factor_beyond_period_effects(self, source: Source) -> bool:
        return bool(self.model.method.choose(self.two_way(source), "IC_p1").chosen)

    def describe_factors(self, source: Source, params: Floats) -> Described:
        regression, count = self.regression, self.count.chosen
        factors = factor_table(source.panel, regression.design, count)
        return self.factors.details, factors, loadings_output(source, regression, params, count)


def check_terms(formula: Formula, first_pass: FirstPass, products: Floats) -> None:
    labels = [term.label for term in formula.terms]
    check_variation(labels, first_pass.variation(products), FactorDesign.wording)


def _require_degrees_of_freedom(formula: Formula, count: int, moments: Moments) -> None:
    n_units, n_periods = moments.n_units, moments.n_periods
    if (n_units - count - 1) * (n_periods - count - 1) <= len(formula.regressors):
        raise ModelError(
            f"{n_units:,} units in {n_periods} periods are too few for {counted(count, 'factor')} "
            f"and {counted(len(formula.regressors), 'regressor')}. Take fewer of either."
        )
