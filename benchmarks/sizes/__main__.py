"""`python -m benchmarks.sizes`, from the project's root."""

import json
import os
import pkgutil
from contextlib import AbstractContextManager
from importlib import import_module
from pathlib import Path

import click
import dask

from benchmarks.sizes import table
from benchmarks.sizes.study import Rates, Row, simulate

HERE = Path(__file__).parent
FINISHED = HERE / "finished.json"
REPLICATIONS = 500


def families() -> dict[str, list[Row]]:
    """The `ROWS` of every module here that has them."""
    names = [module.name for module in pkgutil.iter_modules([HERE]) if module.name != "__main__"]
    modules = {name: import_module(f"benchmarks.sizes.{name}") for name in names}
    return {name: module.ROWS for name, module in modules.items() if hasattr(module, "ROWS")}


def scheduler(workers: int) -> AbstractContextManager:
    if workers == 1:
        return dask.config.set(scheduler="sync")
    from distributed import Client

    return Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


def read_finished() -> dict[str, list[list[float]]]:
    return json.loads(FINISHED.read_text()) if FINISHED.exists() else {}


def rates(row: Row, n_units: int, replications: int, again: bool) -> list[Rates]:
    key = f"{table.lead(row, n_units)} {row.recommended and row.recommended[0]} | {replications}"
    if not again and key in (finished := read_finished()):
        return [Rates(*figures) for figures in finished[key]]
    found = simulate(row, n_units, replications)
    draft = FINISHED.with_suffix(f".{os.getpid()}")
    draft.write_text(json.dumps(read_finished() | {key: found}, indent=1))
    draft.replace(FINISHED)
    return found


@click.command()
@click.argument("names", nargs=-1)
@click.option("--replications", default=REPLICATIONS, show_default=True)
@click.option("--workers", default=os.cpu_count(), help="Processes; one per core by default.")
@click.option("--again", is_flag=True, help="Rerun lines that have finished before.")
@click.option("--write", is_flag=True, help="Put each line into docs/sizes.md.")
def main(names: tuple[str, ...], replications: int, workers: int, again: bool, write: bool) -> None:
    """Print the size of each test, for the families or estimators in NAMES, or for all."""
    rows = [(family, row) for family, own in families().items() for row in own]
    known = {name for family, row in rows for name in (family, row.estimator)}
    if unknown := set(names) - known:
        raise click.UsageError(f"No rows for {sorted(unknown)}. Choose from {sorted(known)}.")
    if write and replications != REPLICATIONS:
        raise click.UsageError(f"The manual's table has {REPLICATIONS} replications.")
    leads = [table.lead(row, n_units) for _, row in rows for n_units in row.n_units]
    print(table.HEADER)
    with scheduler(workers):
        for family, row in rows:
            if names and not {family, row.estimator} & set(names):
                continue
            for n_units in row.n_units:
                line = table.line(row, n_units, rates(row, n_units, replications, again))
                print(line, flush=True)
                if write:
                    table.write(leads, {table.lead(row, n_units): line})


if __name__ == "__main__":
    main()
