"""Long-run effects that are not functions of the reported coefficients, and come with the fit."""

from collections.abc import Collection
from typing import Literal, TypeAlias, get_args

import pandas as pd

from xpanel.errors import ModelError, counted, require_choice, warn
from xpanel.results.inference import Interval, estimate_table
from xpanel.results.record import Record

Of: TypeAlias = Literal["coefficients", "units"]

# A fit's tables. Each has a twin with its bootstrap draws, if there are any.
OF_UNITS, SHORT_RUN = "unit_long_run", "short_run"
SHOWN = "long_run"  # what the command or a job was asked to add to the summary
UNSTABLE = "n_unstable_units"
IN_WORDS = {"coefficients": "from the coefficients", "units": "mean of the units' own"}
FOR_FIXED_T = "ccepbc and factor_gmm are consistent for fixed T, where slopes are common."


def read_of(long_run: object) -> Of | None:
    """The option `long_run` of tables, plots and jobs."""
    require_choice("long_run", long_run, (False, True, *get_args(Of)))
    return "units" if long_run == "units" else "coefficients" if long_run else None


def adjustment_label(others: Collection[str]) -> str:
    return "(adjustment)" if "adjustment" in others else "adjustment"


def draws_of(table: str) -> str:
    return f"{table}_draws"


def short_panel(cause: str, n_units: int, nobs: int) -> list[str]:
    """What to say of a bias that falls with T alone, once N exceeds T."""
    if n_units <= (n_periods := nobs / n_units):
        return []
    bias = f"the bias {cause}".strip()
    return [
        f"With {n_units:,} units over {n_periods:.0f} periods, {bias} can dwarf the "
        f"standard errors. {FOR_FIXED_T}"
    ]


def kept_table(record: Record, name: str, level: float, interval: Interval) -> pd.DataFrame:
    """One of those tables, at another level or with other intervals."""
    table, draws = record.tables[name], None
    estimates, std_errors = table[["estimate", "std_error"]].to_numpy(float).T
    centre = estimates
    if record.draws:
        draws = record.tables[draws_of(name)].dropna().to_numpy(float)
        if record.draws.centre is not None:  # undoes the bootstrap's correction
            centre = (estimates + draws.mean(axis=0)) / 2
    labels = list(table.index)
    return estimate_table(labels, estimates, std_errors, draws, level, interval, record.df, centre)


def of_units(record: Record, level: float, interval: Interval) -> pd.DataFrame:
    if OF_UNITS not in record.tables:
        raise ModelError(
            "long_run(of='units') averages each unit's own long run, which this fit does not hold. "
            "Use long_run(), or fit ccemg without pooled=."
        )
    table = kept_table(record, OF_UNITS, level, interval)
    if n_unstable := int(record.statistics[UNSTABLE]):
        warn(
            f"The dynamics are not stable in {counted(n_unstable, 'unit')}. The ratios of such a "
            "unit are no long-run effects, but stay in the mean. Compare it with long_run()."
        )
    for warning in short_panel("of these effects", record.n_units, record.nobs):
        warn(warning)
    return table
