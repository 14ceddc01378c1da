"""Random numbers that depend on a seed and a unit's position, never on chunks or workers.

Units are cut into runs of a fixed size, and each run has a stream of its own. A block draws the
whole of every run that it touches, and keeps its part.
"""

from collections.abc import Iterator
from enum import IntEnum

import numpy as np

from xpanel.arrays import Ints
from xpanel.errors import require_count

RUN_UNITS = 2048  # part of what a seed means


class Purpose(IntEnum):
    """Keeps apart the streams of one seed. The numbers are part of what a seed means."""

    SIMULATED_FACTORS = 0
    SIMULATED_UNITS = 1
    PICKS_PER_RUN = 2
    PICKS_IN_RUN = 3
    GROUPS = 4
    RANDOM_SIGNS = 5
    CRITICAL_VALUES = 6
    WILD_WEIGHTS = 16


def stream(seed: int, purpose: Purpose, *position: int) -> np.random.Generator:
    key = np.random.SeedSequence(require_count("seed", seed), spawn_key=(int(purpose), *position))
    return np.random.Generator(np.random.PCG64(key))


def runs(start: int, stop: int, run_units: int) -> Iterator[tuple[int, slice]]:
    """The runs that units `start` to `stop` fall in, and the part of each that they cover."""
    for run in range(start // run_units, -(-stop // run_units)):
        first = run * run_units
        yield run, slice(max(start - first, 0), min(stop - first, run_units))


def by_unit(seed: int, purpose: Purpose, start: int, stop: int, n_choices: int) -> Ints:
    """For each unit from `start` to `stop`, a uniform whole number below `n_choices`."""
    draws = [
        stream(seed, purpose, run).integers(n_choices, size=RUN_UNITS)[part]
        for run, part in runs(start, stop, RUN_UNITS)
    ]
    return np.concatenate(draws)
