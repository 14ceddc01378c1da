"""The `ds.panel` methods of the CCE family."""

from collections.abc import Sequence

from xpanel.accessor.base import Methods
from xpanel.estimators.cce.averaging import AverageLags, AverageUnits, Averaging
from xpanel.estimators.cce.model import Cce
from xpanel.fitting.inference.bootstrap.options import Vcov
from xpanel.fitting.linear.design import Correction
from xpanel.results.result import Result


class CceMethods(Methods):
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
        vcov: Vcov = "cluster",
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
            "cluster" (by unit), "nonparametric", "bootstrap" or a `Bootstrap`.
        """
        averaging = Averaging.specify(
            self._panel(),
            self._formula(formula),
            extra_averages=extra_averages,
            averages=averages,
            average_lags=average_lags,
            average_units=average_units,
            common=common,
            trend=trend,
            correction=correction,
        )
        return self._fit(Cce("ccep", averaging), vcov)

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
        vcov: Vcov = "cluster",
    ) -> Result:
        """Bias-corrected dynamic pooled CCE (De Vos and Everaert 2021), consistent for fixed T.

        The formula needs exactly one lag of the dependent variable, and strictly exogenous other
        regressors. The arguments are those of `ccep`; there are no nonparametric errors.
        """
        averaging = Averaging.specify(
            self._panel(),
            self._formula(formula),
            extra_averages=extra_averages,
            averages=averages,
            average_lags=average_lags,
            average_units=average_units,
            common=common,
            trend=trend,
        )
        return self._fit(Cce("ccepbc", averaging), vcov)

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
        vcov: Vcov = "nonparametric",
    ) -> Result:
        """CCE mean group (Pesaran 2006; Chudik and Pesaran 2015): the mean of the units' slopes.

        The arguments are those of `ccep`; there are no cluster errors. The slopes themselves are
        the result's `unit_params`.
        """
        averaging = Averaging.specify(
            self._panel(),
            self._formula(formula),
            extra_averages=extra_averages,
            averages=averages,
            average_lags=average_lags,
            average_units=average_units,
            common=common,
            trend=trend,
            correction=correction,
        )
        return self._fit(Cce("ccemg", averaging), vcov)
