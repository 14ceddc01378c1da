"""The `xpanel` command."""

import logging
import warnings
from importlib import import_module
from typing import Any

import click

from xpanel.errors import PanelError, PanelWarning
from xpanel.version import __version__

# Each is imported only to be run, so that `xpanel --help` answers at once.
_SUMMARIES = {
    "fit": "Fit a formula to a table or a store.",
    "info": "Describe the size, balance and gaps of a table or a store.",
    "ingest": "Sort tables of any size into a zarr store.",
    "run": "Fit the models of a job file, on this machine or on a cluster.",
    "simulate": "Write a simulated panel.",
}


class _Mistake(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        return name, command and getattr(import_module(f"xpanel.cli.{name}"), str(name)), rest

    def invoke(self, ctx: click.Context) -> Any:
        """Turn xpanel's errors, warnings and log into plain lines on standard error."""
        logger, handler = logging.getLogger("xpanel"), logging.StreamHandler()
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        try:
            with warnings.catch_warnings(action="always", category=PanelWarning):
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except PanelError as error:
            raise _Mistake(str(error)) from error
        finally:
            logger.removeHandler(handler)


def _show_warning(message: Warning | str, *_args: Any, **_kwargs: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


@click.group(
    cls=_Commands, commands=[click.Command(name, help=text) for name, text in _SUMMARIES.items()]
)
@click.version_option(__version__, prog_name="xpanel")
def main() -> None:
    """Panel regressions with unobserved common factors, on a table or a zarr store."""
