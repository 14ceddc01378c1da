"""Calling the accessor's estimators and tests by name, for the command line and for job files."""

import inspect
import re
from collections.abc import Callable, Mapping
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

import xarray as xr

from xpanel.accessor import PanelAccessor
from xpanel.data.panel import Panel
from xpanel.diagnostics.dependence import CdMethod
from xpanel.errors import FormulaError, ModelError, nearest_names, require_choice, warn
from xpanel.fitting.groupings import read_groupings
from xpanel.results.encoding import Output
from xpanel.results.groups import GroupResults
from xpanel.results.long_run import read_of
from xpanel.results.result import Result, amended, with_diagnosis, with_long_run, with_test

# Options of every estimator here, since a shell or a job file has no fit to call a method on.
FOLLOW_UPS = ("cd_test", "exponent", "wild_test", "long_run", "diagnose", "diagnose_by")
_RENAMED = {"method": "cd_method"}  # here "method" already names the estimator or test


def _returns(function: Callable[..., Any], kind: type) -> bool:
    annotation = inspect.signature(function).return_annotation
    return inspect.isclass(annotation) and issubclass(annotation, kind)


METHODS: dict[str, Callable[..., Output]] = {
    name: method
    for family in PanelAccessor.__mro__
    for name, method in vars(family).items()
    if inspect.isfunction(method) and not name.startswith("_") and _returns(method, Output)
}


def is_fit(method: str) -> bool:
    return _returns(METHODS[method], Result)


def options_of(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """All parameters, except a method's `self` and the formula or variable after it."""
    parameters = list(inspect.signature(function).parameters.items())
    own = parameters[2:] if parameters[0][0] == "self" else parameters
    return {_RENAMED.get(name, name): parameter for name, parameter in own}


def kinds_of(annotation: Any) -> set[Any]:
    """The types that an annotation allows, without their arguments."""
    if get_origin(annotation) in (Union, UnionType):
        return {kind for member in get_args(annotation) for kind in kinds_of(member)}
    return {get_origin(annotation) or annotation}


def from_text(function: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Read "none", "3" and "x=1,z=2" as such, but only for an option that can be such a thing."""
    kinds = {name: kinds_of(p.annotation) for name, p in options_of(function).items()}
    return {name: _value(text, kinds.get(name, set())) for name, text in options.items()}


def _value(text: Any, kinds: set[Any]) -> Any:
    if not isinstance(text, str):
        return text
    if int in kinds and re.fullmatch(r"-?\d+", text):
        return int(text)
    if Mapping in kinds and "=" in text:
        pairs = (pair.rpartition("=") for pair in text.split(","))
        return {name.strip(): _value(value.strip(), kinds) for name, _, value in pairs}
    return None if NoneType in kinds and text.lower() == "none" else text


def check_options(method: str, options: Mapping[str, Any]) -> None:
    if method not in METHODS:
        raise ModelError(f"There is no method {method!r}. {nearest_names(method, METHODS)}")
    known = [*options_of(METHODS[method])]
    known += FOLLOW_UPS if is_fit(method) else ()
    for name in options:
        if name not in known:
            raise ModelError(f"{method} has no option {name!r}. {nearest_names(name, known)}")
    if "cd_test" in options:
        require_choice("cd_test", options["cd_test"], ("auto", *get_args(CdMethod)))
    require_choice("exponent", options.get("exponent", False), (False, True))
    require_choice("diagnose", options.get("diagnose", False), (False, True))
    read_of(options.get("long_run", False))
    if "wild_test" in options and not options.get("cluster"):
        raise ModelError("wild_test draws whole clusters. Name them with cluster.")


def call(ds: xr.Dataset, method: str, formula: str | None, options: Mapping[str, Any]) -> Output:
    """`formula` is the variable for a method that takes one."""
    check_options(method, options)
    known = options_of(METHODS[method])
    own = {known[name].name: value for name, value in options.items() if name not in FOLLOW_UPS}
    if groupings := options.get("diagnose_by"):  # a mistake should not wait for the fit
        read_groupings(Panel.of(ds), groupings, "diagnose_by")
    result = METHODS[method](PanelAccessor(ds), formula, **own)
    if isinstance(result, GroupResults):
        _follow_up_each(result, options)
    return _followed_up(result, options) if isinstance(result, Result) else result


def _follow_up_each(fits: GroupResults, options: Mapping[str, Any]) -> None:
    """A group for which that fails keeps its fit. If it fails for all, the call is mistaken."""
    errors = {}
    for label, fit in fits.items():
        try:
            fits[label] = _followed_up(fit, options)
        except (FormulaError, ModelError) as error:
            errors[label] = error
    if len(errors) == len(fits):
        raise next(iter(errors.values()))
    for label, reason in errors.items():
        note = f"With {fits.by} = {label}, nothing could be added to the fit. {reason}"
        fits[label] = amended(fits[label], {}, notes=[note])
        warn(note)


def _followed_up(fit: Result, options: Mapping[str, Any]) -> Result:
    if of := read_of(options.get("long_run", False)):
        fit = with_long_run(fit, of)
    if asked := options.get("cd_test"):
        test = fit.cd_test(method=None if asked == "auto" else asked)
        fit = with_test(fit, "cd", test, *test.notes)
    if options.get("exponent"):
        exponent = fit.exponent()
        fit = with_test(fit, "exponent", exponent, *exponent.notes)
    if restrictions := options.get("wild_test"):
        test = fit.wild_test(restrictions)
        fit = with_test(fit, "wild", test, f"The wild bootstrap tests {test.null}.")
    if options.get("diagnose") or options.get("diagnose_by"):
        fit = with_diagnosis(fit, options.get("diagnose_by", ()))
    return fit
