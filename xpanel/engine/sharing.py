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


def together(works: Sequence[Callable[[], Outcome]]) -> list[Outcome | Exception]:
    """What each piece of work returns, or the exception that ended it."""
    host = getcurrent()
    outcomes: dict[int, Outcome | Exception] = {}

    def run(index: int) -> None:
        _host.set(host)
        try:
            outcomes[index] = works[index]()
        except Exception as error:
            outcomes[index] = error

    replies: list[tuple[greenlet, Any]] = [(greenlet(run), index) for index in range(len(works))]
    for guest, _ in replies:
        guest.gr_context = copy_context()
    while replies:
        asked = [(guest, guest.switch(reply)) for guest, reply in replies]
        waiting = [(guest, *wish) for guest, wish in asked if not guest.dead]
        requests = [request for _, _, own in waiting for request in own]
        answers = iter(ask(waiting[0][1], requests) if waiting else ())
        replies = [(guest, [next(answers) for _ in own]) for guest, _, own in waiting]
    return [outcomes[index] for index in range(len(works))]


def ask(serve: Serve, requests: list[Any]) -> list[Any]:
    """Have requests served: at once, or inside `together` along with everyone else's."""
    host = _host.get()
    return serve(requests) if host is None else host.switch((serve, requests))
