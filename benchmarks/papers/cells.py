"""A cell of a paper's table, and its comparison with a rerun."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import xpanel as xp

REPLICATIONS = 500


class Row(NamedTuple):
    """An estimator, and by name the figures that the paper prints for it, as it prints them."""

    name: str
    estimator: Callable[[xr.Dataset], Any]
    printed: dict[str, str]


class Cell(NamedTuple):
    table: str
    setting: str
    design: Callable[..., xr.Dataset]
    rows: list[Row]


def rows(estimators: dict[str, Any], figures: list[str], printed: str) -> list[Row]:
    """`printed` has the estimators' figures between bars, with a dash where there is none."""
    return [
        Row(name, estimator, {f: v for f, v in zip(figures, part.split(), strict=True) if v != "-"})
        for (name, estimator), part in zip(estimators.items(), printed.split("|"), strict=True)
    ]


def report(cells: Iterable[Cell], papers_replications: int) -> None:
    print("| Table | Setting | Estimator | Rerun ± its error [printed] |\n|---|---|---|---|")
    for seed, cell in enumerate(cells):
        estimators = {row.name: row.estimator for row in cell.rows}
        study = xp.simulate.monte_carlo(
            cell.design, estimators, replications=REPLICATIONS, seed=seed
        )
        lead = f"{cell.table} | {cell.setting}"
        for row in cell.rows:
            own = study.sel(estimator=row.name).isel(term=0)
            truth = cell.design().true_params[0]
            figures = (
                _compared(name, *_figure(name, own, truth), text, papers_replications)
                for name, text in row.printed.items()
            )
            print(f"| {lead} | {row.name} | {'; '.join(figures)} |", flush=True)
            lead = "|"


def _figure(name: str, study: xr.Dataset, truth: float) -> tuple[float, float]:
    """A figure and its Monte Carlo error."""
    if name in ("median bias", "mean t"):
        error = (study["estimate"] - truth).dropna("replication")
        if name == "mean t":
            t = error / study["std_error"]
            return float(t.mean()), float(t.std() / np.sqrt(len(t)))
        low, high = error.quantile(0.5 + np.array([-1, 1]) / np.sqrt(len(error)))
        return float(error.median()), float(high - low) / 4  # those are two errors to each side
    key = {"RMSE": "rmse", "rejects": "rejection", "share": "mean"}.get(name, name)
    return float(study[key]), float(study["size_error" if key == "coverage" else f"{key}_error"])


def _compared(name: str, value: float, error: float, printed: str, replications: int) -> str:
    """Bold if the two differ by more than three errors of their difference, and the rounding."""
    decimals = len(printed.partition(".")[2]) or 2
    rounding = 0.5 * 10.0**-decimals
    if name in ("size", "coverage", "rejects", "share"):  # a rate of 0 or 1 has no spread
        rate = (value + float(printed)) / 2
        spread = np.sqrt(rate * (1 - rate) / REPLICATIONS)
    else:
        spread = error
    differs = abs(value - float(printed)) > rounding + 3 * spread * np.sqrt(
        1 + REPLICATIONS / replications
    )
    digits = max(decimals, 3) if name != "mean t" else 2
    text = f"{name} {round(value, digits) + 0:.{digits}f} ± {error:.{digits}f} [{printed}]"
    return f"**{text}**" if differs else text
