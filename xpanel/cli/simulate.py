"""`xpanel simulate`, with a subcommand for each design."""

import inspect
from typing import Any

import click

from xpanel import simulate as designs
from xpanel.cli.flags import flags_for, given
from xpanel.store.write import save_panel


def _design_command(name: str) -> click.Command:
    design = getattr(designs, name)
    flags = [flag for option, flag in flags_for(design).items() if option != "chunk_units"]
    description = (inspect.getdoc(design) or "").partition("Parameters\n")[0]

    @click.command(name.replace("_", "-"), params=list(flags), help=description)
    @click.argument("store")
    @click.option("--overwrite", is_flag=True, help="Replace STORE if it exists.")
    def command(store: str, overwrite: bool, **options: Any) -> None:
        ds = design(**given(design, options))
        save_panel(ds, store, overwrite=overwrite)
        n_units, n_periods = ds.sizes["unit"], ds.sizes["time"]
        click.echo(f"Wrote {n_units:,} units x {n_periods} periods to {store}: {ds.formula}")

    return command


@click.group(commands=[_design_command(name) for name in designs.__all__ if name != "monte_carlo"])
def simulate() -> None:
    """Write a register, or one of the papers' Monte Carlo designs, to a zarr store."""
