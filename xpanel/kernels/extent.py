"""Telling exactly whether a series is the same for all units, which a variance cannot."""

from dataclasses import dataclass

import numpy as np

from xpanel.arrays import Floats, Mask

_ROUNDING = 1e-13
_GLANCE_UNITS = 32


@dataclass(frozen=True)
class Extent:
    """The least and greatest value across units in each period, NaN if there is none."""

    low: Floats
    high: Floats
    level: float  # the size of the numbers that they were computed from

    @classmethod
    def of(cls, values: Floats, source: Floats | None = None) -> "Extent":
        level = np.fmax.reduce(np.abs(values if source is None else source), axis=None, initial=0)
        return cls(np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1), float(level))

    @classmethod
    def of_changes(cls, values: Floats, kept: Mask | None = None) -> "Extent":
        """Of the first differences. Once a few units differ, the others are not looked at."""
        for units in (slice(_GLANCE_UNITS), slice(None)):
            own = values[:, units]
            own = own if kept is None else np.where(kept[:, units], own, np.nan)
            if (extent := cls.of(np.diff(own, axis=0), own)).differs_across_units.any():
                break
        return extent

    def __add__(self, other: "Extent") -> "Extent":
        low, high = np.fmin(self.low, other.low), np.fmax(self.high, other.high)
        return Extent(low, high, max(self.level, other.level))

    @property
    def differs_across_units(self) -> Mask:
        return self.high - self.low > _ROUNDING * self.level

    @property
    def is_nonzero(self) -> bool:
        return bool((np.abs(self.high) > _ROUNDING * self.level).any())
