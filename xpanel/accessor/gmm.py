"""The `ds.panel` methods for GMM in short panels."""

from collections.abc import Sequence
from typing import Literal

from xpanel.accessor.base import Methods
from xpanel.accessor.shared import estimator
from xpanel.errors import ModelError
from xpanel.estimators.gmm.dynamic import specify_dynamic_gmm
from xpanel.estimators.gmm.factor import specify_factor_gmm
from xpanel.estimators.gmm.proxies import Criterion
from xpanel.estimators.gmm.selection import Select
from xpanel.estimators.pc.count import NFactors
from xpanel.fitting.inference.bootstrap.options import Bootstrap, Vcov
from xpanel.results.result import Result

_REFUSED = {
    "sample_weights": "its efficient weight and its J test take the units as a simple random "
    "sample. See ccepbc.",
    "cluster": "its efficient weight and its J test take the units as independent. See ccepbc.",
}


class GmmMethods(Methods):
    @estimator(**_REFUSED)
    def factor_gmm(
        self,
        formula: str | None = None,
        *,
        endogenous: Sequence[str] = (),
        predetermined: Sequence[str] = (),
        instruments: Sequence[str] = (),
        max_lags: int | None = None,
        proxies: Sequence[str] = (),
        weights: Sequence[str] = ("1",),
        select: Select = None,
        n_factors: NFactors = "auto",
        criterion: Criterion = "ER",
        common: Sequence[str] = (),
        effects: Literal["none", "unit"] = "none",
        steps: int = 2,
        first_step: Literal["zz", "identity"] = "zz",
        proxy_error: bool = True,
        windmeijer: bool = True,
        vcov: Vcov = "cluster",
        seed: int = 0,
    ) -> Result:
        """GMM with proxies for the factors (Juodis and Sarafidis 2022), consistent for fixed T.

        A lag of the dependent variable is predetermined. Other regressors are strictly exogenous
        unless they are listed. The result has `tests["J"]`, and the BIC among its `statistics`.

        Parameters
        ----------
        formula
            Such as "y ~ lag(y) + x". The default is `ds.attrs["formula"]`.
        endogenous
            Variables or terms that may be correlated with this period's error and earlier ones.
        predetermined
            Variables or terms that may be correlated with earlier errors only.
        instruments
            External instruments; strictly exogenous unless also endogenous or predetermined.
        max_lags
            The most lags of each variable that instrument one period; the nearest are taken.
        proxies
            Variables whose weighted averages stand in for the factors. With none there is no
            unobserved factor.
        weights
            Unit weights, such as "1", "first(y)" and "first(y)**2". Each proxy is averaged with
            each weight. first(y) is the unit's value in the panel's first period.
        select
            None uses every average, "regularize" their principal components, and "bic" the best
            subset. The result's `tables` has the "eigenvalues", "rank_tests" or "candidates".
        n_factors
            The number of components, or the size of the largest subset, or "auto".
        criterion
            What counts the components: the eigenvalue ratio "ER", the growth ratio "GR", or "KP"
            for Kleibergen and Paap's rank tests.
        common
            Observed factors: variables that are the same for all units.
        effects
            "none", or "unit" for unit effects: a constant among the observed factors.
        steps
            1, or 2 for the efficient weight.
        first_step
            The first weight: "zz" for the inverse of Z'Z, or "identity" as in the paper's tables.
        proxy_error
            Whether the weight and the standard errors allow for the proxies' sampling error.
        windmeijer
            Whether two-step standard errors have Windmeijer's finite-sample correction.
        vcov
            "cluster" (by unit), "bootstrap" or a `Bootstrap`.
        seed
            For the random signs of the mock column that counts the components.
        """
        if not proxy_error and (vcov == "bootstrap" or isinstance(vcov, Bootstrap)):
            raise ModelError("A bootstrap always has the proxies' error. Leave proxy_error=True.")
        model = specify_factor_gmm(
            self._panel(),
            self._formula(formula),
            endogenous=endogenous,
            predetermined=predetermined,
            instruments=instruments,
            max_lags=max_lags,
            proxies=proxies,
            weights=weights,
            select=select,
            n_factors=n_factors,
            criterion=criterion,
            common=common,
            effects=effects,
            steps=steps,
            first_step=first_step,
            proxy_error=proxy_error,
            windmeijer=windmeijer,
            seed=seed,
        )
        return self._fit(model, vcov)

    @estimator(**_REFUSED)
    def dynamic_gmm(
        self,
        formula: str | None = None,
        *,
        system: bool = False,
        endogenous: Sequence[str] = (),
        predetermined: Sequence[str] = (),
        instruments: Sequence[str] = (),
        differences_only: Sequence[str] = (),
        max_lags: int | None = None,
        collapse: bool = False,
        effects: Literal["unit", "twoway"] = "unit",
        constant: bool = True,
        steps: int = 2,
        windmeijer: bool = True,
        vcov: Vcov = "cluster",
    ) -> Result:
        """Difference GMM (Arellano and Bond 1991) or system GMM (Blundell and Bond 1998).

        The result's `tests` has "J", "AR(1)" and "AR(2)". Arguments not described here are those
        of `factor_gmm`.

        Parameters
        ----------
        system
            Whether the equations in levels join those in differences. A system may have regressors
            that are constant over time.
        differences_only
            Variables or terms that do not instrument a system's levels, such as a strictly
            exogenous regressor that is correlated with the unit effects.
        collapse
            Whether each lag of an instrument makes one moment, instead of one per period.
        effects
            "unit", or "twoway" for period effects as well.
        constant
            Whether a system's levels equations have a constant. False gives plm's numbers, which
            are inconsistent unless the unit effects average zero.
        """
        model = specify_dynamic_gmm(
            self._panel(),
            self._formula(formula, keeps_fixed=system),
            system=system,
            endogenous=endogenous,
            predetermined=predetermined,
            instruments=instruments,
            differences_only=differences_only,
            max_lags=max_lags,
            collapse=collapse,
            effects=effects,
            constant=constant,
            steps=steps,
            windmeijer=windmeijer,
        )
        return self._fit(model, vcov)
