"""The errors and warnings that xpanel raises, and helpers to word them."""

import difflib
import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral

_withheld: ContextVar[list[str] | None] = ContextVar("withheld", default=None)


class PanelError(Exception):
    """Base of every error that xpanel raises for a mistake in data, a model or a file."""


class DataError(PanelError):
    """The data cannot be taken as a panel, or hold a value that cannot be used."""


class FormulaError(PanelError):
    """A formula or a restriction cannot be read, or names something that does not exist."""


class ModelError(PanelError):
    """The model cannot be estimated as specified on these data."""


class StoreError(PanelError):
    """A store or a saved result cannot be written, or cannot be trusted when read."""


class PanelWarning(UserWarning):
    """A result was produced, but with something that its reader should know."""


def warn(message: str) -> None:
    """Issue a `PanelWarning` that points at the caller's line rather than at xpanel's."""
    if (withheld := _withheld.get()) is not None:
        withheld.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "xpanel":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PanelWarning, stacklevel=level)


@contextmanager
def silenced() -> Iterator[list[str]]:
    """Collect this thread's warnings in place of issuing them.

    `warnings.catch_warnings` would affect all threads.
    """
    withheld: list[str] = []
    token = _withheld.set(withheld)
    try:
        yield withheld
    finally:
        _withheld.reset(token)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[object], most: int = 12) -> str:
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def nearest_names(name: str, known: Iterable[object]) -> str:
    """A sentence that suggests what `name` may have been meant as."""
    names = [str(candidate) for candidate in known]
    by_lower_case = {candidate.lower(): candidate for candidate in names}
    close = difflib.get_close_matches(name.lower(), by_lower_case)
    if close:
        return f"Did you mean {' or '.join(repr(by_lower_case[match]) for match in close)}?"
    return f"Choose from: {listed(map(repr, names))}."


def require_choice(option: str, value: object, choices: Collection[object]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ModelError(f"{option}={value!r} is not one of {listed(map(repr, choices))}.")


def require_count(option: str, value: object, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
