"""The augmented mean group (Eberhardt and Teal 2010; Eberhardt and Bond 2009).

The first pass regresses the changes of y on those of x with period effects. These, added up, are
the common process, which each unit's own regression then holds fixed.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from xpanel.arrays import Floats, Mask
from xpanel.data.tile import Tile
from xpanel.engine.resample import Statistic
from xpanel.engine.source import Source
from xpanel.errors import ModelError, listed, require_choice
from xpanel.estimators.pc.output import period_index
from xpanel.fitting.estimator import Findings, Model, Refit, Renewal, Solution
from xpanel.fitting.linear.design import Wording, rounding_noise
from xpanel.fitting.linear.estimator import LinearEstimator
from xpanel.fitting.linear.identification import UnitCounts, Variation, check_variation
from xpanel.fitting.linear.mean_group import MeanGroup
from xpanel.fitting.linear.within import PeriodEffects, WithinDesign
from xpanel.fitting.row_counts import RowCounts
from xpanel.fitting.sampling import unit_weights
from xpanel.fitting.wording import dynamic_bias
from xpanel.kernels.moments import cross_products, pair_index, pooled_slopes
from xpanel.kernels.projection import independent_columns
from xpanel.model.expressions import variable_names
from xpanel.model.formula import Formula
from xpanel.model.sample import Evaluator, Sample

_ROUNDING = 1e-12  # of the process, relative to the changes that it is made from
_FAR_BEYOND_NOISE = 10
_ONE_FACTOR = "The process stands for one factor. If several move both y and x, use ccemg."
_IF_DYNAMIC = "ccepbc is consistent for a fixed T."


class _Design(WithinDesign):
    wording = Wording(
        "intercepts and the common process",
        "the common process already controls for it",
        "a longer panel",
        "ccep",
    )


@dataclass(frozen=True)
class Amg(Model):
    formula: Formula
    rows: slice
    trend: bool
    impose: bool

    def __post_init__(self) -> None:
        require_choice("trend", self.trend, (False, True))
        require_choice("impose", self.impose, (False, True))

    @property
    def variables(self) -> list[str]:
        return variable_names(*self.formula.expressions)

    @property
    def vcovs(self) -> tuple[str, ...]:
        return MeanGroup.vcovs

    def first_pass(self, source: Source, vcov: str) -> "AmgEstimator":
        counts, sums = source.reduce(self._sums, "The common process", self._width)
        counts.check("amg", self.formula.terms)
        if (unlinked := self._unlinked(sums)).any():
            period = source.panel.calendar.name(self.rows.start + int(unlinked.argmax()))
            raise ModelError(
                f"amg adds up each period's changes, and no unit has a usable row both in {period} "
                "and in the period before. Keep consecutive periods with ds.sel(), or use ccemg."
            )
        regression, process = self.regression(sums, vcov)
        return AmgEstimator(regression, counts, self, process, self._unexplained(sums, counts))

    def _unexplained(self, sums: Floats, counts: RowCounts) -> list[str]:
        """The regressors whose mean changes follow more than the process, by far beyond noise."""
        (n_rows, n_changes), means, products, _ = self._unpacked(sums)
        residual, roots = np.append(1.0, -pooled_slopes(products)), np.sqrt(n_changes)
        columns = (np.array([residual @ means, *[np.ones(len(roots))] * self.trend]) * roots).T
        loadings = np.linalg.lstsq(columns, (means[1:] * roots).T)[0]
        left = (((means[1:] * roots).T - columns @ loadings) ** 2).sum(axis=0)
        apart = np.eye(len(means))[1:] - np.outer(loadings[0], residual)
        noise = np.vecdot(apart @ products, apart) / n_changes.sum() * n_rows.sum() / counts.nobs
        is_more = left > _FAR_BEYOND_NOISE * noise * np.count_nonzero(n_changes)
        return [label for label, more in zip(self.formula.labels, is_more, strict=True) if more]

    @property
    def _n_rows(self) -> int:
        return int(self.rows.stop - self.rows.start)

    @property
    def _width(self) -> int:
        return (len(self.formula.terms) + 2) * (self._n_rows + len(self.formula.terms))

    def _sums(self, tile: Tile) -> tuple[RowCounts, Floats]:
        evaluator = Evaluator(tile)
        sample = evaluator.sample(self.formula.expressions, self.rows)
        counts = RowCounts.of(sample.observed, evaluator, self.formula.dependent)
        return counts, self._features(sample, tile).sum(axis=1)

    def features(self, tile: Tile) -> Floats:
        return self._features(Evaluator(tile).sample(self.formula.expressions, self.rows), tile)

    def _features(self, sample: Sample, tile: Tile) -> Floats:
        """By period: the rows, the rows with a change, and each change. Then the cross-products
        of the changes, and the series' squares.
        """
        series, observed = sample
        by_period = np.zeros((2 + len(series), *observed.shape))
        by_period[0], by_period[1, 1:] = observed, observed[1:] & observed[:-1]
        for values, changes in zip(series, by_period[2:], strict=True):
            np.multiply(np.diff(values, axis=0), by_period[1, 1:], out=changes[1:])
        squares = [np.einsum("tn,tn->n", values, values) for values in series]
        flat = by_period.reshape(-1, tile.n_units)
        features = np.vstack([flat, cross_products(by_period[2:]), *squares])
        if tile.weights is not None:
            features *= unit_weights(tile.weights, self.rows, observed)[0]
        return features

    def _unlinked(self, sums: Floats) -> Mask:
        """The periods, after the first and up to the last, in which no unit has a change."""
        has_rows, has_changes = sums[: 2 * self._n_rows].reshape(2, -1) > 0
        is_after_first = np.cumsum(has_rows) > has_rows
        return np.asarray(is_after_first & (np.cumsum(has_rows[::-1])[::-1] > 0) & ~has_changes)

    def _unpacked(self, sums: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The rows and the changes by period; the mean changes; the cross-products around those;
        and (changes or levels, series), their squares.
        """
        n_series = len(self.formula.terms)
        by_period, packed, levels = np.split(sums, [(2 + n_series) * self._n_rows, -n_series])
        counts, changes = np.split(by_period.reshape(-1, self._n_rows), [2])
        means, raw = changes / np.where(counts[1] > 0, counts[1], 1), packed[pair_index(n_series)]
        return counts, means, raw - changes @ means.T, np.array([raw.diagonal(), levels])

    def regression(self, sums: Floats, vcov: str) -> tuple[MeanGroup, Floats]:
        """The second step, and the process."""
        n_series = len(self.formula.terms)
        (n_rows, n_changes), means, products, (squares, levels) = self._unpacked(sums)
        if self._unlinked(sums).any() or not n_changes.any():
            raise ModelError("amg needs units with rows in consecutive periods. Use ccemg.")
        net = Variation(
            products[np.triu_indices(n_series)], rounding_noise(levels, squares), squares
        )
        check_variation([term.label for term in self.formula.terms], net, _Design.wording)
        residual = np.append(1.0, -pooled_slopes(products))
        process, active = np.cumsum(residual @ means), n_rows > 0

        # Data that were demeaned by period leave a process of rounding errors, which is dropped.
        noise = _ROUNDING * np.abs(residual) @ np.sqrt(levels / n_rows.sum())
        is_used = [self.trend, not self.impose]
        columns = np.array([np.arange(self._n_rows), process])[is_used]
        floors = np.array([_ROUNDING, noise])[is_used]
        (basis,), _ = independent_columns(columns[np.newaxis], active[np.newaxis], floors)
        effects = None
        if self.impose:
            offsets = np.outer(np.arange(n_series) == 0, process)
            effects = PeriodEffects.of_balanced(self.rows, offsets, active)
        design = _Design(self.formula, self.rows, active, basis[basis.any(axis=1)], effects=effects)
        return MeanGroup(design, vcov), process


