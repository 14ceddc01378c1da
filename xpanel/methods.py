"""Calling the accessor's estimators by name, for the command line and for job files."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from xpanel.accessor import PanelAccessor
from xpanel.errors import ModelError, nearest_names
from xpanel.results.result import Result

METHODS: dict[str, Callable[..., Result]] = {
    name: method
    for family in PanelAccessor.__mro__
    for name, method in vars(family).items()
    if inspect.isfunction(method)
    and not name.startswith("_")
    and inspect.signature(method).return_annotation is Result
}


def options_of(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(function).parameters
    return {name: p for name, p in parameters.items() if name not in ("self", "formula")}


def check_options(method: str, options: Mapping[str, Any]) -> None:
    if method not in METHODS:
        raise ModelError(f"There is no method {method!r}. {nearest_names(method, METHODS)}")
    known = options_of(METHODS[method])
    for name in options:
        if name not in known:
            raise ModelError(f"{method} has no option {name!r}. {nearest_names(name, known)}")


def call(ds: xr.Dataset, method: str, formula: str | None, options: Mapping[str, Any]) -> Result:
    check_options(method, options)
    return METHODS[method](PanelAccessor(ds), formula, **options)
