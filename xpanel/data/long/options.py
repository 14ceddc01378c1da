"""What the user says of the tables."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral

from xpanel.data.calendar import Frequency
from xpanel.errors import DataError, listed


@dataclass(frozen=True)
class Options:
    ids: list[str]
    time: str
    columns: list[str] | None
    freq: Frequency
    text: list[str]
    missing: list[str]
    decimal: str | None
    date_order: str | None

    @classmethod
    def of(
        cls,
        unit: object,
        time: object,
        *,
        columns: object = None,
        freq: Frequency = None,
        text: object = (),
        missing: object = (),
        decimal: str | None = None,
        date_order: str | None = None,
    ) -> "Options":
        ids, keys = _names(unit), [*_names(unit), *_names(time)]
        if not ids or len(set(keys)) != len(ids) + 1 or len(keys) != len(ids) + 1:
            raise DataError(f"unit and time must name different columns, not {listed(keys)}.")
        for option, value, choices in (
            ("decimal", decimal, (".", ",")),
            ("date_order", date_order, ("dmy", "mdy")),
        ):
            if value is not None and value not in choices:
                raise DataError(f"{option}={value!r} is not one of {listed(map(repr, choices))}.")
        freq = int(freq) if isinstance(freq, Integral) else freq  # it goes into JSON
        chosen = None if columns is None else list(dict.fromkeys(_names(columns)))
        return cls(ids, keys[-1], chosen, freq, _names(text), _names(missing), decimal, date_order)

    @property
    def keys(self) -> list[str]:
        return [*self.ids, self.time]


def _names(given: object) -> list[str]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        return [str(name) for name in given]
    return [] if given is None else [str(given)]
