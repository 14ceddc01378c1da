"""The result of every estimator."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.parts import Part
from xpanel.errors import FormulaError, ModelError, counted, require_choice, warn
from xpanel.model.expressions import Expression
from xpanel.model.formula import parse_formula
from xpanel.results.combinations import Combinations
from xpanel.results.diagnosis import Diagnosis
from xpanel.results.encoding import FIT_FORMAT, Output, document
from xpanel.results.inference import Interval, TestResult, estimate_table, wald_test
from xpanel.results.long_run import IN_WORDS, OF_UNITS, SHORT_RUN, SHOWN, Of, kept_table, of_units
from xpanel.results.record import Record
from xpanel.results.summary import Report, Summary, coefficient_table

_UNIT_ROOT = 1e-6  # a rootless bias correction stops this close to one
DIAGNOSIS = "diagnosis"  # the table in which the command and a job keep theirs
WITH_FACTORS = "_with_factors"  # the unit output y - x'b, which only CD* asks for


class Result(Output):
    """A fitted model, from an estimator on `ds.panel` or from `load_result`.

    Tests refer to the normal and chi-squared distributions, or with `df` to t and F. Per-unit
    output is computed when it is asked for, and is lazy if the data are.
    """

    def __init__(
        self,
        record: Record,
        unit_outputs: Mapping[str, Callable[[], xr.DataArray]] | None = None,
        *,
        has_common_effects: bool = True,
        groupings: Sequence[tuple[str, ...]] = (),
        panel: Panel | None = None,
        follow_ups: Mapping[str, Callable[..., Any]] | None = None,
    ) -> None:
        self._groupings = groupings  # whose own shocks the fit takes out
        self._panel = panel  # that it was fitted on, unless it was loaded
        self._follow_ups = follow_ups or {}  # the tests that read the data again
        self._has_common_effects = has_common_effects  # period effects, averages or factors
        self._record = record
        self._unit_outputs = unit_outputs

    @property
    def method(self) -> str:
        return self._record.method

    @property
    def formula(self) -> str:
        return self._record.formula

    @property
    def vcov(self) -> str:
        """The kind of standard error, by name. The matrix is `cov`."""
        return self._record.vcov

    @property
    def nobs(self) -> int:
        return self._record.nobs

    @property
    def n_units(self) -> int:
        return self._record.n_units

    @property
    def df(self) -> int | None:
        """With clusters or the jackknife, the degrees of freedom of the t and F distributions."""
        return self._record.df

    @property
    def converged(self) -> bool:
        return self._record.converged

    @property
    def params(self) -> pd.Series:
        return self.tidy()["estimate"]

    @property
    def std_errors(self) -> pd.Series:
        return self.tidy()["std_error"]

    @property
    def pvalues(self) -> pd.Series:
        return self.tidy()["pvalue"]

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._record.cov, self._record.terms, self._record.terms, copy=True)

    @property
    def draws(self) -> pd.DataFrame:
        """After a bootstrap, the coefficients of each draw; NaN where a draw failed."""
        if self._record.draws is None:
            raise Unavailable("This fit has no draws. Fit it with vcov='bootstrap'.")
        draws = pd.DataFrame(self._record.draws.params, columns=self._record.terms, copy=True)
        return draws.rename_axis(index="draw", columns="term")

    @property
    def statistics(self) -> dict[str, float]:
        """The estimator's own figures by name, such as the number of factors."""
        return dict(self._record.statistics)

    @property
    def tests(self) -> dict[str, TestResult]:
        """The specification tests that come with the estimator, by name."""
        return dict(self._record.tests)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The estimator's own tables by name, such as the models that it chose among."""
        return {name: table.copy() for name, table in self._record.tables.items()}

    @property
    def resid(self) -> xr.DataArray:
        """Residuals with intercepts and factors removed; NaN outside the estimation sample."""
        return self._unit_output("resid")

    @property
    def fitted(self) -> xr.DataArray:
        """The dependent variable less `resid`."""
        return self._unit_output("fitted")

    @property
    def unit_params(self) -> xr.DataArray:
        """A mean group's coefficients by unit and term; NaN for a unit that was left out."""
        return self._unit_output("unit_params")

    @property
    def loadings(self) -> xr.DataArray:
        """The loadings of the errors on `factors`, by unit and factor."""
        return self._unit_output("loadings")

    @property
    def factors(self) -> xr.DataArray:
        """Principal components by period and factor: orthogonal, each of mean square one."""
        if "factors" not in self._record.tables:
            raise Unavailable(f"A {self.method} fit estimates no factors. See ife and pc.")
        table = self._record.tables["factors"]
        coords = {table.index.name: table.index, "factor": 1 + np.arange(table.shape[1])}
        return xr.DataArray(table.to_numpy(float, copy=True), coords, list(coords), "factors")

    def cd_test(
        self,
        *,
        method: Literal["cd", "cdw", "cdw+", "cd*", "excess"] | None = None,
        n_factors: int | Literal["auto"] = "auto",
        seed: int = 0,
        by: str | Sequence[str] | None = None,
    ) -> TestResult:
        """Test the residuals for cross-sectional dependence, as `ds.panel.cd_test` does a variable.

        The default is "cdw" once period effects, averages or factors are estimated, since CD then
        loses its size. "cd*" removes factors itself, so it takes the residuals with them left in.
        With `by` the default is "excess": do these groups have shocks that the fit has left in?
        """
        common, is_plain = self._has_common_effects, by is None
        method = method or (("cdw" if common else "cd") if is_plain else "excess")
        keeps_factors = method == "cd*" and WITH_FACTORS in (self._unit_outputs or ())
        accessor, name, part = self._with_output(WITH_FACTORS if keeps_factors else "resid")
        test: TestResult = accessor._cd_test_of_residuals(
            name,
            part,
            method=method,
            n_factors=n_factors,
            seed=seed,
            by=by,
            removed=self._groupings,
            pair_variance=self._follow_ups.get("pair_variance"),
        )
        if method == "cd" and common:
            others = "'cdw' or 'cd*'" if is_plain else "'excess'"
            doubt = f"CD rejects too often on these residuals. Rely on method={others}."
            test = replace(test, notes=[*test.notes, doubt])
        return test

    def exponent(self) -> TestResult:
        """The exponent of dependence in the residuals (Bailey, Kapetanios and Pesaran 2019), as the
        result's `statistic`: 0.5 if no two units are significantly correlated, and at most 1.
        """
        accessor, name, part = self._with_output("resid")
        test: TestResult = accessor._exponent_of_residuals(name, part)
        return test

    def _with_output(self, output: str) -> tuple[Any, str, Part | None]:
        """The accessor of the data with a kind of residuals added, their name, and the sample."""
        values = self._unit_output(output)
        name, panel = f"the residuals of {self.method}", self._panel
        assert panel is not None
        return panel.dataset.assign({name: values.variable}).panel, name, panel.part

    def tidy(self, level: float = 0.95, *, interval: Interval = "normal") -> pd.DataFrame:
        """A row per term: estimate, std_error, statistic, pvalue, lower and upper.

        After a bootstrap, `interval="percentile"` takes the bounds from the draws, and "basic"
        mirrors those around the estimate, which allows for a bias that the draws repeat.
        """
        record = self._record
        draws = record.draws.usable if record.draws else None
        return estimate_table(
            record.terms,
            record.params,
            record.std_errors,
            draws,
            level,
            interval,
            record.df,
            self._drawn_from,
        )

    def conf_int(self, level: float = 0.95, *, interval: Interval = "normal") -> pd.DataFrame:
        return self.tidy(level, interval=interval)[["lower", "upper"]]

    def wald(self, restrictions: str | Sequence[str]) -> TestResult:
        """Test restrictions, linear or not, jointly: "a + b = 0", "a = b = 0" or a list."""
        text = restrictions if isinstance(restrictions, str) else ", ".join(restrictions)
        differences = self._combinations.parse_restrictions(text)
        values, cov, _ = self._combine(differences, text)
        return wald_test(text, values, cov, self.df)

    def wild_test(
        self, restrictions: str | Sequence[str], *, draws: int = 9999, seed: int = 0
    ) -> TestResult:
        """`wald` by the wild cluster bootstrap, for a fit with few clusters. It reads the data."""
        test = self._follow_up("wild_test", "needs a fit with cluster=, by groups of units")
        text = restrictions if isinstance(restrictions, str) else ", ".join(restrictions)
        differences, params = self._combinations.parse_restrictions(text), self._record.params
        gradients = np.array([self._combinations.gradient(e, params) for e in differences])
        return test(text, self._combine(differences, text)[0], gradients, draws, seed)

    def rank_test(self, weights: Sequence[str] | None = None) -> TestResult:
        """Test whether a CCE fit's averages span the factors. It reads the data.

        `weights` are numbers per unit that go with the loadings but not with the errors. The
        default is "first(y)" if the model has a lag of y, and else the first regressor's.
        """
        return self._follow_up("rank_test", "is for ccep, ccepbc and ccemg")(weights)

    def diagnose(self, by: str | Sequence[str] = ()) -> Diagnosis:
        """Try what the fit rests on: a table of assumption, evidence, verdict and what to do.

        `by` names groupings, such as an industry, that may have shocks of their own. It reads the
        data about ten times.
        """
        return self._follow_up("diagnose", "needs a fit of one model")(self, by)

    def nlcom(
        self,
        expressions: str | Sequence[str],
        level: float = 0.95,
        *,
        interval: Interval = "normal",
    ) -> pd.DataFrame:
        """Functions of the coefficients such as "x / (1 - lag(y))", laid out as `tidy` is."""
        texts = [expressions] if isinstance(expressions, str) else expressions
        return self._table(
            {text: self._combinations.parse(text) for text in texts}, level, interval
        )

    def long_run(
        self, level: float = 0.95, *, interval: Interval = "normal", of: Of = "coefficients"
    ) -> pd.DataFrame:
        """For each variable, the sum of its coefficients over one less those of the lagged outcome.

        In an error-correction model, `diff(y) ~ lag(y) + ...`, it is the effect on the level of y.
        After `ccemg`, `of="units"` gives the mean of the units' own ratios (CS-ARDL and CS-ECM),
        and of their speeds of adjustment.
        """
        require_choice("of", of, get_args(Of))
        _, effects, denominator, is_dynamic, has_differences = self._combinations.long_run()
        if SHORT_RUN in self._record.tables:  # so the coefficients are long-run effects already
            table = self._table(effects, level, interval)
            short_run = kept_table(self._record, SHORT_RUN, level, interval)
            return pd.concat([table, short_run[:1]]) if of == "units" else table
        if of == "units" and (is_dynamic or self.method != "ccemg"):
            return of_units(self._record, level, interval)
        if not (is_dynamic or has_differences):
            outcome = parse_formula(self.formula).dependent.label
            warn(
                f"No term is a lag of {outcome!r}, so the effects are sums of coefficients, "
                f"divided by nothing. If a column holds that lag, write it as lag({outcome})."
            )
        if self._combinations.evaluate(denominator, self._record.params) < _UNIT_ROOT:
            warn("The estimated dynamics are not stable, so these ratios are not long-run effects.")
        elif draws := self._record.draws:
            unstable = self._combinations.evaluate(denominator, draws.usable) < _UNIT_ROOT
            if unstable.any():
                warn(
                    f"The dynamics are not stable in {counted(unstable.sum(), 'draw')}, which "
                    "inflates these standard errors. Prefer interval='percentile'."
                )
        return self._table(effects, level, interval)

    def summary(self) -> Summary:
        record = self._record
        facts = {"Formula": record.formula, "Observations": f"{record.nobs:,}"}
        facts |= {"Units": f"{record.n_units:,}", **record.details}
        facts |= {test.name: test.outcome for test in record.tests.values()}
        return Summary.of(
            Report(record.title, facts, coefficient_table(reported(self), self.df), record.notes)
        )

    def to_dataset(self) -> xr.Dataset:
        """The columns of `tidy`, the covariance matrix and any draws, by `term`."""
        record = self._record
        attrs = {name: getattr(record, name) for name in ("method", "formula", "nobs", "n_units")}
        attrs |= {"vcov": record.vcov, "converged": int(record.converged)}
        attrs |= {"df": record.df} if record.df else {}
        dataset = xr.Dataset(
            {name: ("term", column.to_numpy()) for name, column in self.tidy().items()},
            coords={"term": record.terms, "other_term": record.terms},
            attrs=attrs,
        )
        if record.draws:
            dataset["draws"] = ("draw", "term"), record.draws.params.copy()
        return dataset.assign(cov=(("term", "other_term"), record.cov.copy()))

    def to_json(self) -> str:
        # The standard errors are for other programs, and are not read back.
        return document(FIT_FORMAT, self._record, std_errors=self._record.std_errors)

    def __repr__(self) -> str:
        table = self._record.tables.get(DIAGNOSIS)
        return str(self.summary()) + ("" if table is None else f"\n\n{Diagnosis(table)!r}")

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @cached_property
    def _combinations(self) -> Combinations:
        return Combinations(parse_formula(self.formula), self._record.terms)

    def _combine(
        self, expressions: Sequence[Expression], text: str
    ) -> tuple[Floats, Floats, Floats | None]:
        """Functions of the coefficients: their values, their covariance matrix and their draws."""
        record, combinations = self._record, self._combinations
        values = np.array([combinations.evaluate(e, record.params) for e in expressions])
        if not len(values) or not np.isfinite(values).all():
            raise FormulaError(f"{text!r} has no finite value at the estimates. Rewrite it.")
        if record.draws is None:
            gradients = np.array([combinations.gradient(e, record.params) for e in expressions])
            return values, gradients @ record.cov @ gradients.T, None
        draws = np.column_stack(
            [combinations.evaluate(e, record.draws.usable) for e in expressions]
        )
        if not (finite := np.logical_and.reduce(np.isfinite(draws), axis=1)).all():
            warn(f"{text!r} has no finite value in {counted((~finite).sum(), 'draw')}, left out.")
        return values, np.atleast_2d(np.cov(draws[finite], rowvar=False)), draws[finite]

    def _table(
        self, expressions: Mapping[str, Expression], level: float, interval: Interval
    ) -> pd.DataFrame:
        values, cov, draws = self._combine(list(expressions.values()), ", ".join(expressions))
        std_errors = np.sqrt(np.abs(cov.diagonal()))
        params = self._drawn_from
        centre = np.array([self._combinations.evaluate(e, params) for e in expressions.values()])
        labels = list(expressions)
        return estimate_table(labels, values, std_errors, draws, level, interval, self.df, centre)

    @property
    def _drawn_from(self) -> Floats:
        draws = self._record.draws
        return self._record.params if draws is None or draws.centre is None else draws.centre

    def _follow_up(self, name: str, if_absent: str) -> Callable[..., Any]:
        if self._unit_outputs is None:
            raise Unavailable(f"A saved result holds no unit's data. Fit again for {name}.")
        if name not in self._follow_ups:
            raise Unavailable(f"{name} {if_absent}.")
        return self._follow_ups[name]

    def _unit_output(self, name: str) -> xr.DataArray:
        if self._unit_outputs is None:
            raise Unavailable(f"A saved result holds no unit's data. Fit again for {name}.")
        if name not in self._unit_outputs:
            others = " and ".join(key for key in self._unit_outputs if key != WITH_FACTORS)
            raise Unavailable(f"A {self.method} fit has no {name}, only {others}.")
        return self._unit_outputs[name]()


