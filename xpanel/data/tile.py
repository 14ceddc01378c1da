"""A few thousand units in memory: what every block function receives."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xpanel.arrays import AnyArray, Floats, Ints, Mask
from xpanel.data.panel import Panel
from xpanel.errors import DataError, counted


@dataclass(eq=False)
class BadValues(DataError):
    """Unusable values in one tile. Tiles' faults add up, so the user is told the whole count."""

    step: int  # how far evaluation got; only the earliest fault is counted in every tile
    subject: str
    problem: str
    advice: str
    count: int
    unit: int
    period: int
    example: object

    def __reduce__(self) -> tuple[type["BadValues"], tuple[object, ...]]:
        return BadValues, tuple(getattr(self, name) for name in self.__dataclass_fields__)

    def __str__(self) -> str:
        return f"{self.subject} {self.problem}. {self.advice}"

    def merged(self, other: object) -> "BadValues":
        if not isinstance(other, BadValues):
            return self
        first, second = sorted((self, other), key=lambda fault: (fault.step, fault.unit))
        if first.step == second.step:
            return BadValues(**{**vars(first), "count": first.count + second.count})
        return first

    def explained(self, panel: Panel) -> DataError:
        return DataError(
            f"{self.subject} {self.problem} in {counted(self.count, 'cell')}, for example "
            f"{self.example!r} for unit {panel.unit_name(self.unit)} in period "
            f"{panel.calendar.name(self.period)}. {self.advice}"
        )


@dataclass
class Tile:
    """Consecutive units, with every period of the calendar.

    Arrays come out as (period, unit), so that a lag is a slice and work on units is vectorised.
    """

    start: int  # the first unit's position in the panel
    n_units: int
    raw: Mapping[str, AnyArray]  # (unit, time) as stored, of length one where a dimension lacks
    n_periods: int
    positions: Ints | None  # where the stored periods sit on the calendar, if not one to one
    _checks: int = 0

    def select(self, units: Ints) -> "Tile":
        raw = {name: a if len(a) == 1 else a.take(units, axis=0) for name, a in self.raw.items()}
        return Tile(self.start, len(units), raw, self.n_periods, self.positions)

    def numbers(self, name: str) -> Floats:
        """A variable in float64, NaN where it is missing. Do not write to the result."""
        stored = self.raw[name]
        if stored.dtype.kind in "biuf":
            values = self.on_calendar(np.ascontiguousarray(stored.T, dtype=np.float64), np.nan)
        else:
            values = self._numbers_from_text(name)
        self.refuse(
            np.isinf(values),
            values,
            repr(name),
            "is infinite",
            "Set such values to NaN if they mean missing. In a store opened without "
            "xpanel.open_panel, infinity marks a chunk that has been lost.",
        )
        return values

    def on_calendar(self, stored: AnyArray, missing: object) -> AnyArray:
        """Spread a (stored period, unit) array over every period and unit of the tile."""
        if self.positions is not None and len(stored) > 1:
            spread = np.full((self.n_periods, stored.shape[1]), missing, dtype=stored.dtype)
            spread[self.positions] = stored
            stored = spread
        shape = (self.n_periods, self.n_units)
        return stored if stored.shape == shape else np.broadcast_to(stored, shape)

    def refuse(self, bad: Mask, values: AnyArray, subject: str, problem: str, advice: str) -> None:
        """Raise if any cell is `bad`. Every tile must make the same checks in the same order."""
        self._checks += 1
        if not bad.any():
            return
        unit, period = (int(index) for index in np.argwhere(bad.T)[0])
        example = np.asarray(values[period, unit]).item()
        count = int(bad.sum())
        raise BadValues(
            self._checks, subject, problem, advice, count, self.start + unit, period, example
        )

    def _numbers_from_text(self, name: str) -> Floats:
        text = self.on_calendar(self.raw[name].T.astype(object), None)
        cells = pd.Series(text.ravel(), dtype=object)
        values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        unreadable = np.isnan(values) & (cells.notna() & (cells != "")).to_numpy()
        advice = "Correct those cells, or code the categories as numeric columns."
        self.refuse(unreadable.reshape(text.shape), text, repr(name), "holds text", advice)
        return values.reshape(text.shape)
