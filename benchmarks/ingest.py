"""Speed and memory of `xp.ingest` on shuffled rows with text ids. Needs 15 GB under TMPDIR."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from harness import compare, in_fresh_process, run
from pyarrow import csv, parquet

import xpanel as xp

N_PERIODS = 20
MILLION = 1_000_000
KEYS = {"unit": "firm", "time": "year"}


def shuffled_rows(n_rows: int, first_year: int = 2000, n_periods: int = N_PERIODS) -> Iterator:
    """A balanced panel of three variables, in wholly random order."""
    random = np.random.default_rng(0)
    for cells in np.split(random.permutation(n_rows), max(1, n_rows // MILLION)):
        units, years = np.divmod(cells, n_periods)
        digits = pc.utf8_lpad(pa.array(units * 7919 % 10**9).cast(pa.string()), 9, "0")
        keys = {"firm": pc.binary_join_element_wise("F", digits, ""), "year": first_year + years}
        yield pa.table(keys | {name: random.normal(size=len(cells)) for name in "yxz"})


@contextmanager
def table(name: str, pieces: Iterator) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        path, first = Path(folder) / name, next(pieces)
        writer_type = csv.CSVWriter if path.suffix == ".csv" else parquet.ParquetWriter
        with writer_type(path, first.schema) as writer:
            writer.write_table(first)
            for piece in pieces:
                writer.write_table(piece)
        os.sync()  # write-back would compete with what is timed
        yield path


def with_xpanel(source: Path, store: Path, memory_limit: str = "2GB") -> None:
    xp.ingest(source, store, **KEYS, memory_limit=memory_limit)


def with_pandas(source: Path, store: Path) -> None:
    rows = pd.read_csv(source) if source.suffix == ".csv" else pd.read_parquet(source)
    rows.set_index(["firm", "year"]).to_xarray().to_zarr(store, consolidated=False)


def timer(work: Callable, source: Path, *options: str) -> Callable[[], float]:
    def seconds() -> float:
        store = source.with_name("panel.zarr")
        elapsed, peak = in_fresh_process(work, source, store, *options)
        label = " ".join([work.__name__, source.name, *options])
        print(f"    {label}: {elapsed:.1f} s, peak {peak:.2f} GB", flush=True)
        shutil.rmtree(store)
        return elapsed

    return seconds


def against_pandas(name: str = "10m.parquet", repeats: int = 5) -> None:
    with table(name, shuffled_rows(10 * MILLION)) as source:
        timers = {"ingest": timer(with_xpanel, source), "pandas": timer(with_pandas, source)}
        compare(f"10 million rows, {source.suffix}", timers, repeats, warm_up=False)


def csv_against_pandas() -> None:
    against_pandas("10m.csv", repeats=3)


def scaling() -> None:
    with (
        table("100m.parquet", shuffled_rows(100 * MILLION)) as large,
        table("10m.parquet", shuffled_rows(10 * MILLION)) as small,
    ):
        timers = {"100 million": timer(with_xpanel, large), "10 million": timer(with_xpanel, small)}
        compare("Parquet rows", timers, repeats=2, warm_up=False)


def with_a_new_year(source: Path, store: Path, earlier: str) -> None:
    shutil.copytree(earlier, store)
    xp.ingest(source, store, **KEYS, append=True)


def appending() -> None:
    with (
        table("10m.parquet", shuffled_rows(10 * MILLION)) as source,
        table("2020.parquet", shuffled_rows(MILLION // 2, 2020, n_periods=1)) as year,
    ):
        with_xpanel(source, earlier := source.with_name("earlier.zarr"))
        timers = {
            "append a year": timer(with_a_new_year, year, str(earlier)),
            "ingest 20 years": timer(with_xpanel, source),
        }
        compare("500,000 units", timers, repeats=3, warm_up=False)


def least_memory() -> None:
    with table("10m.parquet", shuffled_rows(10 * MILLION)) as source:
        timers = {limit: timer(with_xpanel, source, limit) for limit in ("700MB", "2GB")}
        compare("10 million Parquet rows by memory limit", timers, repeats=2, warm_up=False)


if __name__ == "__main__":
    run(against_pandas, csv_against_pandas, scaling, appending, least_memory)
