"""`xpanel fit`."""

from pathlib import Path
from typing import Any

import click

from xpanel import methods
from xpanel.cli.data import open_data, table_flags
from xpanel.cli.flags import flags_for, given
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
    options = given({name: flags[name] for name in _METHOD_FLAGS})
    methods.check_options(method, options)
    if output:
        refuse_existing(output, overwrite)
    result = methods.call(open_data(data, flags), method, formula, options)
    click.echo(result.to_json().rstrip() if as_json else result)
    if output:
        result.save(output, overwrite=overwrite)


fit.params += [*table_flags().values(), *_METHOD_FLAGS.values()]
