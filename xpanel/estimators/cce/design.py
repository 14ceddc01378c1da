"""From the averages to the basis that is projected out of each unit."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats
from xpanel.errors import ModelError
from xpanel.estimators.cce.averaging import Averaging, Column
from xpanel.estimators.cce.first_pass import PeriodSums
from xpanel.fitting.linear.design import Design, Wording
from xpanel.kernels.projection import independent_columns
from xpanel.model.series import lagged


class ColumnLabels(NamedTuple):
    common: list[str]
    averages: list[str]
    redundant: list[str]


@dataclass(frozen=True)
class CceDesign(Design):
    wording = Wording(
        "intercepts and averages",
        "an observed factor belongs in common=[...]",
        "fewer averages (averages=[...]), fewer lags of them, or a longer panel",
        "ccep",
    )

    labels: ColumnLabels = field(kw_only=True)

    @classmethod
    def build(cls, averaging: Averaging, sums: PeriodSums, noise: Floats) -> "CceDesign":
        means = sums.totals / np.where(sums.counts > 0, sums.counts, np.nan)
        has_data = sums.counts[0] > 0
        common, averages = [*averaging.common_columns], averaging.average_columns
        if averaging.trend:
            common.append(Column("trend", len(means), 0))
            means = np.vstack([means, np.arange(len(has_data))])
            noise = np.append(noise, 1e-14 * len(has_data))
        columns = [*common, *averages]
        values = np.empty((len(columns), len(has_data)))
        for row, (label, series, lag) in zip(values, columns, strict=True):
            row[:] = lagged(means[series, :, np.newaxis], lag, np.nan)[:, 0]
            has_data = has_data & ~np.isnan(row)
            if not has_data.any():
                raise ModelError(
                    f"No period is left once {label!r} is needed for the projection. Take fewer "
                    "lags, or check that the variable has data."
                )
        periods = np.flatnonzero(has_data)
        rows = slice(int(periods[0]), int(periods[-1]) + 1)
        spanning, kept = independent_columns(values[:, periods], noise[[c.series for c in columns]])
        basis = np.zeros((len(spanning), rows.stop - rows.start))
        basis[:, has_data[rows]] = spanning
        labels = ColumnLabels(
            [columns[index].label for index in kept if index < len(common)],
            [columns[index].label for index in kept if index >= len(common)],
            [column.label for index, column in enumerate(columns) if index not in kept],
        )
        formula, correction = averaging.formula, averaging.correction
        return cls(formula, rows, has_data[rows], basis, correction, labels=labels)

    @property
    def n_columns(self) -> int:
        # Where the rank is capped by T, no column is known to be redundant.
        is_capped = len(self.basis) == self.active.sum()
        return len(self.basis) + len(self.labels.redundant) * int(is_capped)
