"""A few thousand units in memory: what every block function receives."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xpanel.arrays import AnyArray, Floats, Ints, Mask
from xpanel.data.labels import MISSING, Labels, factorize
from xpanel.data.panel import Panel
from xpanel.errors import DataError, counted
from xpanel.kernels.layout import Scanned, scanned

IF_INFINITE = (
    "Set such values to NaN if they mean missing, or leave their rows out with where=. In a "
    "store opened without xpanel.open_panel, infinity marks a chunk that has been lost."
)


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


class _Selected(Mapping[str, AnyArray]):
    """Some units of each variable, copied only when it is needed."""

    def __init__(self, raw: Mapping[str, AnyArray], units: Ints) -> None:
        self._raw, self._units = raw, units
        self._taken: dict[str, AnyArray] = {}

    def __getitem__(self, name: str) -> AnyArray:
        if name not in self._taken:
            whole = self._raw[name]
            self._taken[name] = whole if len(whole) == 1 else whole.take(self._units, axis=0)
        return self._taken[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._raw)

    def __len__(self) -> int:
        return len(self._raw)


@dataclass
class Tile:
    """Consecutive units, with every period of the calendar.

    Arrays come out as (period, unit), so that a lag is a slice and work on units is vectorised.
    """

    start: int  # the first unit's position among those that are fitted
    n_units: int
    raw: Mapping[str, AnyArray]  # (unit, time) as stored, of length one where a dimension lacks
    n_periods: int
    positions: Ints | None  # where the stored periods sit on the calendar, if not one to one
    kept: Mask | None = None  # (period, unit): the rows that may be fitted, if not all
    weights: Floats | None = None  # (period or 1, unit), positive where kept and else zero
    in_panel: Ints | None = None  # the units' positions in the Dataset, if some are skipped
    cache: dict[Any, Any] = field(default_factory=dict)  # of what depends on `raw` alone
    _checks: int = 0

    @property
    def units(self) -> Ints:
        """Each unit's position in the Dataset."""
        return self.start + np.arange(self.n_units) if self.in_panel is None else self.in_panel

    def select(self, units: Ints) -> "Tile":
        in_panel = self.start + units if self.in_panel is None else self.in_panel[units]
        kept = None if self.kept is None else self.kept.take(units, axis=1)
        weights = None if self.weights is None else self.weights.take(units, axis=1)
        calendar = (self.n_periods, self.positions)
        return Tile(
            self.start, len(units), _Selected(self.raw, units), *calendar, kept, weights, in_panel
        )

    def cut(self, size: int) -> Iterator["Tile"]:
        """The tile as tiles of at most `size` units."""
        if self.n_units <= size:
            yield self
            return
        for first in range(0, self.n_units, size):
            own, n_units = slice(first, first + size), min(size, self.n_units - first)
            raw = {name: a if len(a) == 1 else a[own] for name, a in self.raw.items()}
            by_unit = [
                a if a is None else a[..., own] for a in (self.kept, self.weights, self.in_panel)
            ]
            yield Tile(self.start + first, n_units, raw, self.n_periods, self.positions, *by_unit)  # type: ignore[arg-type]

    def keeping(self, rows: Mask) -> "Tile":
        """The tile with only these of its rows to be fitted. Lags still reach the others."""
        if rows.all():
            return self
        kept = np.broadcast_to(rows, (self.n_periods, self.n_units))
        weights = None if self.weights is None else self.weights * rows
        return replace(self, kept=kept if self.kept is None else kept & self.kept, weights=weights)

    def weighted(self, weights: Floats) -> "Tile":
        """The tile with its weights times these. A row whose weight is zero is not fitted."""
        tile = self.keeping(weights > 0)
        if tile.weights is not None:
            weights = weights * tile.weights
        elif tile.kept is not None:
            weights = weights * tile.kept
        return replace(tile, weights=weights)

    def labels(self, name: str) -> Labels:
        if (key := ("labels", name)) not in self.cache:
            codes, distinct = factorize(self.raw[name])
            codes = np.ascontiguousarray(codes.T, dtype=np.int64)
            if len(codes) > 1:
                codes = self.on_calendar(codes, MISSING)
            self.cache[key] = Labels(np.broadcast_to(codes, (len(codes), self.n_units)), distinct)
        return self.cache[key]

    def numbers(self, name: str) -> Floats:
        """A variable in float64, NaN where it is missing. Do not write to the result."""
        values = self.floats(name)
        self.refuse(np.isinf(values), values, repr(name), "is infinite", IF_INFINITE)
        return values

    def floats(self, name: str) -> Floats:
        """`numbers`, with any infinities left in."""
        return self.scanned(name).values

    def scanned(self, name: str) -> Scanned:
        stored = self.raw[name]
        if stored.dtype.kind == "M":
            raise DataError(f"{name!r} holds {stored.dtype} values. Convert it to real numbers.")
        if stored.dtype.kind not in "biuf":
            return Scanned(self._numbers_from_objects(name))
        values, is_finite, has_no_infinity = scanned(stored)
        is_finite &= self.positions is None
        return Scanned(self.on_calendar(values, np.nan), is_finite, has_no_infinity)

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
        if bad is np.False_ or not bad.any():
            return
        unit, period = (int(index) for index in np.argwhere(bad.T)[0])
        example = np.asarray(values[period, unit]).item()
        count = int(bad.sum())
        place = (int(self.units[unit]), period)
        raise BadValues(self._checks, subject, problem, advice, count, *place, example)

    def _numbers_from_objects(self, name: str) -> Floats:
        """Text is refused, words before digits, since a stray word is the likelier mistake."""
        labels = self.labels(name)
        codes = np.broadcast_to(labels.codes, (self.n_periods, self.n_units))
        distinct = np.array([*labels.distinct, None], dtype=object)
        values = np.asarray(pd.to_numeric(distinct, errors="coerce"), dtype=np.float64)
        is_text = np.array([isinstance(label, str) for label in distinct])
        is_word = np.isnan(values) & pd.notna(distinct)
        for_words = (
            "If it should hold numbers, correct those cells. If it holds labels, it can be a "
            'regressor, C(v), or be compared, as in I(v == "a").'
        )
        for_digits = (
            f"Text is never read as a number. If these are numbers, convert them: ds[{name!r}] = "
            f"ds[{name!r}].where(ds[{name!r}] != '', 'nan').astype(float)."
        )
        cells = distinct[codes]
        self.refuse(is_word[codes], cells, repr(name), "holds text", for_words)
        self.refuse(is_text[codes], cells, repr(name), "holds digits as text", for_digits)
        return values[codes]
