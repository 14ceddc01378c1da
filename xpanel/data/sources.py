"""Finding the files that the user means, and opening each as a long table."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias
from urllib.parse import unquote

from xpanel.data.formats import open_table
from xpanel.data.formats.archives import members
from xpanel.data.formats.failures import reading
from xpanel.data.formats.files import is_a_part
from xpanel.data.formats.table import Table, folded_name
from xpanel.data.formats.typed import ParquetTable
from xpanel.data.formats.workbook import SheetTable
from xpanel.data.long.names import MissingColumn
from xpanel.data.long.options import Options
from xpanel.data.shapes import as_long
from xpanel.errors import DataError, listed, warn
from xpanel.files import PathLike
from xpanel.files.locations import Location

Sources: TypeAlias = PathLike | Iterable[PathLike]

_FIELD = re.compile(r"\{(\w[\w ]*)\}")
_HIVE_FOLDER = re.compile(r"(?:^|(?<=[/\\]))(\w[\w %]*)=([^/\\]*)(?=[/\\])")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_BOOKKEEPING = re.compile(r"_SUCCESS|_(common_)?metadata|_(started|committed)_\d+|\..*\.crc")
_TABLE_ENDING = re.compile(
    r"(?i)(^[^.]*|\.(csv|tsv|tab|txt|dat|gz|bz2|xz|parquet|dta|z?sav|sas7bdat|xlsx))$"
)


class _File(NamedTuple):
    location: Location
    fields: dict[str, str]  # that its name fills in, where the source has such as {year}


def open_tables(sources: Sources, options: Options) -> list[Table]:
    if hasattr(sources, "columns"):
        raise DataError("Expected files, not a DataFrame. Use xpanel.from_dataframe for that.")
    is_list = isinstance(sources, Iterable) and not isinstance(sources, str | os.PathLike)
    named: Iterable = sources if is_list else [sources]  # type: ignore[assignment]
    files = [file for source in named for file in _matches(Location.of(source))]
    if not files:
        raise DataError("The list of files is empty. Name at least one.")
    contents = [_contents(file.location) for file in files]
    shown = _folder_columns([part for parts in contents for part in parts], options)
    tables = [
        table
        for file, parts in zip(files, contents, strict=True)
        for table in _opened(file, parts, shown, options)
    ]
    if not tables:
        raise DataError(
            f"{listed((file.location for file in files), 3)} has no rows. Check the file, or the "
            "selection made from it."
        )
    if options.sheet is not None and not any(isinstance(t.origin, SheetTable) for t in tables):
        raise DataError(
            f"sheet={options.sheet!r} is for xlsx files, and {tables[0].name} is none. Leave it "
            "out."
        )
    return tables


def is_dataset_folder(folder: Location) -> bool:
    """Whether it holds one table in parts, as Spark, Dask and Arrow write them."""
    parts = [name for name in folder.entries() if not _BOOKKEEPING.fullmatch(name)]
    return bool(parts) and all(re.match(r"\w[\w %]*=|part[-.]\d|.*\.parquet$", n) for n in parts)


def _matches(source: Location) -> list[_File]:
    with reading(source):
        if source.fs.isfile(source.path):
            return [_File(source, {})]
        if not source.fs.isdir(source.path):
            found = _glob(source)
        elif is_dataset_folder(source):
            found = [source / name for name in source.files()]
        else:
            raise DataError(f"{source} is a folder. Name its files, as in '{source}/*.csv'.")
    files = [
        _File(file, fields)
        for file in sorted(found, key=str)
        if not _BOOKKEEPING.fullmatch(file.last_part)
        and (fields := _fields(source.name, file.name)) is not None
    ]
    if not files:
        raise DataError(f"There is no file {source}. Check the path.")
    return files


def _glob(source: Location) -> list[Location]:
    fs = source.fs
    if source.is_local and "://" not in source.name:
        # Not the absolute path: brackets in the working directory are no part of the pattern.
        pattern = _FIELD.sub("*", os.path.expanduser(source.name))  # noqa: PTH111
        found = [Location.of(path) for path in glob.glob(pattern, recursive=True)]  # noqa: PTH207
    else:
        paths = fs.glob(_FIELD.sub("*", source.path))
        found = [replace(source, path=path, name=fs.unstrip_protocol(path)) for path in paths]
    return [file for file in found if not fs.isdir(file.path)]


def _fields(pattern: str, name: str) -> dict[str, str] | None:
    """What stands in `name` for each {field} of the pattern that found it."""
    fields = _FIELD.findall(pattern)
    if not fields:
        return {}
    pattern, name = pattern.replace(os.sep, "/"), name.replace(os.sep, "/")
    tail = pattern[pattern.rfind("/", 0, pattern.index(f"{{{fields[0]}}}")) + 1 :]
    wild = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]"}
    expression = "".join(
        "([^/]+?)"
        if _FIELD.fullmatch(piece)
        else wild.get(piece, "[^/]" if piece.startswith("[") else re.escape(piece))
        for piece in re.findall(r"\{\w[\w ]*\}|\*\*/|\[.+?\]|.", tail)
    )
    match = re.search(f"(?:^|/){expression}$", name)
    return dict(zip(fields, match.groups(), strict=True)) if match else None


def _contents(file: Location) -> list[Location]:
    with reading(file):
        inside = members(file)
    return [file] if inside is None else inside


def _folders(file: Location) -> dict[str, str | None]:
    pairs = _HIVE_FOLDER.findall(file.name)
    return {unquote(key): None if text == _HIVE_NULL else unquote(text) for key, text in pairs}


def _folder_columns(files: Sequence[Location], options: Options) -> set[str]:
    """The columns that folders such as year=2019 give: those that are named, or that vary."""
    each = [_folders(file) for file in files]
    named = [*options.ids, *options.time_parts, *options.indicator, *(options.columns or ())]
    return {
        name
        for name in set().union(*each)
        if folded_name(name) in map(folded_name, named) or len({f.get(name) for f in each}) > 1
    }


def _opened(
    file: _File, parts: Sequence[Location], shown: set[str], options: Options
) -> Iterator[Table]:
    """An archive's tables. It may also hold a manual, or a table of the indicators' names."""
    is_archive = parts != [file.location]
    skipped: dict[str, DataError | None] = {}
    for part in parts:
        name = part.last_part
        if is_archive and not _TABLE_ENDING.search(name):
            skipped[name] = None
            continue
        with reading(part):
            if is_a_part(part) and not part.fs.size(part.path):
                continue
        table = open_table(part, options.header_keys, options.encoding, options.sheet)
        if isinstance(table, ParquetTable) and not table.n_rows:
            continue
        folders = {key: text for key, text in _folders(part).items() if key in shown}
        try:
            yield as_long(table, options, folders | file.fields)
        except MissingColumn as error:
            if not is_archive:
                raise
            skipped[name] = error
    if len(skipped) == len(parts):
        nothing = DataError(f"{file.location} holds no table that xpanel reads. Unpack it.")
        raise next(filter(None, skipped.values()), nothing)
    if skipped:
        warn(f"{listed(skipped, 5)} in {file.location} left out, as no table with the key columns.")
