"""What the user says of the tables."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from xpanel.data.calendar import Frequency
from xpanel.data.formats.decoding import require_encoding
from xpanel.data.formats.table import Keys, folded_name
from xpanel.data.panel import TIME
from xpanel.errors import DataError, listed

_LISTS = ("text", "missing", "stubs", "indicator", "by_label", "by_code")
_CHOICES = {"decimal": (".", ","), "date_order": ("dmy", "mdy"), "wide": (True, False)}


@dataclass(frozen=True)
class Options:
    ids: list[str]
    time_parts: list[str]
    columns: list[str] | None
    freq: Frequency
    text: list[str]
    missing: list[str]
    decimal: str | None
    date_order: str | None
    encoding: str | None
    sheet: str | None
    wide: bool
    stubs: list[str]
    indicator: list[str]
    value: str | None
    by_label: list[str]
    by_code: list[str]

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        """From all the arguments of a reader, so that none can fail to be passed on."""
        for option, choices in _CHOICES.items():
            if (value := given[option]) is not None and value not in choices:
                raise DataError(f"{option}={value!r} is not one of {listed(map(repr, choices))}.")
        require_encoding(given.get("encoding"))
        lists = {option: _names(given.get(option)) for option in _LISTS}
        wide = bool(given["wide"] or lists["stubs"])
        freq, columns = given["freq"], given["columns"]
        options = cls(
            ids=_names(given["unit"]),
            time_parts=_names(given["time"]) or ([TIME] if wide else []),
            columns=None if columns is None else list(dict.fromkeys(_names(columns))),
            freq=int(freq) if isinstance(freq, Integral) else freq,  # it goes into JSON
            decimal=given["decimal"],
            date_order=given["date_order"],
            encoding=given.get("encoding"),
            sheet=given.get("sheet"),
            wide=wide,
            value=None if given["value"] is None else str(given["value"]),
            **lists,
        )
        options._refuse_contradictions()
        return options

    def _refuse_contradictions(self) -> None:
        keys = [*self.ids, *self.time_parts]
        if not self.time_parts:
            raise DataError(
                "Name the column of periods in time= (--time), or pass wide=True (--wide) if each "
                "period has a column."
            )
        if not self.ids or len(set(keys)) < len(keys):
            raise DataError(f"unit and time must name different columns, not {listed(keys)}.")
        if len(self.time_parts) > (1 if self.wide else 3):
            raise DataError(
                f"time= names {listed(self.time_parts)}. Give one column, a year and a part of it, "
                "or a year, a month and a day; for a wide table, one name for its periods."
            )
        if self.value is not None and not (self.wide or self.indicator):
            raise DataError("value= goes with wide=True or indicator=. Add one, or leave it out.")
        for options, one, other in (
            ("indicator= and unit= or time=", self.indicator, keys),
            ("value= and unit=, time= or indicator=", _names(self.value), keys + self.indicator),
            ("text= and time=", self.text, self.time_parts),
            ("by_label= and by_code=", self.by_label, self.by_code),
        ):
            if both := [name for name in one if folded_name(name) in map(folded_name, other)]:
                raise DataError(f"{both[0]!r} cannot be in both {options}. Take it out of one.")

    @property
    def time(self) -> str:
        """What the one column of periods is called, once the table is long."""
        return ", ".join(self.time_parts)

    @property
    def keys(self) -> list[str]:
        return [*self.ids, self.time]

    @property
    def header_keys(self) -> Keys:
        return Keys([*self.ids, *self.indicator], [] if self.wide else self.time_parts)


def _names(given: object) -> list[str]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        return [str(name) for name in given]
    return [] if given is None else [str(given)]
