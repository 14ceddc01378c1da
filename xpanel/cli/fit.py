"""`xpanel fit`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from xpanel import methods
from xpanel.cli.data import open_data, table_flags
from xpanel.cli.flags import flags_for, given
from xpanel.errors import ModelError
from xpanel.estimators.bootstrap.options import Bootstrap
from xpanel.files import refuse_existing


def _method_flags() -> dict[str, click.Option]:
    flags: dict[str, click.Option] = {}
    users: dict[str, list[str]] = {}
    for method, function in methods.METHODS.items():
        for name, flag in flags_for(function).items():
            flags.setdefault(name, flag).required = False
            users.setdefault(name, []).append(method)
    for name, flag in flags.items():
        flag.help = f"{flag.help} [{', '.join(users[name])}]"
    return flags


_METHOD_FLAGS = _method_flags()
_BOOTSTRAP_FLAGS = flags_for(Bootstrap)
for _flag in _BOOTSTRAP_FLAGS.values():
    _flag.help = f"{_flag.help} [--vcov bootstrap]"


def _options(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Where a method has an option that the bootstrap has too, the bootstrap takes the flag."""
    options = given({name: flags[name] for name in _METHOD_FLAGS | _BOOTSTRAP_FLAGS})
    if options.get("vcov") == "bootstrap":
        own = {name: options.pop(name) for name in _BOOTSTRAP_FLAGS if name in options}
        return options | {"vcov": Bootstrap(**own)}
    if stray := [name for name in options if name not in _METHOD_FLAGS]:
        raise ModelError(f"--{stray[0]} is for the bootstrap. Add --vcov bootstrap.")
    return options


@click.command()
@click.argument("data")
@click.argument("formula", required=False)
@click.option(
    "--method", type=click.Choice(list(methods.METHODS)), default="ccep", show_default=True
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of the summary.")
@click.option("--output", type=click.Path(path_type=Path), help="Also save the result here.")
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
def fit(
    data: str,
    formula: str | None,
    method: str,
    as_json: bool,
    output: Path | None,
    overwrite: bool,
    **flags: Any,
) -> None:
    """Fit FORMULA, such as "y ~ lag(y) + x", to DATA: a table or a zarr store."""
    options = _options(flags)
    methods.check_options(method, options)
    if output:
        refuse_existing(output, overwrite)
    result = methods.call(open_data(data, flags), method, formula, options)
    click.echo(result.to_json().rstrip() if as_json else result)
    if output:
        result.save(output, overwrite=overwrite)


fit.params += [*table_flags().values(), *(_METHOD_FLAGS | _BOOTSTRAP_FLAGS).values()]
