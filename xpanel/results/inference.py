"""Tables of estimates with their errors, and the result of a test."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, ndtr, ndtri, stdtr, stdtrit

from xpanel.arrays import Floats
from xpanel.errors import FormulaError, ModelError, require_choice
from xpanel.kernels.moments import scaled_inverse
from xpanel.results.encoding import TEST_FORMAT, Output, document
from xpanel.results.summary import fact_lines, note_lines

Interval: TypeAlias = Literal["normal", "percentile", "basic"]


@dataclass(frozen=True)
class TestResult(Output):
    """A test statistic with its p-value, degrees of freedom and null hypothesis in words.

    `details` and `notes` say how it was made, `statistics` has its other figures by name, and
    `tests` the tests that come with it. An F statistic has `df` and `df_denominator`. An estimate
    that tests nothing has an empty `null`.
    """

    __test__ = False  # not a test for pytest to collect

    name: str
    null: str
    statistic: float
    pvalue: float
    df: int | None
    details: dict[str, str] = field(default_factory=dict, hash=False)
    notes: list[str] = field(default_factory=list, hash=False)
    statistics: dict[str, float] = field(default_factory=dict, hash=False)
    tests: dict[str, "TestResult"] = field(default_factory=dict, hash=False)
    df_denominator: int | None = None

    @property
    def outcome(self) -> str:
        if not self.null:
            return f"estimate = {self.statistic:.4f}"
        df = "" if self.df is None else f", df = {self.df}"
        pvalue = "< 0.0001" if self.pvalue < 1e-4 else f"= {self.pvalue:.4f}"
        if self.df_denominator is not None:
            return f"F({self.df}, {self.df_denominator}) = {self.statistic:.4f}, p-value {pvalue}"
        return f"statistic = {self.statistic:.4f}{df}, p-value {pvalue}"

    def to_json(self) -> str:
        return document(TEST_FORMAT, self)

    def __repr__(self) -> str:
        lines = [self.name, *[f"H0: {self.null}"] * bool(self.null), self.outcome]
        lines += [*fact_lines(self.details), *note_lines(self.notes)]
        return "\n\n".join(["\n".join(lines), *map(repr, self.tests.values())])


def estimate_table(
    labels: Sequence[str],
    estimates: Floats,
    std_errors: Floats,
    draws: Floats | None,
    level: float,
    interval: Interval,
    df: int | None = None,
    drawn_from: Floats | None = None,
) -> pd.DataFrame:
    """With `df` it refers to the t distribution, and otherwise to the normal.

    `drawn_from` are the sample's estimates, if the draws have since corrected them.
    """
    if not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = estimates / std_errors
    below, quantile = (partial(stdtr, df), partial(stdtrit, df)) if df else (ndtr, ndtri)
    margin = quantile((1 + level) / 2) * std_errors
    lower, upper = estimates - margin, estimates + margin
    require_choice("interval", interval, get_args(Interval))
    if interval != "normal":
        if draws is None:
            raise ModelError(f"{interval.title()} intervals need draws. Fit with vcov='bootstrap'.")
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    if interval == "basic":
        centre = estimates if drawn_from is None else drawn_from
        lower, upper = 2 * centre - upper, 2 * centre - lower
    columns = {
        "estimate": estimates,
        "std_error": std_errors,
        "statistic": statistics,
        "pvalue": 2 * below(-np.abs(statistics)),
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(columns, index=pd.Index(labels, name="term"))


def chi_squared_test(name: str, null: str, distance: Floats, cov: Floats) -> TestResult:
    """The statistic is NaN unless `cov` is finite and positive definite."""
    statistic = np.nan
    if np.isfinite(cov).all() and (cov.diagonal() > 0).all():
        scale = np.sqrt(cov.diagonal())
        if np.linalg.eigvalsh(cov / np.outer(scale, scale))[0] >= 1e-12:
            statistic = float(distance @ scaled_inverse(cov) @ distance)
    return TestResult(name, null, statistic, float(chdtrc(len(distance), statistic)), len(distance))


def wald_test(null: str, distance: Floats, cov: Floats, df: int | None = None) -> TestResult:
    """Chi-squared, or with `df` an F test."""
    test = chi_squared_test("Wald test", null, distance, cov)
    if df and len(distance) > df:
        raise ModelError(
            f"These errors have {df} degrees of freedom, too few to test {len(distance)} "
            "restrictions at once. Test fewer, or use more clusters."
        )
    if np.isnan(test.statistic) and np.isfinite(cov).all() and np.isfinite(distance).all():
        raise FormulaError(
            f"The restrictions {null!r} are not independent, or do not depend on the "
            "coefficients. Drop the redundant ones."
        )
    if not df:
        return test
    statistic = test.statistic / len(distance)
    pvalue = float(fdtrc(len(distance), df, statistic))
    return replace(test, statistic=statistic, pvalue=pvalue, df_denominator=df)
