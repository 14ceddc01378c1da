"""The `xpanel` command."""

import logging
import warnings
from typing import Any

import click

from xpanel.cli.fit import fit
from xpanel.cli.info import info
from xpanel.cli.ingest import ingest
from xpanel.cli.run import run
from xpanel.cli.simulate import simulate
from xpanel.errors import PanelError, PanelWarning
from xpanel.version import __version__


class _Mistake(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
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


@click.group(cls=_Commands, commands=[fit, info, ingest, run, simulate])
@click.version_option(__version__, prog_name="xpanel")
def main() -> None:
    """Panel regressions with unobserved common factors, on a table or a zarr store."""
