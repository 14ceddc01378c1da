"""Variables that put rows in groups: reading their names, and their labels on a tile."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from xpanel.data.labels import Labels, crossed
from xpanel.data.panel import Panel, stored_name
from xpanel.data.tile import Tile
from xpanel.errors import ModelError

Grouping: TypeAlias = tuple[str, ...]  # variables whose combinations are the groups


def read_grouping(panel: Panel, entry: Any, option: str) -> Grouping:
    """A name, or several to cross: in a list, or as "a:b"."""
    parts = entry if isinstance(entry, list | tuple) and entry else [entry]
    names: list[str] = []
    for part in parts:
        if not isinstance(part, str):
            raise ModelError(
                f"{option} names variables, and was given a {type(part).__name__}. To use an "
                "array, put it in the Dataset and give its name."
            )
        texts = [part] if part in panel.dataset.variables else map(str.strip, part.split(":"))
        names += [_stored(panel, text) for text in texts]
    return tuple(dict.fromkeys(names))


def read_groupings(panel: Panel, entries: Any, option: str) -> tuple[Grouping, ...]:
    if entries is None or isinstance(entries, str) or not isinstance(entries, Sequence):
        entries = [] if entries is None else [entries]
    return tuple(dict.fromkeys(read_grouping(panel, entry, option) for entry in entries))


def _stored(panel: Panel, name: str) -> str:
    """The unit and the time also answer to the names that their columns had."""
    variables = panel.dataset.variables
    for dim in (panel.unit_dim, panel.time_dim):
        had = variables[dim].attrs.get("long_name") if dim in variables else None
        if name == dim or (name == had and name not in variables):
            return str(dim)
    return str(stored_name(name, variables))


def labels_of(tile: Tile, grouping: Grouping) -> Labels:
    """A name that the tile lacks is the unit's, whose ids need not be read to tell them apart."""
    parts = []
    for name in grouping:
        if name not in tile.raw:
            parts.append(Labels(np.arange(tile.n_units)[np.newaxis], tile.units))
            continue
        parts.append(labels := tile.labels(name))
        if labels.distinct.dtype.kind == "f" and np.isinf(labels.distinct).any():
            tile.numbers(name)  # refuses it, since infinity may mark a lost chunk
    return crossed(parts)


def in_words(grouping: Grouping) -> str:
    return ":".join(grouping)
