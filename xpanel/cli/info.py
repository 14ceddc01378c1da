"""`xpanel info`."""

from typing import Any

import click

from xpanel.accessor import PanelAccessor
from xpanel.cli.data import open_data, table_flags


@click.command(params=list(table_flags().values()))
@click.argument("data")
def info(data: str, **flags: Any) -> None:
    """Describe the size, balance and gaps of DATA: a table or a zarr store."""
    click.echo(PanelAccessor(open_data(data, flags)).describe())
