"""`sample_weights=` and `cluster=`: how the units came into the sample."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.errors import ModelError, counted
from xpanel.fitting.inference.clusters import Clusters
from xpanel.kernels.groups import at_first_row
from xpanel.model.expressions import variable_names
from xpanel.model.formula import Term, parse_terms
from xpanel.model.sample import Evaluator

_SAME_WEIGHT = 1e-9
_IF_NEGATIVE = "A weight is how many units one stands for: correct it, or set it to zero."
_VARYING = (
    "The weights of {} vary over time. A weight that depends on the current outcome, such as one "
    "from a size band, biases the slopes. Each unit's first weight is safer."
)


@dataclass(frozen=True)
class Sampling:
    """A view of the tiles: rows get their weights, and those without one or a cluster drop out."""

    weights: Term | None = None
    clusters: Clusters | None = None

    @classmethod
    def read(cls, panel: Panel, sample_weights: Any, cluster: Any) -> "Sampling | None":
        weights = None
        if sample_weights is not None:
            if not isinstance(sample_weights, str):
                raise ModelError(
                    f"sample_weights names a variable, and was given a "
                    f"{type(sample_weights).__name__}. To use an array, put it in the Dataset and "
                    "give its name."
                )
            weights, *others = parse_terms([sample_weights], panel)
            if others:
                raise ModelError("sample_weights is one variable. Write a sum as I(a + b).")
            for name in variable_names(weights.expression):
                panel.variable(name)
        clusters = Clusters.read(panel, cluster)
        return cls(weights, clusters) if weights or clusters else None

    @classmethod
    def of(cls, panel: Panel) -> "Sampling":
        return panel.view if isinstance(panel.view, Sampling) else cls()

    @property
    def names(self) -> list[str]:
        of_weights = variable_names(self.weights.expression) if self.weights else []
        return [*of_weights, *(self.clusters.names if self.clusters else ())]

    def __call__(self, tile: Tile) -> Tile:
        if self.clusters:
            tile = tile.keeping(self.clusters.has_labels(tile))
        return tile.weighted(np.fmax(self._values(tile), 0)) if self.weights else tile

    def unplaced(self, tile: Tile) -> dict[str, Mask]:
        """The rows of a tile, before the view, that it takes out, by reason."""
        reasons, rest = {}, np.ones((1, 1), bool)
        if self.clusters:
            rest = self.clusters.has_labels(tile)
            reasons["lack a cluster"] = ~rest
        if self.weights:
            values = self._values(tile.keeping(rest))
            reasons |= {"lack a weight": rest & np.isnan(values), ZERO_WEIGHT: rest & (values == 0)}
        return reasons

    def _values(self, tile: Tile) -> Floats:
        assert self.weights
        values = Evaluator(tile).values(self.weights.expression)
        if not values.strides[0]:  # stored once per unit
            values = values[:1]
        negative = values < 0 if tile.kept is None else (values < 0) & tile.kept
        subject = f"The weight {self.weights.label!r}"
        shown = np.broadcast_to(values, negative.shape)
        tile.refuse(negative, shown, subject, "is negative", _IF_NEGATIVE)
        return values


ZERO_WEIGHT = "have a weight of zero"


def unit_weights(weights: Floats, periods: slice, observed: Mask) -> tuple[Floats, Floats | None]:
    """Each unit's weight in its first row; and each row's relative to that, if any differs."""
    if len(weights) == 1:
        return weights[0], None
    weights = weights[periods]
    observed = np.broadcast_to(observed, weights.shape)
    first = at_first_row(weights, observed)
    differs = observed & (weights != first)
    if differs.any():
        differs &= np.abs(weights - first) > _SAME_WEIGHT * first
    if not differs.any():
        return first, None
    return first, np.divide(weights, first, out=np.ones(weights.shape), where=differs)


class WeightSums(NamedTuple):
    """Over the units that are fitted."""

    total: float
    squares: float
    n_varying: int

    @classmethod
    def of(cls, weights: Floats, periods: slice, observed: Mask) -> "WeightSums":
        first, relative = unit_weights(weights, periods, observed)
        first = first * observed.any(axis=0)
        n_varying = 0 if relative is None else np.count_nonzero((relative != 1).any(axis=0))
        return cls(first.sum(), float(first @ first), int(n_varying))

    def check(self, refusal: str | None) -> None:
        if self.n_varying and refusal:
            raise ModelError(
                f"The weights of {counted(self.n_varying, 'unit')} vary over time, and {refusal}. "
                "Give each unit one weight, such as its first."
            )

    def in_words(self, weights: Term) -> str:
        return (
            f"{weights.label} (as informative as {self.total**2 / self.squares:,.0f} equal units)"
        )

    @property
    def warnings(self) -> list[str]:
        return [_VARYING.format(counted(self.n_varying, "unit"))] if self.n_varying else []