@dataclass(frozen=True)
class AmgEstimator(LinearEstimator):
    model: Amg
    process: Floats
    unexplained: list[str]

    @property
    def renewal(self) -> Renewal:
        return Renewal("process estimated again in each draw", "process held fixed")

    def renewed(self, noise: list[Floats]) -> Refit:
        draw = partial(_own_process, self.model, self.regression.vcov, noise)
        return Refit(Statistic(self.model.features), draw)

    def describe(
        self, source: Source, counts: UnitCounts, solution: Solution, found: Findings
    ) -> Findings:
        model, design = self.model, self.regression.design
        process = "taken from the outcome" if model.impose else "with a loading for each unit"
        details = {"Common process": process, "Trend": "for each unit" * model.trend}
        index = period_index(source.panel, design.rows, design.active)
        is_doubtful = bool(self.unexplained) and found.has_many_units
        second = (
            f"The process is one factor, and a further one moves {listed(self.unexplained)}. "
            "If it moves the outcome too, the bias dwarfs the standard errors. Use ccemg."
        )
        return replace(
            found,
            method="amg",
            title="Augmented mean group",
            details={**found.details, **details},
            warnings=[*found.warnings, *[second] * is_doubtful],
            remarks=[] if is_doubtful else [_ONE_FACTOR],
            short_t=dynamic_bias("amg", found.formula, _IF_DYNAMIC),
            tables={"process": pd.DataFrame({"process": self.process[design.active]}, index)},
        )


def _own_process(model: Amg, vcov: str, noise: list[Floats], sums: Floats) -> Refit:
    return model.regression(sums, vcov)[0].refit(noise)
