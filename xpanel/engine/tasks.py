"""Independent pieces of work, spread over whatever Dask is set to run on."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import dask

from xpanel.engine.allocator import keep_freed_memory
from xpanel.engine.schedulers import compute

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_MOST_TASKS = 1_000


def spread(function: Callable[[Item], Outcome], items: Sequence[Item], label: str) -> list[Outcome]:
    size = -(-len(items) // _MOST_TASKS)
    run = dask.delayed(partial(_run_batch, function), pure=False)
    batches = [run(items[first : first + size]) for first in range(0, len(items), size)]
    return [outcome for batch in compute(dask.delayed(batches), label) for outcome in batch]


def _run_batch(function: Callable[[Item], Outcome], batch: Sequence[Item]) -> list[Outcome]:
    keep_freed_memory()
    return [function(item) for item in batch]
