"""Fitting `ife` or `pc`: one pass for the factors, and one for corrections and standard errors."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.engine.resample import Statistic
from xpanel.engine.source import Source
from xpanel.errors import ModelError, counted, require_choice
from xpanel.estimators.bootstrap.options import Vcov
from xpanel.estimators.cce.tally import check_variation
from xpanel.estimators.pc.count import Count, NFactors, read_count
from xpanel.estimators.pc.method import FactorMethod, Factors
from xpanel.estimators.pc.moments import Moments
from xpanel.estimators.pc.output import factor_outputs, factor_table
from xpanel.estimators.pc.series import (
    EFFECTS,
    Effects,
    Series,
    Survey,
    net_moments,
    survey_balanced,
)
from xpanel.estimators.within.census import usable_rows
from xpanel.estimators.within.design import FactorDesign, PeriodEffects, constant
from xpanel.estimators.within.fit import Estimator, Inference, Redesign, estimate
from xpanel.estimators.wording import dynamic_bias
from xpanel.kernels.moments import pair_index
from xpanel.model.expressions import variable_names
from xpanel.model.formula import Formula
from xpanel.results.result import Result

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
class Setting:
    """What is known after the first pass, and stays the same in a bootstrap draw."""

    formula: Formula
    method: FactorMethod
    effects: Effects
    inference: Inference
    series: Series
    survey: Survey
    count: Count

    def estimator(self, moments: Moments) -> tuple[Estimator, Factors]:
        active, offsets = moments.active, self.series.offsets
        known = constant(active)[: int(self.effects != "none")]
        check = partial(check_terms, self.formula, self.survey)
        factors = self.method.factors(moments, self.count.chosen, known, check)
        effects = None
        if offsets is not None:
            effects = PeriodEffects.of_balanced(self.series.rows, offsets, active)
        basis = np.vstack([known, factors.vectors.T])
        design = FactorDesign.of(self.formula, self.series.rows, active, basis, effects)
        method = self.inference.method(design)
        return Estimator(method, factors.adjustment, factors.converged), factors

    @property
    def redesign(self) -> Redesign:
        statistic = Statistic(self.series.stacked, n_paired=self._side)
        inference, survey = (
            self.inference._replace(resampling=None),
            self.survey._replace(gram=None),
        )
        light = replace(self, inference=inference, survey=survey)  # every draw's task carries it
        fits = self._side <= _MAX_RESAMPLED_SIDE
        return Redesign("factors", statistic if fits else None, light._of_draw)

    @property
    def _side(self) -> int:
        return 1 + self.survey.by_period.size

    def _of_draw(self, sums: Floats) -> Estimator:
        stacked, active = sums[pair_index(self._side)], self.survey.census.active
        n_units, totals, gram = stacked[0, 0], stacked[0, 1:], stacked[1:, 1:]
        setting = self
        if self.effects != "unit":
            shift = totals.reshape(self.survey.by_period.shape) / n_units
            if self.effects == "none":
                shift = np.outer(shift[:, active].mean(axis=1), active)
            cross = np.outer(totals - n_units * shift.ravel() / 2, shift)
            gram, setting = gram - cross - cross.T, replace(self, series=self.series.less(shift))
        return setting.estimator(Moments.of_gram(gram, int(n_units), active))[0]


@dataclass(frozen=True)
class Prepared:
    """A model with its factors estimated, ready for the last pass."""

    source: Source
    setting: Setting
    estimator: Estimator
    factors: Factors

    def fit(self) -> Result:
        source, setting, method = self.source, self.setting, self.estimator.method
        name, count = setting.method.name, setting.count
        estimates = estimate(source, self.estimator, setting.inference.resampling, setting.redesign)
        details = {"Effects": EFFECTS_IN_WORDS[setting.effects], "Factors": str(count)}
        remarks = dynamic_bias(name, setting.formula, setting.method.advice_if_dynamic)
        remarks += [_OVERALL_MEAN] if setting.effects == "none" else []
        record = estimates.record(
            source,
            setting.survey.census,
            details | self.factors.details,
            warnings=self.warnings,
            remarks=remarks,
            method=name,
            title=setting.method.title + ("" if method.is_pooled else ", mean group"),
            statistics={"n_factors": count.chosen},
            tables={"factors": factor_table(source.panel, method.design, count.chosen)},
        )
        outputs = factor_outputs(source, method, record.params, count.chosen)
        has_common_effects = bool(count.chosen) or setting.effects == "twoway"
        return Result(record, outputs, has_common_effects=has_common_effects)

    @property
    def warnings(self) -> list[str]:
        return self.setting.count.warnings + ([] if self.factors.converged else [STALLED])


def prepare(
    panel: Panel,
    formula: Formula,
    method: FactorMethod,
    n_factors: NFactors,
    vcov: Vcov | None,
    *,
    effects: Effects = "unit",
    mean_group: bool = False,
) -> Prepared:
    require_choice("effects", effects, EFFECTS)
    source = Source(panel, variable_names(*formula.expressions))
    series = Series(formula.terms, usable_rows(panel, formula.terms))
    read_count(n_factors, panel.n_units, series.rows.stop - series.rows.start)
    inference = Inference.read(
        mean_group, vcov, source, f"{method} {formula} {n_factors} {effects}"
    )

    survey = survey_balanced(method.name, source, series, effects)
    given = read_count(n_factors, survey.census.n_units, survey.census.n_periods)
    # A regressor that all units share is itself a factor, whichever effects are asked for.
    check_terms(formula, survey, survey.two_way)
    series, moments = net_moments(source, series, survey, effects)
    count = method.choose(moments) if given is None else Count(given)
    _require_degrees_of_freedom(formula, count.chosen, moments)
    setting = Setting(formula, method, effects, inference, series, survey, count)
    return Prepared(source, setting, *setting.estimator(moments))


def check_terms(formula: Formula, survey: Survey, products: Floats) -> None:
    labels = [term.label for term in formula.terms]
    check_variation(labels, survey.variation(products), FactorDesign.wording)


def _require_degrees_of_freedom(formula: Formula, count: int, moments: Moments) -> None:
    n_units, n_periods = moments.n_units, moments.n_periods
    if (n_units - count - 1) * (n_periods - count - 1) <= len(formula.regressors):
        raise ModelError(
            f"{n_units:,} units in {n_periods} periods are too few for {counted(count, 'factor')} "
            f"and {counted(len(formula.regressors), 'regressor')}. Take fewer of either."
        )
