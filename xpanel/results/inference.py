"""Tables of estimates with their errors, and the result of a test."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri

from xpanel.arrays import Floats
from xpanel.errors import FormulaError, ModelError, require_choice
from xpanel.kernels.moments import scaled_inverse

Interval: TypeAlias = Literal["normal", "percentile"]


@dataclass(frozen=True)
class TestResult:
    """A test statistic with its p-value, degrees of freedom and null hypothesis in words."""

    __test__ = False  # not a test for pytest to collect

    name: str
    null: str
    statistic: float
    pvalue: float
    df: int | None

    @property
    def outcome(self) -> str:
        df = "" if self.df is None else f", df = {self.df}"
        return f"statistic = {self.statistic:.4f}{df}, p-value = {self.pvalue:.4g}"

    def __repr__(self) -> str:
        return f"{self.name}\nH0: {self.null}\n{self.outcome}"


def estimate_table(
    labels: Sequence[str],
    estimates: Floats,
    std_errors: Floats,
    draws: Floats | None,
    level: float,
    interval: Interval,
) -> pd.DataFrame:
    if not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = estimates / std_errors
    margin = ndtri((1 + level) / 2) * std_errors
    lower, upper = estimates - margin, estimates + margin
    require_choice("interval", interval, ("normal", "percentile"))
    if interval == "percentile":
        if draws is None:
            raise ModelError("Percentile intervals need draws. Fit with vcov='bootstrap'.")
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = {
        "estimate": estimates,
        "std_error": std_errors,
        "statistic": statistics,
        "pvalue": 2 * ndtr(-np.abs(statistics)),
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(columns, index=pd.Index(labels, name="term"))


def wald_test(null: str, distance: Floats, cov: Floats) -> TestResult:
    scale = np.sqrt(np.abs(cov.diagonal()))
    statistic = np.nan
    if np.isfinite(cov).all():
        if not scale.all() or np.linalg.eigvalsh(cov / np.outer(scale, scale))[0] < 1e-12:
            raise FormulaError(
                f"The restrictions {null!r} are not independent, or do not depend on the "
                "coefficients. Drop the redundant ones."
            )
        statistic = float(distance @ scaled_inverse(cov) @ distance)
    pvalue = float(chdtrc(len(distance), statistic))
    return TestResult("Wald test", null, statistic, pvalue, len(distance))
