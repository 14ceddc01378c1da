"""`xpanel fit`."""

from collections.abc import Mapping
from typing import Any, get_args

import click

from xpanel import methods
from xpanel.cli.data import open_data, table_flags
from xpanel.cli.flags import flags_for, given
from xpanel.errors import ModelError
from xpanel.files import refuse_existing
from xpanel.fitting.inference.bootstrap.options import Bootstrap
from xpanel.results.long_run import Of


def _method_flags() -> dict[str, click.Option]:
    """One flag for each option of any method, with each of its meanings in the help."""
    flags: dict[str, click.Option] = {}
    meanings: dict[str, dict[str, list[str]]] = {}
    for method, function in methods.METHODS.items():
        for name, flag in flags_for(function).items():
            if flags.setdefault(name, flag).type.name != flag.type.name:
                flags[name].type = click.STRING  # `given` reads numbers too
            flags[name].required = False
            users = meanings.setdefault(name, {})
            users.setdefault(flag.help or next(iter(users), ""), []).append(method)
    for name, flag in flags.items():
        flag.help = " ".join(f"{text} [{', '.join(of)}]" for text, of in meanings[name].items())
    residual_test = "Also test the residuals: cd, cdw, cdw+, cd*, or auto for what suits the fit."
    wild_test = 'Also test a restriction, such as "x = 0", by the wild cluster bootstrap.'
    exponent = "Also estimate the exponent of dependence in the residuals."
    diagnose = "Also try what the fit rests on."
    diagnose_by = "As --diagnose, and look for shocks within these groups. Repeat it for several."
    long_run = "Also give long-run effects: from the coefficients, or the mean of the units' own."
    return flags | {
        "diagnose": click.Option(["--diagnose"], is_flag=True, default=None, help=diagnose),
        "diagnose_by": click.Option(["--diagnose-by"], multiple=True, help=diagnose_by),
        "cd_test": click.Option(["--cd-test"], help=residual_test),
        "exponent": click.Option(["--exponent"], is_flag=True, default=None, help=exponent),
        "wild_test": click.Option(["--wild-test"], help=wild_test),
        "long_run": click.Option(["--long-run"], type=click.Choice(get_args(Of)), help=long_run),
    }


_METHOD_FLAGS = _method_flags()
_BOOTSTRAP_FLAGS = flags_for(Bootstrap)
for _name, _flag in _BOOTSTRAP_FLAGS.items():
    _also = f" {_METHOD_FLAGS[_name].help}" if _name in _METHOD_FLAGS else ""
    _flag.help = f"{_flag.help} [--vcov bootstrap]{_also}"


def _options(method: str, flags: Mapping[str, Any]) -> dict[str, Any]:
    """Where a method has an option that the bootstrap has too, the bootstrap takes the flag."""
    names = _METHOD_FLAGS | _BOOTSTRAP_FLAGS
    options = given(methods.METHODS[method], {name: flags[name] for name in names})
    if options.get("vcov") == "bootstrap":
        own = {name: options.pop(name) for name in _BOOTSTRAP_FLAGS if name in options}
        return options | {"vcov": Bootstrap(**methods.from_text(Bootstrap, own))}
    known = methods.options_of(methods.METHODS[method])
    if stray := [name for name in options if name in _BOOTSTRAP_FLAGS and name not in known]:
        raise ModelError(f"--{stray[0]} is for the bootstrap. Add --vcov bootstrap.")
    return options


@click.command()
@click.argument("data")
@click.argument("formula", required=False)
@click.option(
    "--method", type=click.Choice(list(methods.METHODS)), default="ccep", show_default=True
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of the summary.")
@click.option("--output", type=click.Path(), help="Also save the result here.")
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
def fit(
    data: str,
    formula: str | None,
    method: str,
    as_json: bool,
    output: str | None,
    overwrite: bool,
    **flags: Any,
) -> None:
    """Fit FORMULA, such as "y ~ lag(y) + x", to DATA: a table or a zarr store.

    A test is a method too. One that tests a variable takes it in place of FORMULA.
    """
    options = _options(method, flags)
    methods.check_options(method, options)
    if output:
        refuse_existing(output, overwrite)
    result = methods.call(open_data(data, flags), method, formula, options)
    click.echo(result.to_json().rstrip() if as_json else result)
    if output:
        result.save(output, overwrite=overwrite)


fit.params += [*table_flags().values(), *(_METHOD_FLAGS | _BOOTSTRAP_FLAGS).values()]
