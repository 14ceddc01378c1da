"""The likelihood of a shared long run, with all that is a unit's own maximised out."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.tile import Tile
from xpanel.engine.resample import Statistic
from xpanel.errors import ModelError
from xpanel.fitting.estimator import Derived, Refit, Solution
from xpanel.fitting.linear.design import Pieces, Projection
from xpanel.fitting.linear.mean_group import MeanGroup, mean_of
from xpanel.fitting.linear.regression import Counts, Term, per_projection
from xpanel.kernels.moments import COLLINEAR, pair_index, scaled_inverse
from xpanel.kernels.sweep import swept
from xpanel.model.formula import Formula
from xpanel.results.long_run import SHORT_RUN, UNSTABLE, adjustment_label

MAX_STEPS = 60
_CLOSE = 1e-7  # twice what a step would gain, per unit; Newton's method then squares it
_ROUNDING = 1e-9  # of the likelihood, per unit


class Places(NamedTuple):
    """Among the series, of which the change in the outcome is the first."""

    levels: list[int]  # the outcome's lag, and then the terms that share the long run
    short_run: list[int]


class Local(NamedTuple):
    """The likelihood around one long run. The features start with these."""

    weight: float  # of the units
    height: float
    score: Floats
    curvature: Floats
    information: Floats

    @classmethod
    def of(cls, total: Floats, size: int) -> "Local":
        curvature, information = total[2 + size :][: 2 * size**2].reshape(2, size, size)
        return cls(total[0], total[1], total[2 : 2 + size], curvature, information)

    @property
    def is_concave(self) -> bool:
        scale = np.abs(self.information.diagonal()) ** -0.5
        scaled = self.curvature * np.outer(scale, scale)
        return bool(np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > 0)

    @property
    def bread(self) -> Floats:
        return scaled_inverse(self.curvature if self.is_concave else self.information)


class Climb(NamedTuple):
    """A search from one start. A step that lowers the likelihood is halved."""

    point: Floats  # to evaluate next
    best: Floats
    height: float = -np.inf
    is_done: bool = False
    n_steps: int = 0

    def onward(self, here: Local) -> "Climb":
        if not here.height >= self.height - _ROUNDING * here.weight:
            return self._replace(point=(self.point + self.best) / 2, n_steps=self.n_steps + 1)
        step = here.bread @ here.score
        is_done = here.is_concave and float(step @ here.score) < _CLOSE * float(here.weight)
        return Climb(self.point + step, self.point, here.height, is_done, self.n_steps + 1)


@dataclass(frozen=True)
class PooledMeanGroup(MeanGroup):
    """Features at `long_run`: a `Local`; a one; the unit's adjustment and short-run slopes; and
    how those move with the long run. Solving takes one more step, unless the search has failed.
    """

    places: Places = field(kw_only=True)
    long_run: Floats = field(kw_only=True)
    has_rival: bool = False  # the search has found a second maximum

    @property
    def formula(self) -> Formula:
        formula = self.design.formula
        return replace(formula, regressors=tuple(formula.terms[k] for k in self.places.levels[1:]))

    @property
    def short_labels(self) -> list[str]:
        formula = self.design.formula
        own = [formula.terms[place].label for place in self.places.short_run]
        return [adjustment_label(formula.labels), *own]

    @property
    def unit_terms(self) -> list[str]:
        return [*self.formula.labels, *self.short_labels]

    @property
    def width(self) -> int:
        return 3 * super().width

    @property
    def centres_on_mean(self) -> bool:
        return False

    @per_projection
    def _swept(self, projection: Projection) -> Floats:
        products = projection.products[pair_index(self.n_regressors + 1)]
        return swept(products, projection.noise, self.places.short_run)[0]

    @per_projection
    def _redundant(self, projection: Projection) -> Mask:
        slopes, redundant = projection.own_fit
        products = projection.products[: self.n_regressors + 1]
        left = products[0] - np.einsum("kn,kn->n", slopes, products[1:])
        # A unit that can be fitted perfectly would make the likelihood unbounded.
        is_perfect = (left <= projection.noise[0] + COLLINEAR * products[0]) & ~redundant.any(0)
        return redundant | np.outer(np.arange(len(slopes)) == self.places.levels[0] - 1, is_perfect)

    def redundant(self, projection: Projection) -> Mask:
        return self._redundant(projection)

    def _local(self, projection: Projection, used: Mask) -> Floats:
        levels, matrix = self.places.levels, self._swept(projection).compress(used, axis=-1)
        gap, lengths = np.append(1.0, -self.long_run), projection.n_periods[used]
        gram, with_change, change = matrix[np.ix_(levels, levels)], matrix[levels, 0], matrix[0, 0]
        left = gram - _outer(with_change) / change
        (a, p, net_left), (b, q, net_gram) = _along(left, gap), _along(gram, gap)
        speed, variance = gap @ with_change / b, change * a / (b * lengths)
        rows = [
            np.ones(len(lengths)),
            -lengths / 2 * (np.log(2 * np.pi * variance) + 1),
            lengths * (p - q),
            *(lengths * (net_left - _outer(p) - net_gram + _outer(q))),
            *(speed**2 * b / variance * net_gram),
        ]
        features = np.zeros((2 + len(p) * (1 + 2 * len(p)), len(used)))
        features[:, used] = np.vstack(rows)
        return features

    def _short_run(self, projection: Projection, long_run: Floats) -> tuple[Floats, Floats]:
        """Each unit's adjustment and short-run slopes, and their derivatives in the long run."""
        levels, matrix, gap = self.places.levels, self._swept(projection), np.append(1.0, -long_run)
        with_gap, own = gap @ matrix[:, levels], self.places.short_run
        square = gap @ with_gap[levels]
        square = np.where(square > 0, square, np.inf)
        speed = with_gap[0] / square
        moves = (2 * speed * with_gap[levels[1:]] - matrix[levels[1:], 0]) / square
        others = speed * matrix[np.ix_(own, levels[1:])] - with_gap[own][:, np.newaxis] * moves
        slopes = np.vstack([speed, matrix[own, 0] - speed * with_gap[own]])
        return slopes, np.concatenate([moves[np.newaxis], others])

    def own_features(self, projections: list[Projection]) -> Floats:
        used = self.used(projections)
        slopes, moves = self._short_run(projections[0], self.long_run)
        rest = np.where(used, np.vstack([used, slopes, *moves]), 0)
        return np.vstack([self._local(projections[0], used), rest])

    def locals_at(self, points: list[Floats], tile: Tile) -> list[Floats]:
        """The sums of each point's `Local`, from one projection."""
        pieces = self.design.pieces(tile)
        (projection,) = self.design.projections(pieces.sample, pieces.columns)
        used, each = self.used([projection]), (replace(self, long_run=point) for point in points)
        return [pieces.weighted(own._local(projection, used)).sum(axis=1) for own in each]

    def own_counts(self, projections: list[Projection], pieces: Pieces, used: Mask) -> Counts:
        speed = self._short_run(projections[0], self.long_run)[0][0]
        return {UNSTABLE: int(np.count_nonzero(pieces.by_unit(used & (speed >= 0))))}

    def unit_params(self, projections: list[Projection], params: Floats) -> Floats:
        slopes = self._short_run(projections[0], params)[0]
        return np.vstack([np.outer(params, np.ones(slopes.shape[1])), slopes])

    def coefficients(self, projections: list[Projection], params: Floats | None = None) -> Floats:
        assert params is not None
        slopes = self._short_run(projections[0], params)[0]
        values = np.vstack([np.outer(np.append(1.0, -params), slopes[0]), slopes[1:]])
        return values[np.argsort([*self.places.levels, *self.places.short_run])]

    def own_solution(self, total: Floats) -> Solution:
        size = len(self.long_run)
        here, influence = Local.of(total, size), np.zeros((size, len(total)))
        influence[:, 2 : 2 + size] = here.bread
        return Solution(self.long_run + self.converged * influence @ total, influence=influence)

    def derived(self, total: Floats) -> Derived:
        n_rows, size = len(self.short_labels), len(self.long_run)
        mean = mean_of(total, len(total) - n_rows * (1 + size) - 1, n_rows)
        moves = total[-n_rows * size :].reshape(n_rows, size) / total[0]
        params = mean.params + moves @ (self.own_solution(total).params - self.long_run)
        return Derived(SHORT_RUN, self.short_labels, mean._replace(params=params))

    def equations(self, total: Floats) -> list[Callable[[Projection], list[Term]]]:
        raise ModelError("pmg cannot add the sampling error of the averages. Use the bootstrap.")

    def refit(self, noise: list[Floats]) -> Refit:
        """A draw climbs from the sample's estimate."""
        return self._step(noise, Climb(self.long_run, self.long_run))

    def _step(self, noise: list[Floats], climb: Climb) -> Refit:
        own = replace(self, long_run=climb.point, converged=True)
        return Refit(Statistic(own.features), partial(own._after_step, noise, climb))

    def _after_step(self, noise: list[Floats], climb: Climb, total: Floats) -> Solution | Refit:
        if not self.is_identified(total, noise):
            raise ModelError("This draw does not identify the model.")
        climb = climb.onward(Local.of(total, len(self.long_run)))
        if climb.is_done or climb.n_steps >= MAX_STEPS:
            return replace(self, converged=climb.is_done).estimate(total)
        return self._step(noise, climb)


def _outer(values: Floats) -> Floats:
    return values[:, np.newaxis] * values


def _along(gram: Floats, gap: Floats) -> tuple[Floats, Floats, Floats]:
    """The square of the gap from the long run; and over that square, the terms' products with the
    gap and the products that it leaves of them.
    """
    with_gap = gap @ gram
    square = gap @ with_gap
    ratios = with_gap[1:] / square
    return square, ratios, gram[1:, 1:] / square - _outer(ratios)
