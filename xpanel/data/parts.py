"""What makes a `Panel` less than its whole Dataset: a part of its units and rows, and a view."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from xpanel.arrays import Mask

if TYPE_CHECKING:
    from xpanel.data.tile import Tile


class Splitter(Protocol):
    @property
    def names(self) -> list[str]:
        """The variables that it reads."""

    @property
    def blocks(self) -> tuple[int, ...]:
        """The sizes of the blocks in which it has counted the units, and must be given them."""

    def split(self, block: "Tile", wanted: Collection[int]) -> Iterator[tuple[int, "Tile"]]:
        """Each wanted part's units in the block, numbered as if the Dataset had no others."""


@dataclass(frozen=True, eq=False)
class Part:
    """The rows that meet a condition, or those of one group, and the units that have any."""

    splitter: Splitter
    index: int
    n_units: int
    periods: Mask  # those in which it has a row
    identity: str  # tells it from any other part of the same Dataset


class View(Protocol):
    """Changes every tile before a block function sees it. Its `repr` says how."""

    @property
    def names(self) -> list[str]:
        """The variables that it reads."""

    def __call__(self, tile: "Tile") -> "Tile": ...
