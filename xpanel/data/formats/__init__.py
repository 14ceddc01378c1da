"""Finding files, and telling their formats."""

import glob
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

from xpanel.data.formats import delimited, statistical, typed, workbook
from xpanel.data.formats.decoding import require_encoding
from xpanel.data.formats.failures import reading
from xpanel.data.formats.table import Table
from xpanel.data.locations import Location
from xpanel.errors import DataError
from xpanel.files import PathLike

Sources: TypeAlias = PathLike | Iterable[PathLike]


def open_tables(
    sources: Sources, keys: Sequence[str], encoding: str | None, sheet: str | None
) -> list[Table]:
    """A table for each file. A header is known by its having the `keys`."""
    if hasattr(sources, "columns"):
        raise DataError("Expected files, not a DataFrame. Use xpanel.from_dataframe for that.")
    require_encoding(encoding)
    is_list = isinstance(sources, Iterable) and not isinstance(sources, str | os.PathLike)
    named: Iterable = sources if is_list else [sources]  # type: ignore[assignment]
    files = [file for source in named for file in _matches(Location.of(source))]
    if not files:
        raise DataError("The list of files is empty. Name at least one.")
    tables = [_open_table(file, keys, encoding, sheet) for file in files]
    if sheet is not None and not any(isinstance(table, workbook.SheetTable) for table in tables):
        raise DataError(f"sheet={sheet!r} is for xlsx files, and {files[0]} is none. Leave it out.")
    return tables


def _matches(source: Location) -> list[Location]:
    fs = source.fs
    with reading(source):
        if fs.isfile(source.path):
            return [source]
        if fs.isdir(source.path):
            raise DataError(f"{source} is a folder. Name its files, as in '{source}/*.csv'.")
        if source.is_local and "://" not in source.name:
            # Not the absolute path: brackets in the working directory are no part of the pattern.
            pattern = os.path.expanduser(source.name)  # noqa: PTH111
            found = [Location.of(path) for path in glob.glob(pattern, recursive=True)]  # noqa: PTH207
        else:
            paths = fs.glob(source.path)
            found = [replace(source, path=path, name=fs.unstrip_protocol(path)) for path in paths]
        files = sorted((file for file in found if not fs.isdir(file.path)), key=str)
    if not files:
        raise DataError(f"There is no file {source}. Check the path.")
    return files


def _open_table(
    file: Location, keys: Sequence[str], encoding: str | None, sheet: str | None
) -> Table:
    with reading(file):
        start, name = file.fs.cat_file(file.path, 0, 16), file.path.lower()
        if not start:
            raise DataError(f"{file} is empty. Export it again.")
        if start.startswith(b"PAR1") or name.endswith(".parquet"):
            return typed.ParquetTable(file)
        if start.startswith(b"<stata_dta>") or name.endswith(".dta"):
            return statistical.StataTable(file)
        if name.endswith(".sas7bdat"):
            return statistical.SasTable(file, encoding)
        if start.startswith(b"PK\x03\x04") and not name.endswith((".zip", ".ods")):
            return workbook.SheetTable(file, keys, sheet)
        return delimited.DelimitedTable(file, keys, encoding)
