"""Showing that long work advances: a bar for a person, log lines for a batch job."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeAlias

Report: TypeAlias = Callable[[int, int], None]  # steps done, steps in all

QUIET_SECONDS = 2.0
LOG_SECONDS = 15.0
logger = logging.getLogger("xpanel")


@contextmanager
def progress(label: str) -> Iterator[Report]:
    """Yield a function to report progress to. Work that ends soon shows nothing."""
    started = time.monotonic()
    show: Report | None = None

    with ExitStack() as stack:

        def report(done: int, total: int) -> None:
            nonlocal show
            if time.monotonic() - started >= QUIET_SECONDS:
                show = show or _display(label, stack)
                show(done, total)

        yield report


def _display(label: str, stack: ExitStack) -> Report:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        return _log_lines(label)
    bar = stack.enter_context(Progress(console=console, transient=True, redirect_stdout=False))
    task = bar.add_task(escape(label))
    return lambda done, total: bar.update(task, completed=done, total=total)


def _log_lines(label: str) -> Report:
    next_line = 0.0

    def show(done: int, total: int) -> None:
        nonlocal next_line
        if time.monotonic() >= next_line:
            next_line = time.monotonic() + LOG_SECONDS
            logger.info("%s: %d%%", label, 100 * done // max(total, 1))

    return show
