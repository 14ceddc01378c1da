"""The flags for the options of all methods, and the help on those of one."""

import inspect
import re
from copy import copy
from typing import get_args

import click

from xpanel import methods
from xpanel.cli.flags import descriptions_of, flags_for
from xpanel.results.long_run import Of


def _switch(flag: str, text: str) -> click.Option:
    return click.Option([flag], is_flag=True, default=None, help=text)


FOLLOW_UPS = {
    "diagnose": _switch("--diagnose", "Also try what the fit rests on."),
    "diagnose_by": click.Option(
        ["--diagnose-by"],
        multiple=True,
        help="As --diagnose, and look for shocks within these groups. Repeat it for several.",
    ),
    "cd_test": click.Option(
        ["--cd-test"],
        help="Also test the residuals: cd, cdw, cdw+, cd*, or auto for what suits the fit.",
    ),
    "exponent": _switch("--exponent", "Also estimate the exponent of dependence in the residuals."),
    "wild_test": click.Option(
        ["--wild-test"],
        help='Also test a restriction, such as "x = 0", by the wild cluster bootstrap.',
    ),
    "long_run": click.Option(
        ["--long-run"],
        type=click.Choice(get_args(Of)),
        help="Also give long-run effects: from the coefficients, or the mean of the units' own.",
    ),
}


def _descriptions(method: str, seen: tuple[str, ...] = ()) -> dict[str, str]:
    """A docstring leaves some options to the methods that it names."""
    function = methods.METHODS[method]
    found: dict[str, str] = {}
    opening = (inspect.getdoc(function) or "").partition("Parameters\n")[0]
    for other in re.findall(r"`(\w+)`", opening):
        if other in methods.METHODS and other not in (method, *seen):
            found |= _descriptions(other, (method, *seen))
    return found | descriptions_of(function)


def of_method(method: str) -> dict[str, click.Option]:
    """Without those that it refuses."""
    function = methods.METHODS[method]
    flags = flags_for(function, _descriptions(method))
    return {name: f for name, f in flags.items() if name not in getattr(function, "refused", ())}


def of_all_methods() -> dict[str, click.Option]:
    """One flag for each option of any method."""
    flags: dict[str, click.Option] = {}
    meanings: dict[str, dict[str, str | None]] = {}
    for method in methods.METHODS:
        for name, flag in of_method(method).items():
            if flags.setdefault(name, copy(flag)).type.name != flag.type.name:
                flags[name].type = click.STRING  # `given` reads numbers too
            flags[name].required = False
            meanings.setdefault(name, {})[method] = flag.help
    for name, flag in flags.items():
        text = flag.help if len(set(meanings[name].values())) == 1 else "Depends on the method."
        flag.help = f"{text} [{', '.join(meanings[name])}]"
    return flags | FOLLOW_UPS
