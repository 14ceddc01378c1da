"""Running many draws side by side."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.engine.resample import BATCH_DRAWS, GroupCounts, Weighting, own_sums, shared_sums
from xpanel.engine.source import Source
from xpanel.errors import ModelError
from xpanel.fitting.estimator import Refit, Solution

_SHARED_DRAWS_PER_TASK = 128  # enough to pay for making the features once more
_SUMS_AT_ONCE = 2**23


Outcome: TypeAlias = Solution | None  # None is a draw that failed


def exact_draws(
    source: Source, refit: Refit, counts: Weighting, draws: range, label: str
) -> list[Outcome]:
    at_once = max(_SUMS_AT_ONCE // (refit.statistic.size or 1), 1)
    parts = (_side_by_side(source, refit, counts, part, label) for part in _batches(draws, at_once))
    return [outcome for part in parts for outcome in part]


def _side_by_side(
    source: Source, refit: Refit, counts: Weighting, draws: Sequence[int], label: str
) -> list[Outcome]:
    """Each step is one graph over blocks of units and batches of draws."""
    states: dict[int, Refit | Outcome] = {}
    batches = _batches(draws, _SHARED_DRAWS_PER_TASK)
    functions: list[Callable[[Tile], Any]] = [
        partial(shared_sums, refit.statistic, counts, batch) for batch in batches
    ]
    steps = [[refit] * len(batch) for batch in batches]
    while batches:
        finishes = [partial(solve_each, step) for step in steps]
        solved = source.reduce_each(functions, finishes, label)
        for batch, outcomes in zip(batches, solved, strict=True):
            states.update(zip(batch, outcomes, strict=True))
        pending = {draw: state for draw, state in states.items() if isinstance(state, Refit)}
        is_joint = any(state.statistic.jointly for state in pending.values())
        batches = _batches(list(pending), _SHARED_DRAWS_PER_TASK if is_joint else BATCH_DRAWS)
        steps = [[pending[draw] for draw in batch] for batch in batches]
        functions = [
            partial(own_sums, [state.statistic for state in step], counts, batch)
            for step, batch in zip(steps, batches, strict=True)
        ]
    return _finished(states.values())


def grouped_draws(
    group_sums: Floats, refit: Refit, counts: GroupCounts, draws: range
) -> list[Outcome]:
    outcomes: list[Outcome] = []
    for batch in _batches(draws, _SHARED_DRAWS_PER_TASK):
        sums = counts.of_groups(batch) @ group_sums
        outcomes += _finished(solve_each([refit] * len(batch), sums))
    return outcomes


def solve_each(refits: Sequence[Refit], sums: Iterable[Floats]) -> list[Refit | Outcome]:
    return [_solve(refit, total) for refit, total in zip(refits, sums, strict=True)]


def _solve(refit: Refit, sums: Floats | None) -> Refit | Outcome:
    if sums is None:  # the draw has no unit
        return None
    try:
        with np.errstate(all="ignore"):
            state = refit.solve(sums)
    except (ModelError, np.linalg.LinAlgError):
        return None
    return state if isinstance(state, Refit) or np.isfinite(state.params).all() else None


def _finished(states: Iterable[Refit | Outcome]) -> list[Outcome]:
    outcomes = []
    for state in states:
        if isinstance(state, Refit):
            raise TypeError("A grouped draw must finish in one step.")
        outcomes.append(state)
    return outcomes


def _batches(draws: Sequence[int], size: int) -> list[Sequence[int]]:
    return [draws[first : first + size] for first in range(0, len(draws), size)]
