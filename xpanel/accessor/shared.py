"""The options that all estimators have, added to each method's signature and docstring."""

import hashlib
import inspect
import os
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, wraps
from typing import Any, TypeAlias

from xpanel.accessor.base import Methods
from xpanel.data.panel import Panel
from xpanel.errors import ModelError, nearest_names
from xpanel.fitting.inference.bootstrap.options import Bootstrap
from xpanel.fitting.samples import fit_samples
from xpanel.fitting.sampling import Sampling

Method: TypeAlias = Callable[..., Any]

_OPTIONS = {
    "sample_weights": (
        str | None,
        "A variable with each unit's sampling weight, such as one over its chance of selection.",
    ),
    "cluster": (
        str | Sequence[str] | None,
        "A variable, or two, within whose groups the errors may be correlated.",
    ),
    "where": (
        str | None,
        'A condition such as "emp >= 10", or a 0/1 variable. Lags still reach the other rows.',
    ),
    "by": (
        str | Sequence[str] | None,
        "A variable whose groups are each fitted apart. The result maps labels to fits.",
    ),
}


def estimator(**refused: str) -> Callable[[Method], Method]:
    """Give a method the shared options. Each keyword names one that it refuses, and says why."""
    return partial(_with_options, list(_OPTIONS), refused)


def with_where(method: Method) -> Method:
    """For a test, which has no use for the other options."""
    return _with_options(["where"], {}, method)


def _with_options(names: list[str], refused: dict[str, str], method: Method) -> Method:
    signature = inspect.signature(method)

    @wraps(method)
    def call(self: Methods, *args: Any, **options: Any) -> Any:
        given = {name: options.pop(name, None) for name in names}
        if unknown := [name for name in options if name not in signature.parameters]:
            hint = nearest_names(unknown[0], [*list(signature.parameters)[1:], *names])
            raise TypeError(f"{method.__name__}() has no option {unknown[0]!r}. {hint}")
        signature.bind(self, *args, **options)
        given = {name: v for name, v in given.items() if not (v is None or _is_empty(v))}
        panel = self._panel()
        on_all = self._on(panel)
        if not given:
            return method(on_all, *args, **options)
        sampling = Sampling.read(panel, given.get("sample_weights"), given.get("cluster"))
        for name, reason in refused.items():
            if name in given and (name != "cluster" or (sampling and sampling.clusters)):
                raise ModelError(f"{method.__name__} takes no {name}: {reason}")

        def fit(own: Panel) -> Any:
            apart = _own_checkpoint(options, own) if "by" in given else {}
            return method(self._on(own), *args, **options | apart)

        outcome = None
        if "formula" in signature.parameters:
            formula = on_all._written(args[0] if args else options.get("formula"))
            outcome = formula.dependent.expression
        return fit_samples(fit, panel, outcome, given.get("where"), given.get("by"), sampling)

    keyword = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY, default=None)
    added = [keyword(name, annotation=_OPTIONS[name][0]) for name in names]
    parameters = [*signature.parameters.values(), *added]
    call.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    call.refused = tuple(refused)  # type: ignore[attr-defined]
    call.__doc__ = _described(method, [name for name in names if name not in refused])
    return call


def _is_empty(value: object) -> bool:
    return isinstance(value, list | tuple) and not value


def _own_checkpoint(options: dict[str, Any], panel: Panel) -> dict[str, Bootstrap]:
    vcov = options.get("vcov")
    if not (isinstance(vcov, Bootstrap) and vcov.checkpoint and panel.part):
        return {}
    stem, suffix = os.path.splitext(vcov.checkpoint)  # noqa: PTH122  (it may be a URL)
    group = hashlib.sha256(panel.part.identity.encode()).hexdigest()[:12]
    return {"vcov": replace(vcov, checkpoint=f"{stem}.{group}{suffix}")}


def _described(method: Method, names: list[str]) -> str:
    text, heading = inspect.getdoc(method) or "", "Parameters\n----------"
    entries = [f"{name}\n{textwrap.indent(_OPTIONS[name][1], '    ')}" for name in names]
    return "\n".join([text if heading in text else f"{text}\n\n{heading}", *entries])
