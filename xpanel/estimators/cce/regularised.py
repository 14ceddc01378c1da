"""Regularised CCE (Juodis 2022): only the first principal components of the averages."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from xpanel.arrays import Floats, Ints
from xpanel.data.tile import Tile
from xpanel.engine.streams import Purpose, by_unit
from xpanel.errors import ModelError, counted, require_choice, require_count
from xpanel.estimators.cce.averaging import Averaging
from xpanel.estimators.cce.design import Blueprint, CceDesign
from xpanel.estimators.cce.first_pass import FirstPass
from xpanel.estimators.cce.report import units_by_period
from xpanel.estimators.cce.variant import dynamic_terms, with_more
from xpanel.fitting.estimator import Findings
from xpanel.fitting.linear.design import rounding_noise
from xpanel.fitting.sampling import unit_weights
from xpanel.kernels.moments import COLLINEAR
from xpanel.kernels.projection import demeaned
from xpanel.model.expressions import longest_lag
from xpanel.model.sample import Evaluator

_SURELY_A_FACTOR = 10.0  # a strength that noise does not reach


class Spread(NamedTuple):
    """Sums of the averaged series, less their unit means, as (series, period of the calendar)."""

    by_period: Ints
    n_units: int
    weights: Floats  # plain, and times random signs
    totals: Floats  # likewise
    products: Floats  # (series, series)
    levels: Floats  # the squares of the unit means, over all rows


@dataclass(frozen=True)
class Regularisation:
    n_factors: int | Literal["auto"]
    seed: int

    @classmethod
    def specify(
        cls, averaging: Averaging, n_factors: int | Literal["auto"] | None, seed: int
    ) -> "Regularisation | None":
        if isinstance(n_factors, str):
            require_choice("n_factors", n_factors, ("auto",))
        elif seed != 0:
            raise ModelError(
                "seed is for n_factors='auto'. The bootstrap has its own: "
                "vcov=Bootstrap(seed=...), or --vcov bootstrap with --seed."
            )
        if n_factors is None:
            return None
        if not averaging.averages:
            raise ModelError("With averages=[] there are no factors to keep. Leave n_factors out.")
        if dynamic := dynamic_terms(averaging.formula):
            raise ModelError(
                f"n_factors is for static models, and this one has {dynamic[0].label!r}, which "
                "brings in every lag of the factors. Leave n_factors out."
            )
        if averaging.groups or averaging.average_units in ("spanning", "chained"):
            raise ModelError(
                "n_factors reduces one set of averages that all units of a balanced panel share. "
                "Leave out averages_by and average_units, or fit groups apart with by=."
            )
        count = n_factors if n_factors == "auto" else require_count("n_factors", n_factors, 1)
        return cls(count, require_count("seed", seed))

    @property
    def refusals(self) -> Mapping[str, str]:
        return {
            "generated": "With n_factors there is no formula for the sampling error of the "
            "averages. Use vcov='bootstrap', which includes it.",
            "rank_test": "rank_test is for plain averages. Run it on a fit without n_factors.",
        }

    def spread(self, averaging: Averaging, tile: Tile) -> Spread:
        """Part of the first pass."""
        averaged = [column.expression for column in averaging.columns]
        needed = list(dict.fromkeys([*averaged, *averaging.in_sample]))
        start = min(longest_lag(*needed), tile.n_periods - 1)
        evaluator, rows = Evaluator(averaging.with_weights(tile)), slice(start, None)
        sample = evaluator.sample(needed, rows)
        if averaging.condition:
            sample = sample.where(evaluator.holds(averaging.condition.expression)[rows])
        values, means = demeaned(sample.series[: len(averaged)], sample.observed)
        lengths = sample.observed.sum(axis=0)
        weights = (lengths > 0).astype(np.float64)
        if tile.weights is not None:
            weights *= unit_weights(tile.weights, rows, sample.observed)[0]
        stop = tile.start + tile.n_units
        signed = weights * (2 * by_unit(self.seed, Purpose.RANDOM_SIGNS, tile.start, stop, 2) - 1)
        return Spread(
            np.pad(sample.observed.sum(axis=1), (start, 0)),
            int(np.count_nonzero(lengths)),
            np.array([weights.sum(), signed.sum()]),
            np.pad([values @ weights, values @ signed], [(0, 0), (0, 0), (start, 0)]),
            np.tensordot(values * weights, values, ((1, 2), (1, 2))),
            means**2 @ (lengths * weights),
        )

    def applied(self, blueprint: Blueprint, found: FirstPass) -> Blueprint:
        """The blueprint that keeps so many components, in the sample and in every draw."""
        spread, design = found.further, blueprint.build(found.sums(blueprint.scheme))[0]
        is_balanced = (units_by_period(design, found) == found.counts.n_units).all()
        is_full = spread.by_period == spread.n_units
        if not (is_balanced and is_full[design.rows][design.active].all()) or found.n_varying:
            raise ModelError(
                "n_factors needs a balanced panel in all that is averaged, with one weight for "
                "each unit. See ds.panel.balance(), or leave n_factors out."
            )
        root = _root(spread, design.averaging)
        known = design.basis[: 1 + len(design.labels.common)]
        n_free, most = design.active.sum() - len(known), len(design.labels.averages)
        if self.n_factors != "auto" and self.n_factors <= most:
            return blueprint._replace(reduced=partial(_components, root, self.n_factors))
        if self.n_factors != "auto" or min(most, n_free - 1) < 1:
            raise ModelError(
                f"Over these periods the averages have {counted(most, 'direction')}, too few for "
                f"n_factors={self.n_factors!r}. Take fewer factors, or add extra_averages."
            )
        plain, signed = spread.totals[..., design.rows] / spread.weights[0]
        noise = root.T @ (signed - plain * spread.weights[1] / spread.weights[0])
        columns = np.vstack([root.T @ plain, noise.mean(axis=0)]) * design.active
        values = np.linalg.svdvals(columns - columns @ known.T @ known)[: min(most + 1, n_free)]
        count = 1 + int(np.argmax(values[:-1] / np.maximum(values[1:], 1e-15 * values[0])))
        return blueprint._replace(reduced=partial(_components, root, count))

    def described(self, found: Findings, design: CceDesign, all_strengths: Floats) -> Findings:
        count = len(design.basis) - 1 - len(design.labels.common)
        rule = f", by the eigenvalue ratio with seed {self.seed}" * (self.n_factors == "auto")
        n_strong, warnings = int((all_strengths > _SURELY_A_FACTOR).sum()), []
        if n_strong > count:
            warnings.append(
                f"The averages have {n_strong} directions far above their noise, and only {count} "
                "of them are projected out. A factor that is left in biases the estimates, however "
                f"many units there are. Use n_factors={n_strong}, or leave it out."
            )
        return with_more(
            replace(found, title=f"{found.title}, regularised"),
            details={"Factors": f"{counted(count, 'component')} of the averages{rule}"},
            statistics={"n_factors": count},
            warnings=warnings,
            remarks=["Analytic errors take the components as given. Prefer vcov='bootstrap'."],
        )


def _root(spread: Spread, averaging: Averaging) -> Floats:
    """What makes the series' deviations from their averages uncorrelated, and equal in variance."""
    totals = spread.totals[0]
    cov = spread.products - totals @ totals.T / spread.weights[0]
    is_common = cov.diagonal() <= rounding_noise(spread.levels, spread.products.diagonal())
    if is_common.any():
        raise ModelError(
            f"{averaging.columns[is_common.argmax()].label!r} moves alike in all units, so "
            "n_factors cannot scale its average. Take it out; an observed factor goes in common=."
        )
    scale = cov.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(cov * np.outer(scale, scale))
    vectors, values = vectors[:, values > COLLINEAR], values[values > COLLINEAR]
    return scale[:, np.newaxis] * (vectors / np.sqrt(values)) @ vectors.T


def _components(
    root: Floats, count: int, design: CceDesign, combinations: Floats, averages: Floats
) -> tuple[CceDesign, Floats]:
    known, own = np.split(design.basis, [1 + len(design.labels.common)])
    rotation = np.linalg.svd(own @ np.where(design.active, averages, 0).T @ root)[0][:, :count].T
    return replace(design, basis=np.vstack([known, rotation @ own])), rotation @ combinations
