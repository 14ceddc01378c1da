"""Counting which units the second pass used, and refusing a model that they do not identify."""

from typing import Any, NamedTuple

import numpy as np

from xpanel.arrays import Floats, Ints
from xpanel.errors import ModelError, counted, listed
from xpanel.fitting.linear.design import Design, Projection, Wording
from xpanel.fitting.row_counts import MIN_UNITS
from xpanel.kernels.moments import least_squares, pair_index


class Variation(NamedTuple):
    """Sums over the units that are long enough, on one projection."""

    products: Floats
    noise: Floats
    around_unit_means: Floats

    @classmethod
    def of(cls, projection: Projection, weights: Floats) -> "Variation":
        by_unit = (projection.products, projection.noise, projection.variation)
        return cls(*(values @ weights for values in by_unit))


class Unidentified(ModelError):
    """The projection leaves too little of some term. The driver may drop it, if it is generated."""

    variation: Variation


class UnitCounts(NamedTuple):
    lengths: Ints  # the number of used units with each number of rows
    n_long_enough: int
    singular: Ints  # per regressor, the left-out units within which it is redundant
    n_own_fits: Ints  # per projection, the units with slopes of their own, if errors need those
    variation: list[Variation]
    own: Any = None  # the design's `checks`
    of_regression: Any = None  # its `own_counts`

    @property
    def n_units(self) -> int:
        return int(self.lengths.sum())

    @property
    def nobs(self) -> int:
        return int(self.lengths @ np.arange(len(self.lengths)))


def check_identified(design: Design, spare_periods: int, counts: UnitCounts) -> None:
    if counts.n_long_enough < MIN_UNITS:
        raise ModelError(_too_short(design, spare_periods, counts))
    places = ("", " in the jackknife's first half", " in the jackknife's second half")
    labels = [term.label for term in design.formula.terms]
    for variation, place in zip(counts.variation, places, strict=False):
        check_variation(labels, variation, design.wording, place)
    if counts.n_units < MIN_UNITS:
        advice = f"Drop such regressors, fit groups apart with by=, or use {design.wording.pooled}."
        raise ModelError(
            f"Too few units have coefficients of their own: {_singular_terms(design, counts)}."
            f" {_for_dummies(design) or advice}"
        )
    if (counts.n_own_fits < 2).any():
        raise ModelError(
            "Nonparametric errors need the units' own coefficients, and these units are too short "
            "or singular on their own. Use vcov='cluster'."
        )


def units_left_out(design: Design, counts: UnitCounts, n_units: int) -> str:
    reasons = []
    if unserved := getattr(counts.own, "n_unserved", 0):
        reasons.append(f"{unserved:,} with no averages that go through all their periods")
    if short := n_units - counts.n_long_enough - unserved:
        reasons.append(f"{short:,} with too few periods")
    if singular := counts.n_long_enough - counts.n_units:
        reasons.append(f"{singular:,} singular on their own ({_singular_terms(design, counts)})")
    return "; ".join(reasons)


def left_out_warnings(design: Design, counts: UnitCounts, n_units: int) -> list[str]:
    left_out = units_left_out(design, counts, n_units)
    advice = _for_dummies(design) if counts.singular.any() else ""
    warning = f"Of the {n_units:,} units, these are left out: {left_out}. {advice}".strip()
    return [warning] if left_out else []


def _for_dummies(design: Design) -> str:
    if not design.formula.has_categories:
        return ""
    return (
        "A mean group needs every level in every unit. Fit the levels apart with by=, or use "
        f"{design.wording.pooled}."
    )


def _singular_terms(design: Design, counts: UnitCounts) -> str:
    causes = zip(design.formula.labels, counts.singular, strict=True)
    where = listed(f"{label!r} in {counted(count, 'unit')}" for label, count in causes if count)
    return f"constant or collinear are {where}"


def _too_short(design: Design, spare_periods: int, counts: UnitCounts) -> str:
    needed, reason = design.n_columns + spare_periods, ""
    if design.correction == "jackknife":
        needed, reason = 2 * needed, " in each half of the jackknife"
    lost = design.rows.start
    with_lags = f" (T = {needed + lost} with the {lost} that lags take)" if lost else ""
    return (
        f"The panel is too short. With {counted(design.n_columns, 'column')} to project "
        f"out{reason}, the model needs T = {needed} usable periods per unit{with_lags}; the sample "
        f"has {design.active.sum()}, and {counted(counts.n_long_enough, 'unit')} with enough. Use "
        f"{design.wording.if_short}. {_for_dummies(design) if spare_periods > 1 else ''}"
    ).strip()


def check_variation(
    labels: list[str], variation: Variation, wording: Wording, place: str = ""
) -> None:
    """Refuse a term that the projection removes. `labels` starts with the dependent variable."""
    if fault := _fault(labels, variation, wording, place):
        if place:  # the whole sample identifies the term, so it must not be dropped
            raise ModelError(fault)
        error = Unidentified(fault)
        error.variation = variation
        raise error


def _fault(labels: list[str], variation: Variation, wording: Wording, place: str) -> str | None:
    products = variation.products[pair_index(len(labels))]
    for index in (*range(1, len(labels)), 0):
        if variation.around_unit_means[index] <= variation.noise[index]:
            return (
                f"{labels[index]!r} is constant over time within every unit{place}, so the unit "
                "intercepts absorb it. Take it out of the formula."
            )
        if products[index, index] <= variation.noise[index]:
            return (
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
        return (
            f"{labels[index]!r} is collinear with {listed(partners)}{place}, once the "
            f"{wording.removed} are projected out. Drop one of them."
        )
    return None
