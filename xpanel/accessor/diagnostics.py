"""The `ds.panel` methods that test a variable or a specification."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from xpanel.accessor.base import Methods
from xpanel.accessor.shared import with_where
from xpanel.data.parts import Part
from xpanel.diagnostics import cointegration, dependence, exponent, factor_count, slopes, unit_root
from xpanel.errors import FormulaError
from xpanel.estimators.cce.averaging import AverageLags, Averaging
from xpanel.estimators.pc.count import NFactors
from xpanel.estimators.pc.series import Effects
from xpanel.model.formula import Term, is_formula, parse_outcome, parse_terms
from xpanel.results.factor_count import FactorCount
from xpanel.results.inference import TestResult


class DiagnosticMethods(Methods):
    @with_where
    def cd_test(
        self,
        variable: str | Sequence[str] | None = None,
        *,
        method: dependence.CdMethod = "cd",
        n_factors: NFactors = "auto",
        seed: int = 0,
        by: str | Sequence[str] | None = None,
    ) -> TestResult:
        """Test variables for cross-sectional dependence. For residuals, see `Result.cd_test`.

        Parameters
        ----------
        variable
            A name or a term, such as "log(y)". The default is the outcome of `ds.attrs["formula"]`.
            With several, or a formula, the result's `tests` has the test of each.
        method
            "cd"; "cdw", which first gives each unit a random sign; "cdw+", which adds the large
            correlations to that; "cd*", which first removes `n_factors` principal components and
            needs a balanced panel; or, with `by`, "excess", which asks whether units are more
            correlated within groups than across them.
        n_factors
            How many components "cd*" removes, or "auto".
        seed
            The seed of the test's random numbers.
        by
            A variable that puts units in groups, or several to cross. Only pairs of units in one
            group are correlated.
        """
        panel = self._panel()
        terms = [self._term(None)] if variable is None else self._terms(variable, averaged=True)
        return dependence.cd_test(panel, terms, method, n_factors, seed, by)

    def _cd_test_of_residuals(self, name: str, part: Part | None, **options: Any) -> TestResult:
        """For `Result.cd_test`, which lies in a layer below the diagnostics."""
        return dependence.cd_test(replace(self._panel(), part=part), self._terms(name), **options)

    @with_where
    def exponent(
        self, variable: str | None = None, *, n_factors: int = 4, standardize: bool = False
    ) -> TestResult:
        """The exponent of a variable's cross-sectional dependence (Bailey, Kapetanios and Pesaran
        2016), in a balanced panel. For residuals, see `Result.exponent`.

        The estimate is the result's `statistic`, and its error is `statistics["std_error"]`.

        Parameters
        ----------
        n_factors
            How many principal components the bias correction takes out of the average.
        standardize
            Scale each unit's series to variance one first.
        """
        return exponent.of_variable(self._panel(), self._term(variable), n_factors, standardize)

    def _exponent_of_residuals(self, name: str, part: Part | None) -> TestResult:
        return exponent.of_residuals(replace(self._panel(), part=part), self._term(name))

    @with_where
    def n_factors(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        max_factors: int | None = None,
        effects: Effects = "unit",
    ) -> FactorCount:
        """The number of factors in a balanced panel, by six criteria, with the eigenvalues.

        Parameters
        ----------
        variables
            A name or a term, several, or a formula. Several are taken together, each scaled to
            variance one, as `pc` takes them.
        max_factors
            The most to consider: by default 8, or a third of NT / (N + T) if that is less.
        effects
            What is taken out first: "unit" means, "twoway" means, or with "none" the overall mean.
        """
        return factor_count.n_factors(self._panel(), self._terms(variables), max_factors, effects)

    @with_where
    def cips(
        self,
        variable: str | None = None,
        *,
        lags: int = 1,
        trend: bool = False,
        constant: bool = True,
        seed: int = 0,
    ) -> TestResult:
        """Test for a unit root in every unit, allowing for a common factor (Pesaran 2007).

        `variable` is a name or a term.

        Parameters
        ----------
        lags
            The lagged differences in each unit's regression.
        trend, constant
            Whether each unit's regression has one.
        seed
            The critical values are simulated from it.
        """
        return unit_root.cips(self._panel(), self._term(variable), lags, trend, constant, seed)

    @with_where
    def cointegration_test(
        self, formula: str | None = None, *, lags: int = 1, trend: bool = False, seed: int = 0
    ) -> TestResult:
        """Test the null of no cointegration, allowing for a common factor (Banerjee and
        Carrion-i-Silvestre 2017).

        With the slopes b of `ccep`, it is `cips` on y - x'b, and takes the same arguments.
        """
        model = self._formula(formula)
        return cointegration.cointegration_test(self._panel(), model, lags, trend, seed)

    @with_where
    def slope_test(
        self,
        formula: str | None = None,
        *,
        extra_averages: Sequence[str] = (),
        averages: Sequence[str] | None = None,
        average_lags: AverageLags = 0,
        common: Sequence[str] = (),
        trend: bool = False,
    ) -> TestResult:
        """Test whether all units have the same slopes (Pesaran and Yamagata 2008).

        What `ccep` projects out with the same arguments is projected out first. `averages=[]`
        gives the test as published.
        """
        panel = self._panel()
        model = Averaging.specify(
            panel,
            self._formula(formula),
            extra_averages=extra_averages,
            averages=averages,
            average_lags=average_lags,
            common=common,
            trend=trend,
        )
        return slopes.slope_test(panel, model)

    def _terms(self, texts: str | Sequence[str] | None, *, averaged: bool = False) -> list[Term]:
        """With `averaged`, a formula gives what CCE averages: no dummies, and x for C(v):x."""
        panel = self._panel()
        if texts is None or (isinstance(texts, str) and is_formula(texts, panel)):
            formula = self._formula(texts)
            return formula.averaged if averaged else list(formula.terms)
        if not isinstance(texts, Sequence) or not (terms := parse_terms(texts, panel)):
            raise FormulaError("Name a variable of the Dataset, such as 'y' or 'log(y)'.")
        return terms

    def _term(self, text: str | None) -> Term:
        if text is None:
            if "formula" not in self._dataset.attrs:
                raise FormulaError("Name the variable to test, such as 'y' or 'log(y)'.")
            return parse_outcome(self._dataset.attrs["formula"], self._panel())
        first, *others = self._terms(text)
        if others:
            raise FormulaError(
                f"This test takes one variable, and {text!r} has several. To test residuals, fit "
                "the model and use the fit's cd_test() or resid."
            )
        return first
