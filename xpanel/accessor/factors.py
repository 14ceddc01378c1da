"""The `ds.panel` methods for fixed effects and principal components."""

from collections.abc import Sequence
from typing import Literal

from xpanel.accessor import shared
from xpanel.accessor.base import Methods
from xpanel.diagnostics.loadings import Against, LoadingsTest, loadings_test, pretest
from xpanel.estimators.cupfm.model import Correction as CupFmCorrection
from xpanel.estimators.cupfm.model import CupFm
from xpanel.estimators.fe.model import FixedEffects
from xpanel.estimators.pc.bai import Correction, Iterated, Loadings
from xpanel.estimators.pc.count import Criterion, NFactors
from xpanel.estimators.pc.hny import OneStep
from xpanel.estimators.pc.model import FactorModel
from xpanel.estimators.pc.series import Effects
from xpanel.estimators.pc.unbalanced.model import InteractiveEffects
from xpanel.fitting.inference.bootstrap.options import Vcov
from xpanel.kernels.long_run import Kernel
from xpanel.results.inference import TestResult
from xpanel.results.result import Result

_UNWEIGHTED = "its factors and its corrections count every unit once. See ccep and fe."
_INDEPENDENT = "{} the units as independent, given the factors. See ccep and fe."


class FactorMethods(Methods):
    @shared.estimator()
    def fe(
        self,
        formula: str | None = None,
        *,
        effects: Literal["twoway", "unit"] = "twoway",
        time_by: Sequence[str | Sequence[str]] = (),
        mean_group: bool = False,
        vcov: Vcov | None = None,
    ) -> Result:
        """Fixed effects: least squares with dummies, exact whether or not the panel is balanced.

        Parameters
        ----------
        formula
            Such as "log(y) ~ log(x) + z". The default is `ds.attrs["formula"]`.
        effects
            "twoway" for unit and period effects, or "unit".
        time_by
            Variables that put units in groups. Each group of each has its own period effects. A
            tuple of names, or "a:b", crosses them.
        mean_group
            Whether to take the mean of the units' own slopes rather than pool them.
        vcov
            "cluster" (by unit), "nonparametric", "jackknife", "bootstrap" or a `Bootstrap`.
        """
        panel, parsed = self._panel(), self._formula(formula)
        return self._fit(FixedEffects.specify(panel, parsed, effects, time_by, mean_group), vcov)

    @shared.estimator(sample_weights=_UNWEIGHTED)
    def ife(
        self,
        formula: str | None = None,
        *,
        n_factors: NFactors = "auto",
        effects: Effects = "unit",
        correction: Correction = "bai",
        bandwidth: int | None = None,
        loadings: Loadings = "free",
        criterion: Criterion = None,
        vcov: Vcov = "cluster",
    ) -> Result:
        """Least squares with interactive effects (Bai 2009), on a balanced or unbalanced panel.

        The result has `factors` and `loadings`. `formula` and `vcov` are as for `fe`.

        Parameters
        ----------
        n_factors
            The number of factors, or "auto" for the choice of `criterion`.
        effects
            Additive effects beside the factors: "unit", "twoway", or "none", which takes only
            the overall mean from each variable.
        correction
            "bai" for heteroskedasticity, "moon-weidner" for that and a lagged dependent variable,
            or None.
        bandwidth
            The lags in Moon and Weidner's correction; 4 unless given.
        loadings
            "free", or "projected" on the regressors. With many units and a short T, that stays
            unbiased if the errors are serially correlated or their variance changes over time.
        criterion
            What chooses the number of factors: Bai and Ng's "IC_p1", the default, or "AIC_1". An
            unbalanced panel and projected loadings have a rule of their own.
        """
        panel, method = self._panel(), Iterated(correction, bandwidth, loadings)
        parsed = self._formula(formula)
        model = InteractiveEffects.specify(
            panel, parsed, method, n_factors, effects, criterion=criterion
        )
        return self._fit(model, vcov)

    @shared.estimator(sample_weights=_UNWEIGHTED)
    def pc(
        self,
        formula: str | None = None,
        *,
        n_factors: NFactors = "auto",
        correction: Literal["hny"] | None = "hny",
        standardize: bool = True,
        mean_group: bool = False,
        criterion: Criterion = None,
        vcov: Vcov | None = None,
    ) -> Result:
        """One-step principal components (Hayakawa, Nagata and Yamagata 2018), on a balanced panel.

        The factors are those of the dependent variable and the regressors together, net of unit
        effects. The other arguments are as for `fe` and `ife`.

        Parameters
        ----------
        correction
            "hny" removes the bias of order 1 / N, and None leaves it.
        standardize
            Whether each variable is scaled to variance one before the factors are taken. Without
            it, as in the paper, the estimates depend on what the variables are measured in.
        """
        panel, method = self._panel(), OneStep(correction, standardize)
        parsed = self._formula(formula)
        model = FactorModel.specify(
            panel, parsed, method, n_factors, mean_group=mean_group, criterion=criterion
        )
        return self._fit(model, vcov)

    @shared.with_where
    def loadings_test(
        self,
        formula: str | None = None,
        *,
        estimator: Against = "auto",
        n_factors: NFactors = "auto",
        criterion: Criterion = None,
        standardize: bool = True,
        loadings: Loadings = "free",
        vcov: Vcov = "cluster",
    ) -> TestResult:
        """Are the loadings of the regressors and of the errors correlated, so that `fe` fails?

        The test of Kapetanios, Serlenga and Shin compares two-way `fe` with an estimator that
        allows for it. The result's `tests` has a "score" test of the same, and on a balanced panel
        Bai's test of "additive_effects". The other arguments are as for `pc` and `ife`.

        Parameters
        ----------
        estimator
            What fixed effects are compared with: "pc" or "ife", each with its correction. "auto"
            is "pc" on a balanced panel, and "ife" on any other or with projected loadings.
        vcov
            "cluster" (by unit), "nonparametric", or for a p-value from resampled units
            "bootstrap" or a `Bootstrap`.
        """
        panel, options = self._panel(), (estimator, n_factors, criterion, standardize, loadings)
        model = LoadingsTest.specify(panel, self._formula(formula), *options)
        return loadings_test(panel, model, vcov)

    @shared.estimator(sample_weights=_UNWEIGHTED, cluster=_INDEPENDENT.format("its test takes"))
    def pretest(
        self,
        formula: str | None = None,
        *,
        estimator: Against = "auto",
        n_factors: NFactors = "auto",
        criterion: Criterion = None,
        standardize: bool = True,
        loadings: Loadings = "free",
        vcov: Vcov = "cluster",
        level: float = 0.05,
    ) -> Result:
        """Two-way `fe`, unless `loadings_test` rejects it in favour of `estimator`.

        The result's `method` says which was fitted, and `tests["loadings"]` is the test.

        Parameters
        ----------
        level
            The significance level of the test.
        """
        panel, options = self._panel(), (estimator, n_factors, criterion, standardize, loadings)
        model = LoadingsTest.specify(panel, self._formula(formula), *options)
        return pretest(panel, model, vcov, level)

    @shared.estimator(
        sample_weights=_UNWEIGHTED, cluster=_INDEPENDENT.format("its corrections take")
    )
    def cupfm(
        self,
        formula: str | None = None,
        *,
        n_factors: NFactors = "auto",
        two_step: bool = False,
        bandwidth: int = 5,
        kernel: Kernel = "bartlett",
        idiosyncratic: Literal["defactored", "raw"] = "defactored",
        correction: CupFmCorrection = "fm",
        effects: Literal["unit", "twoway"] = "unit",
        trend: bool = False,
        vcov: Vcov | None = None,
    ) -> Result:
        """Fully modified OLS for a cointegrating regression with factors (Bai and Kao 2006).

        The regressors have unit roots, the errors and their factors are stationary, and the panel
        is balanced. `n_factors` is as for `ife`; 0 gives the naive form, which ignores factors.

        Parameters
        ----------
        two_step
            Whether to stop after one correction rather than update until it settles.
        bandwidth
            The lag truncation of the long-run covariances.
        kernel
            "bartlett", "parzen", "quadratic-spectral" or "flat-top", which has the least bias.
        idiosyncratic
            A unit's own error is the "defactored" residual, as the paper says, or the "raw" one,
            which reproduces its tables but counts the factors twice.
        correction
            "fm" is fully modified OLS. "mean-bias" takes the mean of its limiting distribution from
            OLS, as in the paper's Remark 3. "exact-bias" takes its bias at this T, and with
            effects="twoway" is the one for thousands of units.
        effects
            "unit", or "twoway" for period effects as well.
        trend
            Whether each unit has a linear trend of its own. The regressors may then drift.
        vcov
            "long-run", the paper's and the default of "fm"; "cluster" (by unit), the default of the
            others; "bootstrap" or a `Bootstrap`.
        """
        model = CupFm.specify(
            self._panel(),
            self._formula(formula),
            n_factors=n_factors,
            two_step=two_step,
            bandwidth=bandwidth,
            kernel=kernel,
            idiosyncratic=idiosyncratic,
            correction=correction,
            effects=effects,
            trend=trend,
        )
        return self._fit(model, vcov)
