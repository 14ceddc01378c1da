"""The last pass over the units, the standard errors, and the record of the fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.engine.resample import Statistic
from xpanel.engine.source import Source
from xpanel.errors import ModelError, require_choice, warn
from xpanel.estimators.bootstrap.options import Vcov, read_vcov
from xpanel.estimators.bootstrap.refit import Estimate, Refit
from xpanel.estimators.bootstrap.resampling import Resampling
from xpanel.estimators.cce import report
from xpanel.estimators.cce.design import Design, Projection
from xpanel.estimators.cce.mean_group import MeanGroup
from xpanel.estimators.cce.method import Method
from xpanel.estimators.cce.pooled import Pooled
from xpanel.estimators.cce.tally import Tally, check_identified, tally_tile
from xpanel.estimators.sandwich import Solution, feature_gram, sandwich
from xpanel.estimators.within.census import Census
from xpanel.kernels.moments import pair_index, residual_products, scaled_inverse
from xpanel.results.draws import Draws
from xpanel.results.record import Record

_NO_VARIANCE = 1e-22  # of a slope, were every variable scaled to length one

# The projection to regress on, and (regressor, unit): each unit's part in a bias correction.
Adjustment: TypeAlias = Callable[[Projection], tuple[Projection, Floats]]


class Inference(NamedTuple):
    """Pooled or mean group, and the kind of standard error."""

    kind: type[Method]
    vcov: str
    resampling: Resampling | None = None

    @classmethod
    def read(cls, mean_group: bool, vcov: Vcov | None, source: Source, model: str) -> "Inference":
        """Call it after every other check of the options: a checkpoint makes it read the data."""
        require_choice("mean_group", mean_group, (False, True))
        kind: type[Method] = MeanGroup if mean_group else Pooled
        name, bootstrap = read_vcov(kind.vcovs[0] if vcov is None else vcov, kind.vcovs)
        resampling = Resampling(bootstrap, source, f"{kind.name} {model}") if bootstrap else None
        return cls(kind, name, resampling)

    def method(self, design: Design) -> Method:
        return self.kind(design, self.vcov, is_balanced=False)  # only `ccepbc` looks at that


@dataclass(frozen=True)
class Estimator:
    """A method whose features end with each unit's part in the bias correction, if it has one."""

    method: Method
    adjustment: Adjustment | None = None
    converged: bool = True  # whatever led up to the design

    def unit_terms(self, tile: Tile) -> tuple[list[Projection], Floats]:
        design = self.method.design
        projection = design.project(design.sample(tile))
        correction = np.zeros((self.method.n_regressors, tile.n_units))
        if self.adjustment:
            projection, correction = self.adjustment(projection)
        return [projection], np.vstack([self.method.features([projection]), correction])

    def features(self, tile: Tile) -> Floats:
        return self.unit_terms(tile)[1]

    def solve(self, total: Floats) -> Solution:
        own, correction = np.split(total, [-self.method.n_regressors])
        uncorrected = self.method.solve(own)
        params, influence = uncorrected.params + correction, uncorrected.influence
        if self.method.vcov == "cluster":  # the scores are taken at the corrected estimate
            regressors = own[pair_index(len(params) + 1)][1:, 1:]
            influence = scaled_inverse(regressors) @ residual_products(params)[1:]
        return Solution(params, np.pad(influence, [(0, 0), (0, len(params))]), self.converged)

    def refit(self, noise: Floats) -> Refit:
        """A bootstrap draw on this design. `noise` is the full sample's, by regressor."""
        return Refit(Statistic(self.features), partial(self._estimate, noise))

    def _estimate(self, noise: Floats, total: Floats) -> Estimate:
        if not self.method.is_identified(total, [noise]):
            raise ModelError("This draw does not identify the model.")
        return Estimate(self.solve(total).params, self.converged)


class Redesign(NamedTuple):
    """How a bootstrap draw gets a design of its own, from a first statistic."""

    subject: str  # what it estimates anew
    statistic: Statistic | None  # None where that would be too large
    estimator: Callable[[Floats], Estimator]


class Estimates(NamedTuple):
    method: Method
    solution: Solution
    tally: Tally
    cov: Floats
    errors_in_words: str
    draws: Draws | None

    def record(
        self,
        source: Source,
        census: Census,
        details: dict[str, str],
        warnings: list[str],
        remarks: list[str],
        **fields: Any,
    ) -> Record:
        """Also issues the warnings, which are notes in the summary as the `remarks` are."""
        method, tally, panel = self.method, self.tally, source.panel
        warnings = report.warnings(method, tally, panel.n_units, converged=True) + warnings
        warnings += self.draws.warnings() if self.draws else []
        squares = tally.variation[0].products[pair_index(method.n_regressors + 1).diagonal()]
        if (self.cov.diagonal() * squares[1:] < _NO_VARIANCE * squares[0]).any():
            warnings.append(
                "A standard error is zero but for rounding. The fit is perfect, or too few units "
                "inform it: check for a regressor made from the outcome, or for very small groups."
            )
        for warning in warnings:
            warn(warning)
        sample = census.details(panel, method.design.rows, tally.lengths)
        return Record(
            formula=method.design.model.formula.text,
            terms=method.design.model.formula.labels,
            params=self.solution.params,
            cov=self.cov,
            nobs=tally.nobs,
            n_units=tally.n_units,
            converged=self.solution.converged,
            vcov=method.vcov,
            details=sample | details | {"Standard errors": self.errors_in_words},
            notes=warnings + remarks,
            draws=self.draws,
            **fields,
        )


def estimate(
    source: Source, estimator: Estimator, resampling: Resampling | None, redesign: Redesign | None
) -> Estimates:
    method = estimator.method
    function = partial(_unit_sums, estimator, resampling is None)
    total, gram, tally = source.reduce(function, "Projecting the units", method.width)
    check_identified(method, tally)
    solution = estimator.solve(total)
    if resampling is None:
        cov = sandwich(solution.influence, gram, source, estimator.features)
        return Estimates(method, solution, tally, cov, method.describe_vcov(total), None)
    draws, words = _bootstrap(estimator, tally.variation[0].noise[1:], resampling, redesign)
    return Estimates(method, solution, tally, draws.cov, words, draws)


def _unit_sums(
    estimator: Estimator, with_gram: bool, tile: Tile
) -> tuple[Floats, Floats | None, Tally]:
    projections, features = estimator.unit_terms(tile)
    gram = feature_gram(features) if with_gram else None
    return features.sum(axis=1), gram, tally_tile(estimator.method, projections)


def _bootstrap(
    estimator: Estimator, noise: Floats, resampling: Resampling, redesign: Redesign | None
) -> tuple[Draws, str]:
    groups = resampling.groups(costly=bool(redesign and redesign.statistic))
    if redesign and redesign.statistic and not groups:
        draws = resampling.exact(Refit(redesign.statistic, partial(_anew, redesign, noise)))
        return draws, f"{draws}; {redesign.subject} estimated again in each draw"
    refit = estimator.refit(noise)
    draws = resampling.grouped(refit, groups) if groups else resampling.exact(refit)
    return draws, f"{draws}; {redesign.subject} held fixed" if redesign else str(draws)


def _anew(redesign: Redesign, noise: Floats, sums: Floats) -> Refit:
    return redesign.estimator(sums).refit(noise)
