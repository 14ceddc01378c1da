"""Counting which units the second pass used, and refusing a model that they do not identify."""

from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Ints
from xpanel.errors import ModelError, counted, listed
from xpanel.estimators.cce.averages import MIN_UNITS
from xpanel.estimators.cce.design import Projection, Wording
from xpanel.estimators.cce.method import Method
from xpanel.kernels.moments import least_squares, pair_index


class Variation(NamedTuple):
    """Sums over the units that are long enough, on one projection."""

    products: Floats
    noise: Floats
    around_unit_means: Floats


class Tally(NamedTuple):
    lengths: Ints  # the number of used units with each number of rows
    n_long_enough: int
    singular: Ints  # per regressor, the left-out units within which it is redundant
    variation: list[Variation]

    @property
    def n_units(self) -> int:
        return int(self.lengths.sum())

    @property
    def nobs(self) -> int:
        return int(self.lengths @ np.arange(len(self.lengths)))


def tally_tile(method: Method, projections: list[Projection]) -> Tally:
    long_enough, used = method.long_enough(projections), method.used(projections)
    singular = np.zeros(method.n_regressors, dtype=np.int64)
    if (left_out := long_enough & ~used).any():
        singular = np.any([p.own_fit[1] for p in projections], axis=0)[:, left_out].sum(axis=1)
    lengths = projections[0].n_periods[used].astype(np.int64)
    weights = long_enough.astype(np.float64)
    return Tally(
        np.bincount(lengths, minlength=len(method.design.active) + 1),
        int(np.count_nonzero(long_enough)),
        singular,
        [
            Variation(p.products @ weights, p.noise @ weights, p.variation @ weights)
            for p in projections
        ],
    )


def check_identified(method: Method, tally: Tally) -> None:
    if tally.n_long_enough < MIN_UNITS:
        raise ModelError(_too_short(method, tally))
    places = ("", " in the jackknife's first half", " in the jackknife's second half")
    design = method.design
    labels = [term.label for term in design.model.formula.terms]
    for variation, place in zip(tally.variation, places, strict=False):
        check_variation(labels, variation, design.wording, place)
    if tally.n_units < MIN_UNITS:
        raise ModelError(
            f"Too few units have coefficients of their own: {singular_terms(method, tally)}."
            f" Drop such regressors, or use {design.wording.pooled}."
        )


def singular_terms(method: Method, tally: Tally) -> str:
    causes = zip(method.design.model.formula.labels, tally.singular, strict=True)
    where = listed(f"{label!r} in {counted(count, 'unit')}" for label, count in causes if count)
    return f"constant or collinear are {where}"


def _too_short(method: Method, tally: Tally) -> str:
    design = method.design
    n_periods, n_columns = int(design.active.sum()), len(design.basis)
    if n_columns == n_periods:  # the rank is capped by T, so no column is known to be redundant
        n_columns += len(design.labels.redundant)
    needed, reason = n_columns + method.spare_periods, ""
    if design.model.correction == "jackknife":
        needed, reason = 2 * needed, " in each half of the jackknife"
    lost = design.rows.start
    with_lags = f" (T = {needed + lost} with the {lost} that lags take)" if lost else ""
    return (
        f"The panel is too short. With {counted(n_columns, 'column')} to project out{reason}, "
        f"the model needs T = {needed} usable periods per unit{with_lags}; the sample has "
        f"{n_periods}, and {counted(tally.n_long_enough, 'unit')} with enough. Use "
        f"{design.wording.if_short}."
    )


def check_variation(
    labels: list[str], variation: Variation, wording: Wording, place: str = ""
) -> None:
    """Refuse a term that the projection removes. `labels` starts with the dependent variable."""
    products = variation.products[pair_index(len(labels))]
    for index in (*range(1, len(labels)), 0):
        if variation.around_unit_means[index] <= variation.noise[index]:
            raise ModelError(
                f"{labels[index]!r} is constant over time within every unit{place}, so the unit "
                "intercepts absorb it. Take it out of the formula."
            )
        if products[index, index] <= variation.noise[index]:
            raise ModelError(
                f"{labels[index]!r} is common to all units{place}, or a multiple of a common "
                "series in each, so the projection leaves nothing of it. Take it out of the "
                f"formula; {wording.if_common}."
            )
    _, redundant = least_squares(variation.products[:, None], variation.noise[1:, None])
    if redundant.any():
        index = int(redundant.argmax()) + 1
        scale = np.sqrt(products.diagonal()[1 : index + 1])
        correlation = products[1 : index + 1, 1 : index + 1] / np.outer(scale, scale)
        weights = np.abs(np.linalg.solve(correlation[:-1, :-1], correlation[:-1, -1]))
        partners = [repr(labels[1 + i]) for i in np.flatnonzero(weights > 1e-4 * weights.max())]
        raise ModelError(
            f"{labels[index]!r} is collinear with {listed(partners)}{place}, once the "
            f"{wording.removed} are projected out. Drop one of them."
        )
