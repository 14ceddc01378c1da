"""The number of factors: what a sample has room for, and the choice of a criterion."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from xpanel.arrays import Floats
from xpanel.errors import ModelError, counted, require_choice, require_count
from xpanel.estimators.pc.moments import ROUGH, Moments
from xpanel.kernels.components import NEGLIGIBLE, Components, criteria

NFactors: TypeAlias = int | Literal["auto"]
Criterion: TypeAlias = Literal["IC_p1", "AIC_1"] | None

USUAL_MOST = 8


class Count(NamedTuple):
    chosen: int
    most: int | None = None  # that the criterion could have chosen, if it made the choice
    criterion: str = "IC_p1"

    def __str__(self) -> str:
        how = "" if self.most is None else f", chosen by {self.criterion} from 0 to {self.most}"
        return f"{self.chosen}{how}"

    @property
    def warnings(self) -> list[str]:
        if self.chosen != self.most:
            return []
        return [
            f"{self.criterion} chose {counted(self.chosen, 'factor')}, the most that it was "
            "allowed, so the choice is not reliable. Set n_factors, after comparing fits with "
            "several or the criteria of ds.panel.n_factors()."
        ]


def read_count(n_factors: NFactors, n_units: int, n_periods: int) -> int | None:
    """The option as a number, or None for "auto". Refuses what the sample has no room for."""
    count = None
    if isinstance(n_factors, str):
        require_choice("n_factors", n_factors, ("auto",))
    else:
        count = require_count("n_factors", n_factors)
    require_room(1 if count is None else count, n_units, n_periods)
    return count


def read_criterion(criterion: Criterion, n_factors: NFactors) -> Criterion:
    require_choice("criterion", criterion, ("IC_p1", "AIC_1", None))
    if criterion and n_factors != "auto":
        raise ModelError("criterion chooses the number of factors. Leave out it or n_factors.")
    return criterion


def require_room(count: int, n_units: int, n_periods: int) -> None:
    """Beside the factors, one period and one unit may go to additive effects and one must stay."""
    for size, letter, fault in ((n_periods, "T", "too short"), (n_units, "N", "too small")):
        if size < count + 2:
            raise ModelError(
                f"The panel is {fault}. With {counted(count, 'factor')} the model needs {letter} = "
                f"{count + 2}, and the sample has {letter} = {size}. Take fewer factors."
            )


def usual_most(moments: Moments) -> int:
    """The criteria run to the limit as the factors use up the sample, so stay well short of it."""
    size = moments.n_units * moments.n_periods / (moments.n_units + moments.n_periods)
    return int(np.clip(round(size / 3), 1, USUAL_MOST))


def all_criteria(moments: Moments, weights: Floats, most: int) -> tuple[Floats, dict[str, Floats]]:
    """The eigenvalues as shares of their sum, and the criteria at 0 to `most` factors."""
    values = moments.components(weights, most + 1, ROUGH).values
    rounding = NEGLIGIBLE * np.vdot(np.abs(weights), np.abs(moments.blocks.totals))
    total = max(np.vdot(weights, moments.blocks.totals), rounding)
    values = np.where(values > rounding, values, 0)
    return values / total, criteria(values, float(total), moments.n_units, moments.n_periods)


def choose(moments: Moments, weights: Floats, criterion: Criterion = None) -> Count:
    most, name = usual_most(moments), criterion or "IC_p1"
    return Count(int(all_criteria(moments, weights, most)[1][name].argmin()), most, name)


def require_rank(components: Components, moments: Moments, weights: Floats, subject: str) -> None:
    rounding = NEGLIGIBLE * np.vdot(np.abs(weights), np.abs(moments.blocks.totals))
    require_strength(components.values, float(rounding), subject)


def require_strength(eigenvalues: Floats, rounding: float, subject: str) -> None:
    if (rank := int((eigenvalues > rounding).sum())) < len(eigenvalues):
        raise ModelError(
            f"{counted(rank, 'factor')} already explain {subject} exactly. Set n_factors={rank}, "
            "or check for a variable that is made from the others."
        )


def equal_weights(moments: Moments) -> Floats:
    """Weights that give each series the same variation, whatever it is measured in."""
    return np.diag(1 / moments.blocks.totals.diagonal())
