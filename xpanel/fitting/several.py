"""Several models in the same passes over the data."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from xpanel.engine.sharing import together
from xpanel.errors import ModelError, PanelError

Outcome = TypeVar("Outcome")

_AT_ONCE = 12  # a task holds the variables of all of them


def fit_together(fits: Iterable[Callable[[], Any]] | Mapping[Any, Callable[[], Any]]) -> Any:
    """Run several fits or tests so that those on the same Dataset share their reads of it.

    `fits` is a list or a dict of functions without arguments, such as
    `lambda: ds.panel.ccep("y ~ x")`. The results come back in a list, or under the same keys.
    If any fails, the first one's error is raised.
    """
    is_one = callable(fits) or not isinstance(fits, Iterable)
    works: list[Any] = [] if is_one else list(fits.values() if isinstance(fits, Mapping) else fits)
    if is_one or not all(map(callable, works)):
        raise ModelError(
            "fit_together takes a list or a dict of fits that have not been run yet. Write each "
            'as lambda: ds.panel.ccep("y ~ x").'
        )
    results = outcomes_together(works)
    for result in results:
        if isinstance(result, Exception):
            raise result
    return dict(zip(fits, results, strict=True)) if isinstance(fits, Mapping) else results


def outcomes_together(works: Sequence[Callable[[], Outcome]]) -> list[Outcome | Exception]:
    """Exact draws come last, one model at a time, so that they hold up no other model."""
    outcomes: list[Outcome | Exception] = []
    for first in range(0, len(works), _AT_ONCE):
        some = works[first : first + _AT_ONCE]
        found = together(some, lambda request: request.reading.repeats > 1)
        for work, outcome in zip(some, found, strict=True):
            # Such as a lack of memory, which ends a pass for all, whichever model caused it.
            is_unforeseen = isinstance(outcome, Exception) and not isinstance(outcome, PanelError)
            outcomes += together([work]) if is_unforeseen and len(some) > 1 else [outcome]
    return outcomes
