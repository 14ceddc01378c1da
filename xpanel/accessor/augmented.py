"""The `ds.panel` estimators that find the common shocks in a step of their own."""

from collections.abc import Sequence
from typing import Literal

from xpanel.accessor.base import Methods
from xpanel.accessor.shared import estimator
from xpanel.estimators.amg import Amg
from xpanel.estimators.defactored.model import DefactoredIv
from xpanel.estimators.pc.count import NFactors
from xpanel.fitting.inference.bootstrap.options import Vcov
from xpanel.fitting.row_counts import usable_rows
from xpanel.model.formula import parse_terms
from xpanel.results.result import Result


class AugmentedMethods(Methods):
    @estimator()
    def amg(
        self,
        formula: str | None = None,
        *,
        trend: bool = False,
        impose: bool = False,
        vcov: Vcov | None = None,
    ) -> Result:
        """Augmented mean group (Eberhardt and Teal 2010): the mean of the units' slopes, given a
        common process that is estimated from first differences.

        The process is the result's `tables["process"]`, and the slopes are its `unit_params`.

        Parameters
        ----------
        trend
            Whether each unit also has a linear trend in calendar time.
        impose
            Take the process from the outcome, in place of giving each unit a loading on it.
        vcov
            "nonparametric", the default, which takes the process as given; "jackknife";
            "bootstrap" or a `Bootstrap`.
        """
        model = self._formula(formula)
        return self._fit(Amg(model, usable_rows(self._panel(), model.terms), trend, impose), vcov)

    @estimator()
    def defactored_iv(
        self,
        formula: str | None = None,
        *,
        endogenous: Sequence[str] = (),
        instruments: Sequence[str] = (),
        instrument_lags: int = 1,
        proxies: Sequence[str] | None = None,
        n_factors: NFactors = "auto",
        n_residual_factors: NFactors = "auto",
        max_factors: int = 4,
        standardize: bool = False,
        effects: Literal["unit", "twoway"] = "unit",
        steps: int = 2,
        mean_group: bool = False,
        vcov: Vcov | None = None,
    ) -> Result:
        """Instrumental variables with the factors taken out of the instruments (Norkute,
        Sarafidis, Yamagata and Cui 2021), for a long balanced panel.

        Every regressor instruments itself, unless it is `endogenous` or a lag of the outcome.

        Parameters
        ----------
        endogenous
            The regressors that are not strictly exogenous. Lags of the outcome need no mention.
        instruments
            Further strictly exogenous variables or terms.
        instrument_lags
            How many lags of every instrument are instruments too.
        proxies
            The variables whose principal components are the factors: by default the instruments.
        n_factors
            How many factors are taken out of the instruments, or "auto" for the eigenvalue ratio.
        n_residual_factors
            How many the second step takes out of the model, from the first step's residuals.
        max_factors
            The most that "auto" may choose.
        standardize
            Find the factors from proxies that are centred and scaled within each period.
        effects
            "unit" effects, or "twoway" for period effects too.
        steps
            2, or 1 to stop at two-stage least squares with the defactored instruments.
        mean_group
            The mean of the units' own first steps.
        vcov
            "cluster", or "nonparametric" for a mean group; "jackknife"; "bootstrap" or a
            `Bootstrap`.
        """
        panel = self._panel()
        model = DefactoredIv(
            self._formula(formula),
            tuple(parse_terms(endogenous, panel, categories=True)),
            tuple(parse_terms(instruments, panel)),
            instrument_lags,
            None if proxies is None else tuple(parse_terms(proxies, panel)),
            n_factors,
            n_residual_factors,
            max_factors,
            standardize,
            effects,
            steps,
            mean_group,
        )
        return self._fit(model, vcov)
