"""The `ds.panel` methods of the CCE family."""

from collections.abc import Sequence
from typing import Literal

from xpanel.accessor.base import Methods
from xpanel.accessor.shared import estimator
from xpanel.data.panel import Panel
from xpanel.errors import ModelError
from xpanel.estimators.cce.averaging import AverageLags, AverageUnits, Averaging
from xpanel.estimators.cce.extended import ExtendedCce
from xpanel.estimators.cce.instruments import Instruments
from xpanel.estimators.cce.model import Cce
from xpanel.estimators.cce.partly_pooled import Pooling
from xpanel.estimators.cce.pmg.model import Pmg, in_levels
from xpanel.estimators.cce.regularised import Regularisation
from xpanel.estimators.cce.variant import Variant
from xpanel.fitting.inference.bootstrap.options import Vcov
from xpanel.fitting.linear.design import Correction
from xpanel.model.formula import Formula, as_list
from xpanel.results.result import Result


class CceMethods(Methods):
    @estimator()
    def ccep(
        self,
        formula: str | None = None,
        *,
        extra_averages: Sequence[str] = (),
        averages: Sequence[str] | None = None,
        average_lags: AverageLags = 0,
        average_units: AverageUnits = "all",
        averages_by: str | Sequence[str] | None = None,
        average_where: str | None = None,
        average_weights: Sequence[str] = (),
        common: Sequence[str] = (),
        trend: bool = False,
        correction: Correction | Literal["bootstrap"] = None,
        vcov: Vcov | None = None,
        endogenous: Sequence[str] = (),
        instruments: Sequence[str] = (),
        n_factors: int | Literal["auto"] | None = None,
        seed: int = 0,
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
            Average over "all" units in each period, or so that entry and exit do not move the
            averages: over the "complete" units, over those "spanning" each unit's own periods,
            or "chained" from the changes of the units that stay.
        averages_by
            A variable such as an industry. Each unit gets the averages of its own group.
        average_where
            A condition or a 0/1 variable, such as never being treated. Only its rows are averaged.
        average_weights
            Such as "first(y)". Every average is also taken times each unit's weight.
        common
            Observed factors: variables that are the same for all units.
        trend
            Whether each unit also has a linear trend in calendar time.
        correction
            For a lagged dependent variable: "jackknife" or "recursive"; see also `ccepbc`. For
            the bias of few units: "bootstrap".
        vcov
            "cluster", the default; "generated", which adds the sampling error of the averages;
            "nonparametric"; "jackknife"; "bootstrap" or a `Bootstrap`.
        endogenous
            The regressors that are instrumented, by two-stage least squares.
        instruments
            Their instruments, apart from the other regressors. These are averaged too.
        n_factors
            Project out only so many principal components of the averages, or "auto" (Juodis 2022).
        seed
            Of the random signs behind n_factors="auto".
        """
        panel = self._panel()
        variant, parsed = _variant(panel, self._formula(formula), None, endogenous, instruments)
        averaging = Averaging.specify(
            panel,
            parsed,
            extra_averages=extra_averages,
            averages=averages,
            average_lags=average_lags,
            average_units=average_units,
            averages_by=averages_by,
            average_where=average_where,
            average_weights=average_weights,
            common=common,
            trend=trend,
            correction=correction,
        )
        regularisation = Regularisation.specify(averaging, n_factors, seed)
        return self._fit_extended(ExtendedCce("ccep", averaging, variant, regularisation), vcov)

    @estimator()
    def ccepbc(
        self,
        formula: str | None = None,
        *,
        extra_averages: Sequence[str] = (),
        averages: Sequence[str] | None = None,
        average_lags: AverageLags = 0,
        average_units: AverageUnits = "all",
        averages_by: str | Sequence[str] | None = None,
        average_where: str | None = None,
        average_weights: Sequence[str] = (),
        common: Sequence[str] = (),
        trend: bool = False,
        correction: Literal["bootstrap"] | None = None,
        vcov: Vcov | None = None,
    ) -> Result:
        """Bias-corrected dynamic pooled CCE (De Vos and Everaert 2021), consistent for fixed T.

        The formula needs exactly one lag of the dependent variable, and strictly exogenous other
        regressors. The arguments that are not listed here are those of `ccep`.

        Parameters
        ----------
        correction
            "bootstrap" also removes the bias of few units.
        vcov
            "generated", the default, which includes the sampling error of the averages;
            "cluster"; "jackknife"; "bootstrap" or a `Bootstrap`.
        """
        if correction not in (None, "bootstrap"):
            raise ModelError(
                f"ccepbc has no option correction={correction!r}: it corrects for a short T "
                "itself. Use that with ccep, or leave it out."
            )
        averaging = Averaging.specify(
            self._panel(),
            self._formula(formula),
            extra_averages=extra_averages,
            averages=averages,
            average_lags=average_lags,
            average_units=average_units,
            averages_by=averages_by,
            average_where=average_where,
            average_weights=average_weights,
            common=common,
            trend=trend,
            correction=correction,
        )
        return self._fit(Cce("ccepbc", averaging), vcov)

    @estimator()
    def ccemg(
        self,
        formula: str | None = None,
        *,
        extra_averages: Sequence[str] = (),
        averages: Sequence[str] | None = None,
        average_lags: AverageLags = 0,
        average_units: AverageUnits = "all",
        averages_by: str | Sequence[str] | None = None,
        average_where: str | None = None,
        average_weights: Sequence[str] = (),
        common: Sequence[str] = (),
        trend: bool = False,
        correction: Correction | Literal["bootstrap"] = None,
        vcov: Vcov | None = None,
        pooled: Sequence[str] = (),
        endogenous: Sequence[str] = (),
        instruments: Sequence[str] = (),
        n_factors: int | Literal["auto"] | None = None,
        seed: int = 0,
    ) -> Result:
        """CCE mean group (Pesaran 2006; Chudik and Pesaran 2015): the mean of the units' slopes.

        The slopes themselves are the result's `unit_params`. The arguments that are not listed here
        are those of `ccep`.

        Parameters
        ----------
        vcov
            "nonparametric", the default; "generated", which adds the sampling error of the
            averages; "jackknife"; "bootstrap" or a `Bootstrap`.
        pooled
            The regressors whose slopes are the same for all units.
        """
        panel = self._panel()
        variant, parsed = _variant(
            panel, self._formula(formula), as_list(pooled), endogenous, instruments
        )
        averaging = Averaging.specify(
            panel,
            parsed,
            extra_averages=extra_averages,
            averages=averages,
            average_lags=average_lags,
            average_units=average_units,
            averages_by=averages_by,
            average_where=average_where,
            average_weights=average_weights,
            common=common,
            trend=trend,
            correction=correction,
        )
        regularisation = Regularisation.specify(averaging, n_factors, seed)
        return self._fit_extended(ExtendedCce("ccemg", averaging, variant, regularisation), vcov)

    @estimator()
    def pmg(
        self,
        formula: str | None = None,
        *,
        extra_averages: Sequence[str] = (),
        averages: Sequence[str] | None = None,
        average_lags: AverageLags = 0,
        average_units: AverageUnits = "all",
        averages_by: str | Sequence[str] | None = None,
        average_where: str | None = None,
        average_weights: Sequence[str] = (),
        common: Sequence[str] = (),
        trend: bool = False,
        vcov: Vcov | None = None,
    ) -> Result:
        """Pooled mean group (Pesaran, Shin and Smith 1999): one long run, and short runs by unit.

        The coefficients are the long-run effects. The table "short_run" has the means of the
        units' speeds of adjustment and of their slopes on the differences. The arguments that are
        not listed here are those of `ccep`.

        Parameters
        ----------
        formula
            In error-correction form: "diff(y) ~ lag(y) + x + diff(x)".
        averages
            The default is y and the terms in levels; [] gives the published estimator.
        vcov
            "cluster", the default; "information"; "jackknife"; "bootstrap" or a `Bootstrap`.
        """
        panel, parsed = self._panel(), self._formula(formula)
        averaging = Averaging.specify(
            panel,
            parsed,
            extra_averages=extra_averages,
            averages=averages,
            average_lags=average_lags,
            average_units=average_units,
            averages_by=averages_by,
            average_where=average_where,
            average_weights=average_weights,
            common=common,
            trend=trend,
            by_default=in_levels(parsed),
        )
        return self._fit_extended(ExtendedCce("ccemg", averaging, Pmg.specify(panel)), vcov)

    def _fit_extended(self, model: ExtendedCce, vcov: Vcov | None) -> Result:
        if isinstance(vcov, str) and vcov in model.refusals:
            raise ModelError(model.refusals[vcov])
        return self._fit(model, vcov)


def _variant(
    panel: Panel,
    formula: Formula,
    pooled: Sequence[str] | None,
    endogenous: Sequence[str],
    instruments: Sequence[str],
) -> tuple[Variant | None, Formula]:
    """`pooled` is None where every slope is."""
    if not (as_list(endogenous) or as_list(instruments)):
        labels = as_list(pooled)
        return Pooling.specify(panel, formula, labels) if labels else None, formula
    if as_list(pooled):
        raise ModelError(
            "Instruments go with slopes that are all pooled, in ccep, or all the units' own. "
            "Leave pooled= out."
        )
    return Instruments.specify(panel, formula, endogenous, instruments, pooled is None)
