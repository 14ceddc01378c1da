"""A variable taken as labels: of categories, groups or clusters, be they text or numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from xpanel.arrays import AnyArray, Ints, Keys

MISSING = -1


@dataclass(frozen=True)
class Labels:
    """Codes mean something only within one tile. Keys are the same in all."""

    codes: Ints  # (period or 1, unit): a place in `distinct`, or MISSING
    distinct: AnyArray

    @cached_property
    def keys(self) -> Keys:
        return keys_of(self.distinct)

    def places_in(self, known: Keys) -> Ints:
        """Each cell's place among the sorted keys `known`, or MISSING."""
        if not len(known):
            return np.full_like(self.codes, MISSING)
        places = np.minimum(np.searchsorted(known, self.keys), len(known) - 1)
        return np.append(np.where(known[places] == self.keys, places, MISSING), MISSING)[self.codes]


def crossed(parts: Sequence[Labels]) -> Labels:
    """One label for each combination that occurs. Its `distinct` are keys, and name nothing."""
    labels, *others = parts
    for other in others:
        size, both = len(other.distinct), (labels.codes != MISSING) & (other.codes != MISSING)
        codes, pairs = factorize(np.where(both, labels.codes * size + other.codes, np.nan).T)
        first, second = np.divmod(pairs.astype(np.int64), max(size, 1))
        labels = Labels(codes.T, joined(labels.keys[first], other.keys[second]).view(np.int64))
    return labels


def joined(first: Keys, second: Keys) -> Keys:
    """The key of a pair of labels."""
    return pd.util.hash_array(first) ^ second


def factorize(stored: AnyArray) -> tuple[Ints, AnyArray]:
    """A code for each cell, and the distinct labels. NaN, None and empty text are no label."""
    flat, lengths = stored.ravel(), None
    if flat.dtype.kind != "O" and stored.shape[-1] > 1:
        # A unit's label seldom changes, so only the first cell of each run is looked up.
        bits = flat.view(f"i{flat.itemsize}") if flat.dtype.kind in "fMm" else flat
        starts = np.flatnonzero(np.append(True, ~(bits[1:] == bits[:-1])))
        flat, lengths = flat[starts], np.diff(starts, append=len(flat))
    if flat.dtype.kind in "TUS":
        flat = (np.strings.decode(flat, "utf-8") if flat.dtype.kind == "S" else flat).astype(object)
    codes, distinct = pd.factorize(flat)
    if distinct.dtype.kind == "O" and (is_empty := distinct == "").any():
        codes = np.append(np.where(is_empty, MISSING, np.cumsum(~is_empty) - 1), MISSING)[codes]
        distinct = distinct[~is_empty]
    codes = codes if lengths is None else np.repeat(codes, lengths)
    return codes.reshape(stored.shape), distinct


def keys_of(labels: AnyArray) -> Keys:
    """64 well-mixed bits per label. A whole number has the same however it is stored."""
    if labels.dtype.kind == "O":
        texts = np.array([str(plain(label)) for label in labels], dtype=object)
        return pd.util.hash_array(texts, categorize=False)
    if labels.dtype.kind != "f":
        return pd.util.hash_array(labels.astype(np.int64))
    numbers = labels.astype(np.float64)
    is_whole = (numbers == np.floor(numbers)) & (np.abs(numbers) < 2**63)
    whole = np.where(is_whole, numbers, 0).astype(np.int64)
    return pd.util.hash_array(np.where(is_whole, whole, numbers.view(np.int64)))


def plain(label: Any) -> Any:
    """A label as people write it: 3 for 3.0, and a day without its midnight."""
    if isinstance(label, np.datetime64):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    if isinstance(label, float | np.floating):
        return int(label) if float(label).is_integer() else float(str(label))
    return label.item() if isinstance(label, np.generic) else label


@dataclass(frozen=True)
class Levels:
    """The distinct labels of many tiles, in the order of their keys, until there are too many."""

    keys: Keys
    labels: AnyArray
    most: int  # one more than this is kept, to show that there are more

    @classmethod
    def of(cls, labels: Labels, most: int, codes: Ints | None = None) -> "Levels":
        """`codes` are those of the cells that count, if not all do."""
        found = labels.codes if codes is None else codes
        occurs = np.bincount(found.ravel() + 1, minlength=len(labels.distinct) + 1)[1:] > 0
        return cls(labels.keys[occurs], labels.distinct[occurs], most)._in_order()

    def __add__(self, other: "Levels") -> "Levels":
        labels = np.concatenate([self.labels, other.labels])
        return Levels(np.concatenate([self.keys, other.keys]), labels, self.most)._in_order()

    def __len__(self) -> int:
        return len(self.keys)

    def _in_order(self) -> "Levels":
        keys, first = np.unique(self.keys, return_index=True)
        return Levels(keys[: self.most + 1], self.labels[first[: self.most + 1]], self.most)

    def sorted_places(self) -> list[int]:
        """The places of the labels in their natural order: numbers by size, before any text."""
        labels = [plain(label) for label in self.labels]
        order = [(1, str(x)) if not isinstance(x, int | float) else (0, x) for x in labels]
        return sorted(range(len(labels)), key=order.__getitem__)
