"""A hash of a model's data that depends on every value and its place, but not on chunks."""

import zlib
from functools import partial

import numpy as np

from xpanel.data.tile import Tile
from xpanel.engine.source import Source

_ODD = np.uint64(0x9E3779B97F4A7C15)


def fingerprint(source: Source) -> str:
    """Takes one read of the data. It tells data apart; it is no defence against forgery."""
    total = source.reduce(partial(_hash_tile, source.names), "Fingerprinting the data")
    return f"{source.panel.n_units} x {len(source.panel.calendar)}, {total % 2**64:016x}"


def _hash_tile(names: list[str], tile: Tile) -> int:
    units = np.arange(tile.start, tile.start + tile.n_units, dtype=np.uint64)
    places = _mixed(units * tile.n_periods + np.arange(tile.n_periods, dtype=np.uint64)[:, None])
    total = 0
    for name in names:
        bits = _bits(tile, name)
        total += int(_mixed(_mixed(bits) + places + zlib.crc32(name.encode())).sum())
    return total


def _bits(tile: Tile, name: str) -> np.ndarray:
    if tile.raw[name].dtype.kind not in "biuf":
        labels = tile.labels(name)
        return np.append(labels.keys, np.uint64(0))[labels.codes]
    values = tile.floats(name)
    return np.where(np.isnan(values), np.nan, values).view(np.uint64)  # one pattern for NaN


def _mixed(bits: np.ndarray) -> np.ndarray:
    for _ in range(2):
        bits = (bits ^ (bits >> 32)) * _ODD
    return bits
