"""Variables that put rows in groups: reading their names, and their labels on a tile."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from xpanel.arrays import Floats, Mask
from xpanel.data.labels import MISSING, Labels, crossed, factorize
from xpanel.data.panel import Panel, stored_name
from xpanel.data.tile import Tile
from xpanel.errors import ModelError
from xpanel.kernels.groups import Memberships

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


def memberships(tile: Tile, grouping: Grouping, rows: Mask) -> tuple[Memberships, Labels]:
    """Of these rows. The labels are the memberships' own, and some may not occur."""
    if (numbers := _changing_numbers(tile, grouping)) is None:
        labels = labels_of(tile, grouping)
        found, distinct = Memberships.of(labels.codes, rows), labels.distinct
    else:  # a code for each membership is much less work than one for each cell
        found = Memberships.of(numbers, rows)
        codes, distinct = factorize(found.groups[:, np.newaxis])
        found = found._replace(groups=codes[:, 0])
        distinct = distinct.astype(tile.raw[grouping[0]].dtype)
    return found, Labels(found.groups[np.newaxis], distinct)


def unlabelled(tile: Tile, grouping: Grouping) -> Mask:
    numbers = _changing_numbers(tile, grouping)
    return labels_of(tile, grouping).codes == MISSING if numbers is None else np.isnan(numbers)


def _changing_numbers(tile: Tile, grouping: Grouping) -> Floats | None:
    """A single variable by unit and period, if it holds numbers that float64 tells apart."""
    if len(grouping) > 1 or (name := grouping[0]) not in tile.raw:
        return None
    if (key := ("changing numbers", name)) not in tile.cache:
        stored, numbers = tile.raw[name], None
        if stored.dtype.kind in "fiu" and min(stored.shape) > 1:
            numbers = tile.floats(name)
            is_exact = stored.dtype.kind == "f" or np.nanmax(np.abs(numbers)) < 2**53
            numbers = numbers if is_exact and not np.isinf(numbers).any() else None
        tile.cache[key] = numbers
    return tile.cache[key]


def in_words(grouping: Grouping) -> str:
    return ":".join(grouping)
