"""What every family of `ds.panel` methods starts from."""

from copy import copy
from typing import Self

import xarray as xr

from xpanel.data.panel import Panel
from xpanel.errors import FormulaError
from xpanel.fitting import driver
from xpanel.fitting.categories import expanded
from xpanel.fitting.estimator import Model
from xpanel.fitting.inference.bootstrap.options import Vcov
from xpanel.model.formula import Formula, parse_formula
from xpanel.results.result import Result


class Methods:
    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset
        self._sample: Panel | None = None

    def _on(self, sample: Panel) -> Self:
        methods = copy(self)
        methods._sample = sample
        return methods

    def _panel(self) -> Panel:
        """Made for each call, since xarray keeps an accessor while its Dataset changes."""
        return self._sample or Panel.of(self._dataset)

    def _fit(self, model: Model, vcov: Vcov | None) -> Result:
        return driver.fit(self._panel(), model, vcov)

    def _formula(self, text: str | None, *, keeps_fixed: bool = False) -> Formula:
        return expanded(self._panel(), self._written(text), keeps_fixed=keeps_fixed)

    def _written(self, text: str | None) -> Formula:
        if text is None and "formula" not in self._dataset.attrs:
            raise FormulaError("Give a formula, such as 'y ~ x1 + x2'.")
        return parse_formula(
            self._dataset.attrs["formula"] if text is None else text, self._panel()
        )
