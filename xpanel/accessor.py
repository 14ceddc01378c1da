"""`ds.panel`: every estimator and diagnostic, as a method on an xarray Dataset."""

from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

from xpanel.data.calendar import Frequency
from xpanel.data.panel import Panel, with_dims
from xpanel.diagnostics import coverage
from xpanel.errors import FormulaError
from xpanel.estimators.cce.bias_corrected import BiasCorrected
from xpanel.estimators.cce.fit import fit_cce
from xpanel.estimators.cce.mean_group import MeanGroup
from xpanel.estimators.cce.method import Method
from xpanel.estimators.cce.model import AverageLags, AverageUnits, CceModel, Correction
from xpanel.estimators.cce.pooled import Pooled
from xpanel.model.formula import Formula, parse_formula
from xpanel.results.result import Result


@xr.register_dataset_accessor("panel")
class PanelAccessor:
    """Panel methods of a Dataset with a unit and a time dimension, in memory or lazy."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def with_dims(
        self, *, unit: Hashable | None = None, time: Hashable | None = None, freq: Frequency = None
    ) -> xr.Dataset:
        """The Dataset with these dimensions renamed "unit" and "time".

        `freq` sets its calendar, as in `from_dataframe`.
        """
        return with_dims(self._dataset, unit, time, freq)

    def describe(self, variables: str | Sequence[str] | None = None) -> coverage.Description:
        """Size, balance and gaps: of all numeric variables, of those listed, or of a formula."""
        return coverage.describe(Panel.of(self._dataset), variables)

    def balance(self, variables: str | Sequence[str] | None = None) -> xr.Dataset:
        """Keep the units that have `variables` in every period in which any unit has them.

        `variables` is as in `describe`. Empty periods at the ends go too, unless lags need them.
        """
        return coverage.balance(Panel.of(self._dataset), variables)

    def ccep(
        self,
        formula: str | None = None,
        *,
        extra_averages: Sequence[str] = (),
        averages: Sequence[str] | None = None,
        average_lags: AverageLags = 0,
        average_units: AverageUnits = "all",
        common: Sequence[str] = (),
        trend: bool = False,
        correction: Correction = None,
        vcov: str = "cluster",
    ) -> Result:
        """Pooled common correlated effects (Pesaran 2006; Zhou and Zhang 2016).

        Each unit has its own intercept and its own loadings on the cross-sectional averages.

        Parameters
        ----------
        formula
            Such as "log(y) ~ lag(log(y)) + x". The default is `ds.attrs["formula"]`.
        extra_averages
            Further variables or terms whose averages are projected out.
        averages
            Replaces the default set, which is the dependent variable and every regressor.
        average_lags
            Adds lags 1 to p of the average of each underlying variable: p, "auto" for the cube
            root of T, or a dict from variable to p.
        average_units
            Average over "all" units in each period, or over the "complete" ones.
        common
            Observed factors: variables that are the same for all units.
        trend
            Whether each unit also has a linear trend in calendar time.
        correction
            For a lagged dependent variable: "jackknife" or "recursive". See also `ccepbc`.
        vcov
            "cluster" (by unit) or "nonparametric".
        """
        return self._fit_cce(Pooled, locals())

    def ccepbc(
        self,
        formula: str | None = None,
        *,
        extra_averages: Sequence[str] = (),
        averages: Sequence[str] | None = None,
        average_lags: AverageLags = 0,
        average_units: AverageUnits = "all",
        common: Sequence[str] = (),
        trend: bool = False,
        vcov: str = "cluster",
    ) -> Result:
        """Bias-corrected dynamic pooled CCE (De Vos and Everaert 2021), consistent for fixed T.

        The formula needs exactly one lag of the dependent variable, and strictly exogenous other
        regressors. The arguments are those of `ccep`; there are no nonparametric errors.
        """
        return self._fit_cce(BiasCorrected, locals())

    def ccemg(
        self,
        formula: str | None = None,
        *,
        extra_averages: Sequence[str] = (),
        averages: Sequence[str] | None = None,
        average_lags: AverageLags = 0,
        average_units: AverageUnits = "all",
        common: Sequence[str] = (),
        trend: bool = False,
        correction: Correction = None,
        vcov: str = "nonparametric",
    ) -> Result:
        """CCE mean group (Pesaran 2006; Chudik and Pesaran 2015): the mean of the units' slopes.

        The arguments are those of `ccep`; there are no cluster errors. The slopes themselves are
        the result's `unit_params`.
        """
        return self._fit_cce(MeanGroup, locals())

    def _fit_cce(self, kind: type[Method], arguments: dict[str, Any]) -> Result:
        options = {k: v for k, v in arguments.items() if k not in ("self", "formula", "vcov")}
        panel = Panel.of(self._dataset)
        model = CceModel.specify(panel, self._formula(arguments["formula"]), **options)
        return fit_cce(kind, panel, model, arguments["vcov"])

    def _formula(self, text: str | None) -> Formula:
        if text is None and "formula" not in self._dataset.attrs:
            raise FormulaError("Give a formula, such as 'y ~ x1 + x2'.")
        return parse_formula(self._dataset.attrs["formula"] if text is None else text)
