"""`defactored_iv` as the driver sees it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy.special import chdtrc

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.engine.resample import Statistic
from xpanel.engine.source import Source
from xpanel.errors import ModelError, counted, listed, require_choice, require_count
from xpanel.estimators.defactored.output import unit_outputs
from xpanel.estimators.defactored.series import Reader, Roles, Spread, Units, is_among
from xpanel.estimators.defactored.stages import (
    Choice,
    MeanGroupStage,
    PooledStage,
    Stage,
    Total,
    efficient_weighting,
    proxy_grams,
)
from xpanel.estimators.pc.count import NFactors, read_count
from xpanel.estimators.pc.model import EFFECTS_IN_WORDS
from xpanel.fitting.estimator import (
    Contributions,
    Estimate,
    Estimator,
    Findings,
    FittedRows,
    Model,
    Refit,
    Renewal,
    Solution,
    Totals,
)
from xpanel.fitting.linear.design import rounding_noise
from xpanel.fitting.linear.estimator import least_variances
from xpanel.fitting.linear.identification import Variation, check_variation
from xpanel.fitting.linear.within import FactorDesign
from xpanel.fitting.row_counts import MIN_UNITS, RowCounts, usable_rows
from xpanel.fitting.sampling import Sampling
from xpanel.fitting.wording import endogenous_instruments
from xpanel.kernels.components import residual_weights
from xpanel.kernels.moments import pair_index, scaled_inverse
from xpanel.model.expressions import feeds_back, variable_names
from xpanel.model.formula import Formula, Term
from xpanel.results.inference import TestResult

NAME = "defactored_iv"
_MAX_GRAM_SIDE = 600  # of the stacked series; beyond it two more reads are cheaper
_MAX_RESAMPLED_SIDE = 300
_MAX_PROXY_MOMENTS = 10_000_000
_UNITS_PER_PERIOD = 10  # at which the bias of the first step is about one standard error


@dataclass(frozen=True)
class DefactoredIv(Model):
    formula: Formula
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]
    instrument_lags: int
    proxies: tuple[Term, ...] | None
    n_factors: NFactors
    n_residual_factors: NFactors
    max_factors: int
    standardize: bool
    effects: Literal["unit", "twoway"]
    steps: int
    mean_group: bool

    def __post_init__(self) -> None:
        require_count("instrument_lags", self.instrument_lags)
        require_count("max_factors", self.max_factors, 1)
        require_choice("effects", self.effects, ("unit", "twoway"))
        require_choice("steps", require_count("steps", self.steps), (1, 2))
        for option in ("standardize", "mean_group"):
            require_choice(option, getattr(self, option), (False, True))
        if self.n_residual_factors != "auto":
            require_count("n_residual_factors", self.n_residual_factors)
            if self.n_residual_factors and not self.has_second_step:
                raise ModelError(
                    "n_residual_factors is for the second step, which steps=1 and a mean group do "
                    "not take. Leave it out."
                )
        if self.proxies == ():
            raise ModelError("proxies names no variable. To remove no factors, set n_factors=0.")
        outcome = self.formula.dependent.expression
        for term in self.endogenous:
            if not any(is_among(regressor, [term]) for regressor in self.formula.regressors):
                raise ModelError(f"{term.label!r} is not a regressor. Take it out of endogenous.")
        for term in self.instruments:
            if is_among(term, self.endogenous):
                raise ModelError(f"{term.label!r} is endogenous, so take it out of instruments.")
            if term.expression == outcome or feeds_back(term.expression, outcome):
                raise ModelError(
                    f"Taking out factors mixes the periods, so {term.label!r}, which is made from "
                    "the outcome, is no valid instrument. Leave it out, or use factor_gmm."
                )

    @property
    def has_second_step(self) -> bool:
        return self.steps == 2 and not self.mean_group

    @property
    def roles(self) -> Roles:
        given = (self.endogenous, self.instruments, self.proxies, self.instrument_lags)
        return Roles.of(self.formula, *given)

    @property
    def variables(self) -> list[str]:
        return variable_names(*(term.expression for term in self.roles.terms))

    @property
    def vcovs(self) -> tuple[str, ...]:
        return ("nonparametric",) if self.mean_group else ("cluster",)

    def first_pass(self, source: Source, vcov: str) -> "DefactoredEstimator":
        panel, roles = source.panel, self.roles
        reader = Reader(roles, rows := usable_rows(panel, roles.terms))
        self._choices(panel.n_units, n_rows := rows.stop - rows.start)
        if roles.proxies.size * n_rows**2 > _MAX_PROXY_MOMENTS:
            raise ModelError(
                f"{roles.proxies.size} proxies, lags included, are too many for {n_rows:,} "
                "periods. Name fewer proxies, or select fewer periods with ds.sel()."
            )
        read = partial(reader.first_pass, reader.side <= _MAX_GRAM_SIDE)
        counts, levels, spread, gram = source.reduce(read, "Cross-products", reader.side)
        counts.check(NAME, roles.terms)
        counts.require_balance(NAME, panel, rows)
        total: Total = partial(_by_reading, source, reader)
        if spread is None:
            assert gram is not None
            total = partial(_on_units, Units.of_gram(gram, len(roles.terms)))
            spread = total(partial(Spread.of, roles.proxies))
        noise = rounding_noise(levels, spread.products.diagonal())
        self._check_terms(spread, noise)
        setting = Setting(self, reader, noise, *self._choices(counts.n_units, counts.n_periods))
        stage = setting.stage(spread, total)
        if self.mean_group and counts.n_periods <= (taken := _periods_taken(stage)):
            raise ModelError(
                f"The panel is too short. With these instruments and factors a mean group needs T "
                f"= {taken + 1} after the lags, and has {counts.n_periods}. Use fewer of them, or "
                "mean_group=False."
            )
        squares = spread.products.diagonal()[: len(self.formula.terms)]
        return DefactoredEstimator(setting, stage, counts, squares)

    def _choices(self, n_units: int, n_periods: int) -> tuple[Choice, Choice]:
        # Additive effects take one eigenvalue, and the last ratio needs another.
        most = min(self.max_factors, min(n_units, n_periods) - 2)
        first, second = (
            Choice(option, read_count(getattr(self, option), n_units, n_periods), most)
            for option in ("n_factors", "n_residual_factors")
        )
        return first, second

    def _check_terms(self, spread: Spread, noise: Floats) -> None:
        """A regressor that all units share is itself a factor, whichever effects are asked for."""
        size = len(self.formula.terms)
        two_way = (spread.products - spread.by_period @ spread.means.T)[:size, :size]
        packed, around_means = two_way[np.triu_indices(size)], spread.products.diagonal()[:size]
        labels = [term.label for term in self.formula.terms]
        check_variation(labels, Variation(packed, noise[:size], around_means), FactorDesign.wording)


def _on_units(units: Units, function: Callable[[Units], Any]) -> Any:
    return function(units)


def _by_reading(source: Source, reader: Reader, function: Callable[[Units], Any]) -> Any:
    return source.reduce(partial(_on_tile, reader, function), "The first step", reader.side)


def _on_tile(reader: Reader, function: Callable[[Units], Any], tile: Tile) -> Any:
    return function(reader.units(tile))


def _net(offsets: Floats | None, function: Callable[[Units], Any], units: Units) -> Any:
    return function(units.less(offsets))


def _periods_taken(stage: Stage) -> int:
    return 1 + stage.factors.shape[-1] + int(stage.reader.roles.instruments.size)


@dataclass(frozen=True)
class Setting:
    """What is known after the first pass, and stays the same in a bootstrap draw."""

    model: DefactoredIv
    reader: Reader
    noise: Floats
    of_proxies: Choice
    of_residuals: Choice

    def stage(self, spread: Spread, total: Total) -> PooledStage | MeanGroupStage:
        model = self.model
        reader = self.reader.less(spread.means if model.effects == "twoway" else None)
        factors = self.of_proxies.leading(proxy_grams(spread, reader, model.standardize))
        if model.mean_group:
            return MeanGroupStage(reader, factors, factors[0])

        def net_total(function: Callable[[Units], Any]) -> Any:
            return total(partial(_net, reader.offsets, function))

        stage = Stage(reader, factors, factors[0, :, :0])
        first = PooledStage.first_step(stage, net_total, self.noise)
        return first.second_step(net_total, self.of_residuals) if model.has_second_step else first

    def draw(self, like: PooledStage | MeanGroupStage, sums: Floats) -> Solution | Refit:
        """From the Gram matrix of a draw's series, with as many factors as the fit has."""
        roles = self.reader.roles
        units = Units.of_gram(sums[pair_index(self.reader.side)], len(roles.terms))
        setting = replace(
            self,
            of_proxies=self.of_proxies._replace(given=like.factors.shape[-1]),
            of_residuals=self.of_residuals._replace(given=like.removed.shape[-1]),
        )
        stage = setting.stage(Spread.of(roles.proxies, units), partial(_on_units, units))
        if isinstance(stage, PooledStage) and isinstance(like, PooledStage):
            if self.model.has_second_step:
                stage = replace(stage, kept=like.kept, weighting=like.weighting)
            return stage.solve(stage.of_units(units.less(stage.reader.offsets)).sum(axis=-1))
        return Refit(Statistic(stage.features), stage.solve)


