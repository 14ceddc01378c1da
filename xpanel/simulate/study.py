"""Replications of any design and estimators, and how the estimators fare in them."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.errors import ModelError, PanelError, require_count, silenced, warn
from xpanel.model.formula import parse_formula
from xpanel.results.inference import TestResult
from xpanel.results.result import Result

Estimator: TypeAlias = Callable[[xr.Dataset], Result | TestResult | float]

_SEEDS_PER_STUDY = 10**9  # so that two studies share no sample
_COLUMNS = ["estimate", "std_error", "lower", "upper"]


class _Outcome(NamedTuple):
    """One estimator on one sample: a table by term, a p-value, a number, or why it failed."""

    table: pd.DataFrame | None = None
    converged: bool = False
    pvalue: float = np.nan
    value: float = np.nan
    failure: str = ""
    warnings: tuple[str, ...] = ()


def monte_carlo(
    design: Callable[..., xr.Dataset],
    estimators: Mapping[str, Estimator],
    *,
    replications: int = 500,
    seed: int = 0,
    level: float = 0.95,
) -> xr.Dataset:
    """Run estimators on many samples of a design, spread over Dask. Each sample must fit in memory.

    Parameters
    ----------
    design
        Called as `design(seed=...)`. Its Dataset has the attributes `formula` and `true_params`.
    estimators
        By name, functions from a Dataset to a fit, a test or a number.
    level
        Of the confidence intervals; tests are at one less it.

    Returns
    -------
    By estimator and term: `bias`, `median_bias`, `rmse`, `size` and `coverage`, with the Monte
    Carlo errors `bias_error`, `rmse_error` and `size_error`. By estimator: a test's `rejection`
    rate and a number's `mean`, each with its error, `n_failed`, `n_unconverged` and `n_warned`. By
    replication too: `estimate`, `std_error`, `pvalue`, `value` and the text of any `warnings`.
    """
    from xpanel.engine.tasks import spread

    if not isinstance(estimators, Mapping) or not estimators:
        raise ModelError(
            "Give the estimators as a dict, as in {'ccep': lambda ds: ds.panel.ccep()}."
        )
    if not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    count = require_count("replications", replications, 2)
    first = require_count("seed", seed) * _SEEDS_PER_STUDY
    seeds = list(range(first, first + count))
    replicate = partial(_replicate, design, list(estimators.values()), level)
    truths, outcomes = zip(*spread(replicate, seeds, "Replications"), strict=True)

    by_estimator = dict(zip(estimators, zip(*outcomes, strict=True), strict=True))
    for name, results in by_estimator.items():
        if failures := [outcome.failure for outcome in results if outcome.failure]:
            if len(failures) == count:
                raise ModelError(f"{name!r} failed in every replication: {failures[0]}")
            warn(f"{name!r} failed in {len(failures):,} replications, left out: {failures[0]}")
    samples = _as_dataset(by_estimator, pd.DataFrame(truths))
    summarised = _summarised(samples, level).assign_coords(seed=("replication", seeds))
    return summarised.assign_attrs(replications=count, level=level)


def _replicate(
    design: Callable[..., xr.Dataset], estimators: list[Estimator], level: float, seed: int
) -> tuple[dict[str, float], list[_Outcome]]:
    ds = design(seed=seed).compute(scheduler="sync")  # this is a task already
    if not {"formula", "true_params"} <= set(ds.attrs):
        raise ModelError("The design's Dataset needs the attributes 'formula' and 'true_params'.")
    truth = dict(
        zip(parse_formula(ds.attrs["formula"]).labels, ds.attrs["true_params"], strict=True)
    )
    outcomes = []
    for estimator in estimators:
        with silenced() as warnings:
            outcomes.append(_outcome(estimator, ds, level)._replace(warnings=tuple(warnings)))
    return truth, outcomes


def _outcome(estimator: Estimator, ds: xr.Dataset, level: float) -> _Outcome:
    try:
        result = estimator(ds)
    except PanelError as error:
        return _Outcome(failure=str(error))
    if isinstance(result, TestResult):
        return _Outcome(converged=True, pvalue=result.pvalue)
    if isinstance(result, Result):
        return _Outcome(result.tidy(level)[_COLUMNS], result.converged)
    return _Outcome(converged=True, value=float(result))


def _as_dataset(outcomes: Mapping[str, tuple[_Outcome, ...]], truth: pd.DataFrame) -> xr.Dataset:
    def by_term(outcome: _Outcome) -> np.ndarray:
        table = pd.DataFrame(columns=_COLUMNS) if outcome.table is None else outcome.table
        return table.reindex(truth.columns).to_numpy(dtype=float)

    def gathered(value: Callable[[_Outcome], object]) -> np.ndarray:
        return np.array([[value(outcome) for outcome in results] for results in outcomes.values()])

    dims = ("estimator", "replication")
    tables = np.moveaxis(gathered(by_term), -1, 0)
    variables = {
        **{name: ((*dims, "term"), values) for name, values in zip(_COLUMNS, tables, strict=True)},
        "truth": (("replication", "term"), truth.to_numpy()),
        "pvalue": (dims, gathered(lambda outcome: outcome.pvalue)),
        "value": (dims, gathered(lambda outcome: outcome.value)),
        "converged": (dims, gathered(lambda outcome: outcome.converged)),
        "failed": (dims, gathered(lambda outcome: bool(outcome.failure))),
        "warnings": (dims, gathered(lambda outcome: "\n".join(outcome.warnings))),
    }
    return xr.Dataset(variables, {"estimator": list(outcomes), "term": list(truth.columns)})


def _summarised(samples: xr.Dataset, level: float) -> xr.Dataset:
    error = samples["estimate"] - samples["truth"]
    covered = (samples["lower"] <= samples["truth"]) & (samples["truth"] <= samples["upper"])
    bias, bias_error = _mean(error)
    mse, mse_error = _mean(error**2)
    coverage, coverage_error = _mean(covered.where(samples["std_error"].notnull()))
    rejection, rejection_error = _mean(
        (samples["pvalue"] < 1 - level).where(samples["pvalue"].notnull())
    )
    has_estimates = error.notnull().any("replication")
    figures = {
        "bias": bias,
        "bias_error": bias_error,
        "median_bias": error.where(has_estimates, 0).median("replication").where(has_estimates),
        "rmse": np.sqrt(mse),
        "rmse_error": mse_error / (2 * np.sqrt(mse)),
        "size": 1 - coverage,
        "size_error": coverage_error,
        "coverage": coverage,
        "rejection": rejection,
        "rejection_error": rejection_error,
        **dict(zip(("mean", "mean_error"), _mean(samples["value"]), strict=True)),
        "n_failed": samples["failed"].sum("replication"),
        "n_unconverged": (~samples["converged"] & ~samples["failed"]).sum("replication"),
        "n_warned": ((samples["warnings"] != "") & ~samples["failed"]).sum("replication"),
    }
    by_replication = samples[["estimate", "std_error", "pvalue", "value", "warnings"]]
    return xr.Dataset(figures).merge(by_replication)


def _mean(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean over the replications that have a value, and its standard error."""
    count = values.count("replication")
    count = count.where(count > 1)
    mean = values.sum("replication") / count
    return mean, (((values - mean) ** 2).sum("replication") / (count * (count - 1))) ** 0.5
