"""What the GMM estimators share: the two steps, and their variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Ints
from xpanel.engine.source import Source
from xpanel.errors import ModelError, counted, require_choice, require_count
from xpanel.estimators.gmm.conditions import Conditions
from xpanel.estimators.gmm.design import LEAST_WIDTH, Design
from xpanel.estimators.gmm.first_pass import FirstPass, check_first_pass, first_pass_sums
from xpanel.estimators.gmm.model import GmmModel
from xpanel.estimators.gmm.solve import Step, independent, root_of, windmeijer
from xpanel.estimators.gmm.spread import Spread
from xpanel.fitting.estimator import Totals

SINGULAR = 1e-12  # below the share that makes an instrument redundant, so that those go first
_ROUNDING = 1e-26


class Options(NamedTuple):
    steps: int
    windmeijer: bool
    identity_first: bool

    @classmethod
    def of(cls, steps: int, windmeijer: bool, first_step: str = "zz") -> "Options":
        require_choice("steps", require_count("steps", steps, 1), (1, 2))
        require_choice("windmeijer", windmeijer, (False, True))
        require_choice("first_step", first_step, ("zz", "identity"))
        return cls(int(steps), windmeijer, first_step == "identity")


@dataclass(frozen=True)
class Solved:
    """A model after both steps. `second` is the reason where there cannot be a second."""

    conditions: Conditions
    first_root: Floats
    first: Step
    covariance: Floats  # of the moments, at the first step
    second: Step | ModelError
    spread: Spread

    def step(self, steps: int) -> Step:
        if steps == 1:
            return self.first
        if isinstance(self.second, ModelError):
            raise self.second
        return self.second

    def cov(self, options: Options, rows: slice) -> Floats:
        step, one_step = self.step(options.steps), self.first.sandwich(self.covariance)
        if options.steps == 1:
            cov = one_step[rows, rows]
        elif options.windmeijer:
            cov = windmeijer(self.conditions, self.first, step, one_step, self.spread, rows)
        else:
            cov = step.efficient_cov[rows, rows]
        return (cov + cov.T) / 2


def read_first_pass(source: Source, model: GmmModel, mock_seed: int | None = None) -> FirstPass:
    first_pass = source.reduce(
        partial(first_pass_sums, model, mock_seed), "Finding the sample", LEAST_WIDTH
    )
    check_first_pass(model, first_pass, source.panel.calendar)
    return first_pass


@dataclass(frozen=True)
class Problem:
    """The sums of the second pass, from which any number of models are solved."""

    source: Source
    design: Design
    options: Options
    totals: Totals
    moments: Ints  # those that are neither empty nor redundant

    @classmethod
    def of(cls, source: Source, design: Design, options: Options, totals: Totals) -> "Problem":
        sums = totals.checks
        if not (np.isfinite(sums.squares).all() and np.isfinite(sums.instruments).all()):
            raise ModelError("Products of the variables overflow. Rescale the largest of them.")
        moments = np.flatnonzero(independent(sums.instruments, design.rounding))
        return cls(source, design, options, totals, moments)

    @property
    def spread(self) -> Spread:
        return Spread(self.source, self.design, self.totals.checks.squares, self.totals.gram)

    def solve(self, conditions: Conditions) -> Solved:
        (solved,) = self.solve_each([conditions])
        if isinstance(solved, ModelError):
            raise solved
        return solved

    def solve_each(self, models: Sequence[Conditions]) -> list[Solved | ModelError]:
        """Each model, or why it is not identified. They share any pass that the weights need."""
        outcomes: dict[int, Solved | ModelError] = {}
        started: dict[int, tuple[Floats, Step]] = {}
        for index, conditions in enumerate(models):
            root = self._first_root(conditions.moments)
            try:
                started[index] = root, Step.of(conditions, self.totals.features, root)
            except ModelError as error:
                outcomes[index] = error
        maps = [models[index].at(first.theta) for index, (_, first) in started.items()]
        covariances, spread = self.spread.covariances(maps) if maps else ([], self.spread)
        for index, to_moments, covariance in zip(started, maps, covariances, strict=True):
            floors = _ROUNDING * spread.magnitude(to_moments)
            second = self._second_step(models[index], covariance, floors)
            outcomes[index] = Solved(models[index], *started[index], covariance, second, spread)
        return [outcomes[index] for index in range(len(models))]

    def _first_root(self, moments: Ints) -> Floats:
        if self.options.identity_first:
            return np.eye(len(moments))
        return root_of(self.totals.checks.instruments[np.ix_(moments, moments)])

    def _second_step(
        self, conditions: Conditions, covariance: Floats, floors: Floats
    ) -> Step | ModelError:
        n_units, n_moments = self.design.first_pass.n_units, len(conditions.moments)
        if n_moments >= n_units:
            cause = f"there are {n_moments:,} moments for {counted(n_units, 'unit')}"
        elif not (varies := independent(covariance, floors, SINGULAR)).all():
            layout, place = self.design.model.layout, conditions.moments[varies.argmin()]
            count = self.design.units_per_moment[place]
            cause = (
                f"the moment of {layout.moments[place].name(self.source.panel.calendar)} "
                f"({counted(count, 'unit')}) is fitted exactly or varies only with others"
            )
        else:
            try:
                return Step.of(conditions, self.totals.features, root_of(covariance))
            except ModelError as error:
                return error
        return ModelError(
            f"The moments' covariance is singular, so there is no second step: {cause}. Use fewer "
            "instruments (max_lags), leave out periods with few units, or set steps=1."
        )