def _contributions(stage: PooledStage | MeanGroupStage, tile: Tile) -> Contributions:
    """The checks are the number of units, and the cross-products of the first step's moments."""
    read, products = stage.reader.read(tile), None
    if isinstance(stage, MeanGroupStage):
        features = stage.of_read(read)
        used = features[0] > 0
    else:
        features, used = stage.of_units(read.units), read.units.roots > 0
        products = features[:, 0] @ features[:, 0].T
    rows = partial(FittedRows, stage.reader.rows, read.observed & used)
    return Contributions(features.reshape(-1, tile.n_units), (int(used.sum()), products), rows)


@dataclass(frozen=True)
class DefactoredEstimator(Estimator):
    setting: Setting
    stage: PooledStage | MeanGroupStage
    counts: RowCounts
    squares: Floats  # of the formula's series, around the unit means

    @property
    def contributions(self) -> Callable[[Tile], Contributions]:
        return partial(_contributions, self.stage)

    @property
    def width(self) -> int:
        reader = self.stage.reader
        return reader.side + reader.roles.instruments.size * (1 + reader.roles.n_regressors)

    @property
    def renewal(self) -> Renewal:
        is_possible = self.stage.reader.side <= _MAX_RESAMPLED_SIDE
        return Renewal("factors estimated again in each draw", "factors held fixed", is_possible)

    def wants_gram(self, is_analytic: bool) -> bool:
        return is_analytic and not self.setting.model.has_second_step

    def solve(self, source: Source, totals: Totals) -> Estimate:
        model, stage, (n_units, products) = self.setting.model, self.stage, totals.checks
        if n_units < MIN_UNITS:
            raise ModelError(
                "In too few units do the instruments identify slopes of their own. Drop regressors "
                "that are constant within units, or use mean_group=False."
            )
        cov, tests, remarks = None, {}, []
        if model.has_second_step and isinstance(stage, PooledStage):
            stage = replace(stage, weighting=efficient_weighting(products))
        solution = stage.solve(totals.features)
        if model.has_second_step and isinstance(stage, PooledStage):
            moments = totals.features.reshape(len(products), -1)
            cov = scaled_inverse(moments[:, 1:].T @ stage.weighting @ moments[:, 1:])
            left = moments @ residual_weights(solution.params - stage.first)
            if Sampling.of(source.panel).clusters:
                remarks.append("The J test takes the units as independent, so it is left out.")
            elif df := len(left) - len(cov):
                statistic = float(left @ stage.weighting @ left)
                pvalue, null = float(chdtrc(df, statistic)), "the instruments are valid"
                tests["J"] = TestResult("J test", null, statistic, pvalue, df)
        found = replace(self._findings(source, n_units, solution), tests=tests, remarks=remarks)
        reader = self.setting.reader
        return Estimate(
            solution,
            found,
            Refit(Statistic(stage.features), stage.solve),
            Refit(Statistic(reader.stacked, reader.side), partial(self.setting.draw, stage)),
            cov,
            centres_on_mean=model.mean_group,
            curvature=stage.curvature(totals.features),
        )

    def _findings(self, source: Source, n_units: int, solution: Solution) -> Findings:
        model, stage, counts, panel = self.setting.model, self.stage, self.counts, source.panel
        roles, rows = stage.reader.roles, stage.reader.rows
        labels = [roles.terms[place].label for place in roles.instruments[0]]
        n_instruments = (
            stage.kept.sum() if isinstance(stage, PooledStage) else roles.instruments.size
        )
        lags = f", with {counted(model.instrument_lags, 'lag')}" * bool(model.instrument_lags)
        lengths = n_units * (np.arange(counts.n_periods + 1) == counts.n_periods)
        details = counts.details(panel, rows, lengths) | {
            "Effects": EFFECTS_IN_WORDS[model.effects],
            "Instruments": f"{n_instruments}: {listed(labels)}{lags}",
        }
        statistics = {"n_instruments": int(n_instruments)}
        warnings = [*counts.absent_units(panel), *counts.regular_gap(panel, rows)]
        chosen = [("Factors in the instruments", self.setting.of_proxies, stage.factors)]
        if model.has_second_step:
            chosen.append(("Factors in the residuals", self.setting.of_residuals, stage.removed))
        for title, choice, factors in chosen:
            count = statistics[choice.option] = factors.shape[-1]
            how = f", chosen by the eigenvalue ratio from 1 to {choice.most}"
            details[title] = f"{count}{how * (choice.given is None)}"
            if choice.given is None and count == choice.most > 1:
                warnings.append(
                    f"The eigenvalue ratio chose {choice.option}={count}, the most that it was "
                    "allowed, so the choice is not reliable. Raise max_factors, or set the number."
                )
        has_factors = any(factors.size for _, _, factors in chosen)
        steps = "mean group" if model.mean_group else ("one step", "two steps")[model.steps - 1]
        return Findings(
            method=NAME,
            title=f"Defactored IV, {steps}",
            formula=model.formula,
            nobs=n_units * counts.n_periods,
            n_units=n_units,
            details=details,
            errors="nonparametric (Pesaran 2006)" if model.mean_group else "clustered by unit",
            warnings=[*warnings, *self._doubts(n_units, has_factors)],
            statistics=statistics,
            unit_outputs=unit_outputs(source, stage, solution.params, model.formula.labels),
            least_variances=least_variances(self.squares),
            has_common_effects=bool(stage.removed.size) or model.effects == "twoway",
        )

    def _doubts(self, n_units: int, has_factors: bool) -> list[str]:
        model, roles, doubts = self.setting.model, self.stage.reader.roles, []
        if singular := self.counts.n_units - n_units:
            doubts.append(
                f"Of the {self.counts.n_units:,} units, {singular:,} are left out: their "
                "instruments do not identify slopes of their own."
            )
        exogenous = [roles.terms[place] for place in roles.instruments[0]]
        doubts += endogenous_instruments(model.endogenous, exogenous)
        is_instrumented = not set(range(1, 1 + roles.n_regressors)) <= set(roles.instruments[0])
        if model.mean_group and is_instrumented and roles.instruments.size < roles.n_regressors + 2:
            doubts.append(
                "With fewer than two instruments to spare a unit's slopes have no variance, so "
                "their mean is not reliable. Add instruments, or use mean_group=False."
            )
        # The second step removes the bias of order 1 / T.
        n_periods = self.counts.n_periods
        most = n_periods * (n_periods if model.has_second_step else _UNITS_PER_PERIOD)
        if (has_factors or model.mean_group) and n_units > most:
            doubts.append(
                f"With {n_units:,} units and only {n_periods} periods, the bias of "
                f"{NAME} can dwarf its errors. factor_gmm is consistent for a fixed T."
            )
        return doubts