class Unavailable(ModelError, AttributeError):
    """Also an AttributeError, so that `hasattr` and tab completion work."""


def reported(fit: Result) -> pd.DataFrame:
    """The rows of the summary: `tidy`, and any short-run or long-run effects that go with it."""
    tables = fit._record.tables
    more = [tables[SHORT_RUN]] if SHORT_RUN in tables else []
    more += [tables[SHOWN].add_prefix("long run: ", axis=0)] if SHOWN in tables else []
    return pd.concat([fit.tidy(), *more])


def available_of(fit: Result, of: Of) -> Of:
    """Among several fits, one that holds no long runs by unit shows that of its coefficients."""
    return of if {OF_UNITS, SHORT_RUN} & set(fit._record.tables) else "coefficients"


def with_long_run(fit: Result, of: Of) -> Result:
    """The same fit, with its long-run effects among its `tables` and in its summary."""
    record = fit._record
    tables, details = {SHOWN: fit.long_run(of=of)}, {"Long run": IN_WORDS[of]}
    return _changed(fit, tables=record.tables | tables, details=record.details | details)


def with_test(fit: Result, key: str, test: TestResult, *notes: str) -> Result:
    """The same fit, with a further test among its `tests` and in its summary."""
    record = fit._record
    return _changed(fit, tests=record.tests | {key: test}, notes=[*record.notes, *notes])


def with_diagnosis(fit: Result, by: str | Sequence[str]) -> Result:
    return _changed(fit, tables=fit._record.tables | {DIAGNOSIS: pd.DataFrame(fit.diagnose(by))})


def amended(
    output: Any, details: Mapping[str, str], rows_left_out: str = "", notes: Sequence[str] = ()
) -> Any:
    """A fit or a test, with what is known of its sample only outside the estimator."""
    record = output._record if isinstance(output, Result) else output
    details = {**details, **record.details}
    if rows_left_out:
        own = details.get("Rows left out")
        details["Rows left out"] = f"{rows_left_out}; {own}" if own else rows_left_out
    change = _changed if isinstance(output, Result) else replace
    return change(output, details=details, notes=[*record.notes, *notes])


def _changed(fit: Result, **fields: Any) -> Result:
    changed = copy(fit)
    changed._record = replace(fit._record, **fields)
    return changed
