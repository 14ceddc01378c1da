"""Flags made from a function's signature and docstring, so that the two cannot drift apart."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import click

from xpanel.methods import from_text, kinds_of, options_of

_SPELLINGS = {
    r" or a `Bootstrap`": "",
    r"\bNone\b": '"none"',
    r"a dict from variable to p": "x=1,z=2 by variable",
    r"\[\]": '""',
}


def flags_for(
    function: Callable[..., Any], descriptions: Mapping[str, str] | None = None
) -> dict[str, click.Option]:
    """One flag per option. A flag that is not given is None, and leaves the default alone."""
    descriptions = descriptions or descriptions_of(function)
    return {
        name: _flag(name, parameter, descriptions.get(parameter.name, ""))
        for name, parameter in options_of(function).items()
    }


def given(function: Callable[..., Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that the user set, as the values that they spell for `function`."""
    options = {
        name: [item for item in text if item] if isinstance(text, tuple) else text  # "" spells []
        for name, text in flags.items()
        if text not in (None, ())
    }
    return from_text(function, options)


def _flag(name: str, parameter: inspect.Parameter, description: str) -> click.Option:
    flag = "--" + name.replace("_", "-")
    if parameter.annotation is bool:
        return click.Option([f"{flag}/--no-{flag[2:]}"], default=None, help=description)
    if Sequence in kinds_of(parameter.annotation):
        return click.Option([flag], multiple=True, help=f"{description} Repeat it for several.")
    numeric = {int: click.INT, float: click.FLOAT}.get(parameter.annotation)
    is_required = parameter.default is inspect.Parameter.empty
    return click.Option([flag], type=numeric, required=is_required, help=description)


def _for_shell(text: str) -> str:
    text = " ".join(text.split())
    for python, shell in _SPELLINGS.items():
        text = re.sub(python, shell, text)
    return text


def descriptions_of(function: Callable[..., Any]) -> dict[str, str]:
    section = (inspect.getdoc(function) or "").partition("Parameters\n----------\n")[2]
    entries = re.findall(r"^(\S.*)\n((?: +.*\n?)+)", section, flags=re.MULTILINE)
    return {name: _for_shell(text) for names, text in entries for name in names.split(", ")}
