"""Letting several fits share their passes over the data, though each is written as if alone.

Each piece of work runs as a coroutine until it asks for a pass. When all have asked, one pass
answers them all. There are no threads, so the order of events is always the same.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar, copy_context
from typing import Any, TypeAlias, TypeVar

from greenlet import getcurrent, greenlet

Outcome = TypeVar("Outcome")

Serve: TypeAlias = Callable[[list[Any]], list[Any]]  # gives each request its answer or exception

_host: ContextVar[greenlet | None] = ContextVar("host", default=None)


def together(
    works: Sequence[Callable[[], Outcome]], is_slow: Callable[[Any], bool] = lambda _: False
) -> list[Outcome | Exception]:
    """What each piece of work returns, or the exception that ended it.

    A request that `is_slow` waits until there are no others, and is then served alone.
    """
    host = getcurrent()
    outcomes: dict[int, Outcome | Exception] = {}

    def run(index: int) -> None:
        _host.set(host)
        try:
            outcomes[index] = works[index]()
        except Exception as error:
            outcomes[index] = error

    guests = [greenlet(run) for _ in works]
    replies: dict[int, Any] = {index: index for index in range(len(works))}
    for guest in guests:
        guest.gr_context = copy_context()
    waiting: dict[int, tuple[Serve, list[Any]]] = {}
    while replies:
        wishes = {index: guests[index].switch(reply) for index, reply in replies.items()}
        waiting |= {index: wish for index, wish in wishes.items() if not guests[index].dead}
        quick = [index for index in sorted(waiting) if not any(map(is_slow, waiting[index][1]))]
        served = {index: waiting.pop(index) for index in quick or sorted(waiting)[:1]}
        requests = [request for _, own in served.values() for request in own]
        answers = iter(ask(served[min(served)][0], requests) if served else ())
        replies = {index: [next(answers) for _ in own] for index, (_, own) in served.items()}
    return [outcomes[index] for index in range(len(works))]


def ask(serve: Serve, requests: list[Any]) -> list[Any]:
    """Have requests served: at once, or inside `together` along with everyone else's."""
    host = _host.get()
    return serve(requests) if host is None else host.switch((serve, requests))
