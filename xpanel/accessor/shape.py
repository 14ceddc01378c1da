"""The `ds.panel` methods that describe or reshape a panel."""

from collections.abc import Hashable, Sequence

import xarray as xr

from xpanel.accessor.base import Methods
from xpanel.data.calendar import Frequency
from xpanel.data.panel import with_dims
from xpanel.diagnostics import coverage


class ShapeMethods(Methods):
    def with_dims(
        self, *, unit: Hashable | None = None, time: Hashable | None = None, freq: Frequency = None
    ) -> xr.Dataset:
        """The Dataset with these dimensions renamed "unit" and "time".

        `freq` sets its calendar, as in `from_dataframe`.
        """
        return with_dims(self._dataset, unit, time, freq)

    def describe(self, variables: str | Sequence[str] | None = None) -> coverage.Description:
        """Size, balance and gaps: of all numeric variables, of those listed, or of a formula."""
        return coverage.describe(self._panel(), variables)

    def balance(self, variables: str | Sequence[str] | None = None) -> xr.Dataset:
        """Keep the units that have `variables` in every period in which any unit has them.

        `variables` is as in `describe`. Empty periods at the ends go too, unless lags need them.
        """
        return coverage.balance(self._panel(), variables)
