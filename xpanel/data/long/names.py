"""Matching the columns of several tables by name, whatever their letter case."""

from collections.abc import Callable, Sequence

from xpanel.data.formats.table import Table, folded_name
from xpanel.data.long.options import Options
from xpanel.data.panel import TIME, UNIT
from xpanel.errors import DataError, listed, nearest_names, warn


class MissingColumn(DataError):
    """A table lacks a column, and so may not be one of those that are meant."""


def locate(names: Sequence[str], table: Table) -> dict[str, int]:
    """The position of each name that the table has. An exact match goes before any other."""
    found: dict[str, int] = {}
    exact: dict[str, list[int]] = {name: [] for name in names}
    spare: dict[str, list[int]] = {}
    for index, name in enumerate(table.header):
        if name in exact:
            exact[name].append(index)
        elif name:
            spare.setdefault(folded_name(name), []).append(index)
    for name in names:
        matches = exact[name] or spare.pop(folded_name(name), [])
        if len(matches) > 1:
            raise DataError(f"The column {name!r} occurs twice{table.within}. Rename one.")
        if matches:
            found[name] = matches[0]
    return found


def choose_variables(tables: Sequence[Table], options: Options) -> list[str]:
    """The columns to keep beside the keys, each spelt as it was first met."""
    keys = options.keys
    if options.columns is None:
        names: list[str] = []
        for table in tables:
            known = set(locate([*keys, *names], table).values())
            names += [n for index, n in enumerate(table.header) if n and index not in known]
    else:
        names = [name for name in options.columns if name not in (*keys, *options.time_parts)]
        require_columns([*keys, *names], tables)
    found = [locate([*keys, *names], table) for table in tables]
    stacked = {
        name
        for table, has in zip(tables, found, strict=True)
        for name, index in has.items()
        if table.facts(index).is_stacked
    }
    gaps = {
        name: lacking
        for name in names
        if name not in stacked  # each indicator may well have a file of its own
        and (lacking := [t.name for t, has in zip(tables, found, strict=True) if name not in has])
    }
    if gaps:
        absences = [f"{name!r} is not in {listed(files, 2)}" for name, files in gaps.items()]
        warn(
            f"{listed(absences, 5)}. It is taken as missing there; if a column was renamed, give "
            "it one name in all files."
        )
    return names


def among(names: Sequence[str], known: Sequence[str]) -> set[str]:
    """Those of the `known` columns that `names` mean."""
    by_fold = {folded_name(name): name for name in known}
    for name in names:
        if folded_name(name) not in by_fold:
            raise DataError(f"There is no variable {name!r}. {nearest_names(name, known)}")
    return {name if name in known else by_fold[folded_name(name)] for name in names}


def free_name(column: str, columns: Sequence[str]) -> str:
    name = column
    if name in (UNIT, TIME):
        while name in columns:
            name += "_"
        warn(f"The column {column!r} is called {name!r} in the panel: a dimension has its name.")
    return name


def require_columns(
    names: Sequence[str], tables: Sequence[Table], hint: Callable[[], str] = str
) -> None:
    found = {name for table in tables for name in locate(names, table)}
    for name in names:
        if name not in found:
            known = dict.fromkeys(column for table in tables for column in table.header if column)
            where = tables[0].within if len(tables) == 1 else " in any file"
            advice = f"{nearest_names(name, known)} {hint()}".rstrip()
            raise MissingColumn(f"There is no column {name!r}{where}. {advice}")
