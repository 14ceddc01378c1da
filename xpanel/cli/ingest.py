"""`xpanel ingest`."""

from typing import Any

import click

from xpanel.cli.data import require_keys, table_flags
from xpanel.cli.flags import flags_for, given
from xpanel.store.ingest import ingest as ingest_tables

_OWN_FLAGS = {
    name: flag
    for name, flag in flags_for(ingest_tables).items()
    if name not in ("source", "store", *table_flags())
}


@click.command(params=[*table_flags().values(), *_OWN_FLAGS.values()])
@click.argument("source", nargs=-1, required=True)
@click.argument("store")
def ingest(source: tuple[str, ...], store: str, **flags: Any) -> None:
    """Sort tables of any size into the zarr store STORE.

    Each SOURCE is a file or a glob: CSV or TSV (zipped too), Parquet, xlsx, dta, sas7bdat or sav.
    """
    options = given(ingest_tables, flags)
    require_keys(options.get("unit", []), options.get("time", []), options)
    click.echo(ingest_tables(source, store, **options))
