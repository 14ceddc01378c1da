"""Telling a file's format, and reading it as a table."""

from xpanel.data.formats import delimited, stata, statistical, typed, workbook
from xpanel.data.formats.failures import reading
from xpanel.data.formats.table import Keys, Table
from xpanel.errors import DataError
from xpanel.files.locations import Location


def open_table(file: Location, keys: Keys, encoding: str | None, sheet: str | None) -> Table:
    with reading(file):
        start, name = file.fs.cat_file(file.path, 0, 16), file.path.lower()
        if not start:
            raise DataError(f"{file} is empty. Export it again.")
        if start.startswith(b"PAR1") or name.endswith(".parquet"):
            return typed.ParquetTable(file)
        if start.startswith(b"<stata_dta>") or name.endswith(".dta"):
            return stata.StataTable(file, encoding)
        if name.endswith(".sas7bdat"):
            return statistical.SasTable(file, encoding)
        if start.startswith((b"$FL2", b"$FL3")) or name.endswith((".sav", ".zsav")):
            return statistical.SpssTable(file, encoding)
        if start.startswith(b"PK\x03\x04") and not name.endswith((".zip", ".ods")):
            return workbook.SheetTable(file, keys, sheet)
        return delimited.DelimitedTable(file, keys, encoding)
