"""`xpanel fit`."""

from collections.abc import Mapping, Sequence
from typing import Any

import click
from click.core import ParameterSource

from xpanel import methods
from xpanel.cli import method_flags
from xpanel.cli.data import open_data, table_flags
from xpanel.cli.flags import flags_for, given
from xpanel.errors import ModelError
from xpanel.files import refuse_existing
from xpanel.fitting.inference.bootstrap.options import Bootstrap

_METHOD_FLAGS = method_flags.of_all_methods()
_BOOTSTRAP_FLAGS = flags_for(Bootstrap)
for _name, _flag in _BOOTSTRAP_FLAGS.items():
    _also = " Otherwise it goes to a method that has one." if _name in _METHOD_FLAGS else ""
    _flag.help = f"With --vcov bootstrap: {_flag.help}{_also}"


class _Fit(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """After --method, only the flags that it takes."""
        if ctx.get_parameter_source("method") is not ParameterSource.COMMANDLINE:
            return super().format_options(ctx, formatter)
        method, every = ctx.params["method"], _METHOD_FLAGS | _BOOTSTRAP_FLAGS
        own = method_flags.of_method(method)
        sections: dict[str, Sequence[click.Parameter]] = {
            "Options": [flag for flag in self.get_params(ctx) if flag.name not in every],
            f"Options of {method}": list(own.values()),
            "After the fit": list(method_flags.FOLLOW_UPS.values()) * methods.is_fit(method),
            "Bootstrap": list(_BOOTSTRAP_FLAGS.values()) * ("vcov" in own),
        }
        for title, flags in sections.items():
            if rows := [row for flag in flags if (row := flag.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(rows)
        return None


def _options(method: str, flags: Mapping[str, Any]) -> dict[str, Any]:
    """Where a method has an option that the bootstrap has too, the bootstrap takes the flag."""
    names = _METHOD_FLAGS | _BOOTSTRAP_FLAGS
    options = given(methods.METHODS[method], {name: flags[name] for name in names})
    if options.get("vcov", options.get("correction")) == "bootstrap":
        own = {name: options.pop(name) for name in _BOOTSTRAP_FLAGS if name in options}
        return options | {"vcov": Bootstrap(**methods.from_text(Bootstrap, own))}
    known = methods.options_of(methods.METHODS[method])
    if stray := [name for name in options if name in _BOOTSTRAP_FLAGS and name not in known]:
        raise ModelError(f"--{stray[0]} is for the bootstrap. Add --vcov bootstrap.")
    return options


@click.command(cls=_Fit)
@click.argument("data")
@click.argument("formula", required=False)
@click.option(
    "--method",
    type=click.Choice(list(methods.METHODS)),
    default="ccep",
    show_default=True,
    is_eager=True,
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

    A test is a method too. One that tests a variable takes it in place of FORMULA. For the
    flags of one method, write --method NAME --help.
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
