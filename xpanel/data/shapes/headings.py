"""Finding the periods in the header of a wide table."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from xpanel.data.formats.table import Table, folded_name
from xpanel.data.long.names import MissingColumn, locate
from xpanel.data.long.options import Options
from xpanel.data.periods import looks_like_a_period
from xpanel.errors import listed

_JOINTS = "_. -:"
_STARTS = re.compile(r"(?<!\d)\d|(?<=[_. -])[a-zA-Z]")  # where a period may begin
_ENDS = re.compile(r"[_. -]")
_YEAR = re.compile(r"(?<!\d)(1[89]|20)\d\d(?!\d)")
_WITH_A_MARK = re.compile(r"(.*\d) ?(?:[*†‡¹²³]+|\(\w{1,4}\.?\)|[eEfFpPrR])")


class Heading(NamedTuple):
    position: int
    stub: str  # "" if the name is the period alone
    period: str


def period_columns(table: Table, options: Options) -> list[Heading]:
    found, names = _find(table, options), filter(None, table.header)
    if not found and not options.stubs:  # waves, which only wide= tells from other numbers
        found = [Heading(i, "", name) for i, name in enumerate(table.header) if name.isdecimal()]
    if lacking := [stub for stub in options.stubs if all(stub != column.stub for column in found)]:
        raise MissingColumn(
            f"No column{table.within} is called {lacking[0]!r} and a period, as {lacking[0]}1990 "
            f"or {lacking[0]}_1 is. Its columns are {listed(map(repr, names))}."
        )
    if not found:
        raise MissingColumn(
            f"No column{table.within} has a period in its name, as 1990 or emp1990 has. Name what "
            "comes before a number such as 1 or 90 in stubs= (--stubs), or leave out wide= if "
            "the periods are in a column."
        )
    if not options.stubs:
        _warn_of_the_rest(table, found, options)
    return found


def _warn_of_the_rest(table: Table, found: Sequence[Heading], options: Options) -> None:
    taken = {column.position for column in found}
    rest = [
        name
        for index, name in _names(table, options).items()
        if index not in taken and _YEAR.search(name)
    ]
    if rest:
        table.warn_once(
            f"{listed(map(repr, rest), 3)}{table.within} is taken as a variable that is the same "
            "in every period, though its name has a year. Name the variables that have a column "
            "for each period in stubs= (--stubs), or rename it."
        )


def wide_hint(table: Table, options: Options) -> str:
    """What to say of a table without a column of periods, if it looks wide."""
    names = [table.header[column.position] for column in _find(table, options)]
    if len(names) < 2:
        return ""
    return (
        f"If the columns {listed(map(repr, names), 3)} are the periods, pass wide=True (--wide), "
        "and indicator= (--indicator) too if a unit has a row for each variable."
    )


def _names(table: Table, options: Options) -> dict[int, str]:
    keys = set(locate([*options.ids, *options.indicator], table).values())
    return {index: name for index, name in enumerate(table.header) if name and index not in keys}


def _find(table: Table, options: Options) -> list[Heading]:
    names = _names(table, options)
    if options.stubs:
        return list(_with_stubs(names, options.stubs))
    alone = [
        Heading(index, "", period)
        for index, name in names.items()
        if looks_like_a_period(period := name.lstrip("_").removesuffix(".0"))
    ]
    periods = {column.period for column in alone}
    alone += [  # 2020* among bare years is provisional, but beside 2020 it is something else
        Heading(index, "", marked[1])
        for index, name in names.items()
        if periods and name not in periods and (marked := _WITH_A_MARK.fullmatch(name))
        if looks_like_a_period(marked[1]) and marked[1] not in periods
    ]
    taken = {column.position for column in alone}
    by_stub: dict[str, list[Heading]] = defaultdict(list)
    for column in _split({index: name for index, name in names.items() if index not in taken}):
        by_stub[folded_name(column.stub)].append(column)
    # One column such as gdp1960 among others is a starting value, the same in every period.
    least = 2 if alone or any(len(columns) > 1 for columns in by_stub.values()) else 1
    stubbed = [
        column._replace(stub=columns[0].stub)
        for columns in by_stub.values()
        for column in columns
        if len(columns) >= least
    ]
    return sorted(alone + stubbed)


def _with_stubs(names: dict[int, str], stubs: Sequence[str]) -> Iterator[Heading]:
    for index, name in names.items():
        for stub in sorted(stubs, key=len, reverse=True):
            stem, joint = re.escape(stub), f"[{re.escape(_JOINTS)}]?"
            match = re.fullmatch(f"(?i){stem}{joint}(.+)|(.+?){joint}{stem}", name)
            period = match and (match[1] or match[2])
            # A number before the stub, or a long one after it, is part of another name.
            is_wave = match and re.fullmatch(r"\d{1,4}", match[1] or "")
            if period and (is_wave or looks_like_a_period(period)):
                yield Heading(index, stub, period)
                break


def _split(names: dict[int, str]) -> Iterator[Heading]:
    # co21990 is co2 in 1990, and emp201901 is emp in January unless emp201990 is there too.
    digits = {
        i: match for i, name in names.items() if (match := re.fullmatch(r"(.*\D)(\d{5,})", name))
    }
    numbered = {match[1] for match in digits.values() if not looks_like_a_period(match[2])}
    for index, name in names.items():
        if index in digits and digits[index][1] in numbered:
            cuts = [(name[:-4], name[-4:])]
        else:
            cuts = [(name[: m.start()], name[m.start() :]) for m in _STARTS.finditer(name)]
            ends = reversed(list(_ENDS.finditer(name)))
            cuts += [(name[m.end() :], name[: m.start()]) for m in ends]
        for stub, period in cuts:
            if stub.strip(_JOINTS) and looks_like_a_period(period):
                yield Heading(index, stub.strip(_JOINTS), period)
                break
