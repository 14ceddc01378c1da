"""Flags made from a function's signature and docstring, so that the two cannot drift apart."""

import inspect
import re
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import click

from xpanel.methods import options_of


def flags_for(
    function: Callable[..., Any], renamed: Mapping[str, str] | None = None
) -> dict[str, click.Option]:
    """One flag per option. A flag that is not given is None, and leaves the default alone."""
    descriptions = _descriptions(function)
    return {
        name: _flag((renamed or {}).get(name, name), parameter, descriptions.get(name, ""))
        for name, parameter in options_of(function).items()
    }


def given(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that the user set, as the Python values that they spell."""
    return {name: _value(text) for name, text in flags.items() if text not in (None, ())}


def _flag(name: str, parameter: inspect.Parameter, description: str) -> click.Option:
    flag = "--" + name.replace("_", "-")
    if parameter.annotation is bool:
        return click.Option([f"{flag}/--no-{flag[2:]}"], default=None, help=description)
    kinds = (parameter.annotation, *typing.get_args(parameter.annotation))
    if any(typing.get_origin(kind) is Sequence for kind in kinds):
        return click.Option([flag], multiple=True, help=f"{description} Repeat it for several.")
    numeric = {int: click.INT, float: click.FLOAT}.get(parameter.annotation)
    is_required = parameter.default is inspect.Parameter.empty
    return click.Option([flag], type=numeric, required=is_required, help=description)


def _value(text: Any) -> Any:
    if isinstance(text, tuple):
        return [item for item in text if item]  # one empty item spells an empty list
    if not isinstance(text, str):
        return text
    if re.fullmatch(r"-?\d+", text):
        return int(text)
    if "=" in text:
        pairs = (pair.rpartition("=") for pair in text.split(","))
        return {name.strip(): _value(value.strip()) for name, _, value in pairs}
    return None if text.lower() == "none" else text


def _descriptions(function: Callable[..., Any]) -> dict[str, str]:
    section = (inspect.getdoc(function) or "").partition("Parameters\n----------\n")[2]
    entries = re.findall(r"^(\S.*)\n((?: +.*\n?)+)", section, flags=re.MULTILINE)
    return {name: " ".join(text.split()) for names, text in entries for name in names.split(", ")}
