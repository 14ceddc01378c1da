"""One fit's bootstrap: exact or grouped, in rounds that a checkpoint can keep."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.engine.fingerprint import fingerprint
from xpanel.engine.progress import logger
from xpanel.engine.resample import Counts, GroupCounts, Groups, Partition, Statistic, Weighting
from xpanel.engine.source import Source
from xpanel.errors import ModelError
from xpanel.fitting.estimator import Estimate, Refit, Renewal, Solution
from xpanel.fitting.inference.bootstrap.checkpoint import Checkpoint
from xpanel.fitting.inference.bootstrap.options import Bootstrap
from xpanel.fitting.inference.bootstrap.refit import Outcome, exact_draws, grouped_draws
from xpanel.fitting.inference.clusters import ByCluster, Clusters, ClusterSums
from xpanel.fitting.report import Errors
from xpanel.results.draws import Draws
from xpanel.version import __version__

AUTO_GROUPS = 2_000
MAX_EXACT_UNITS = 100_000
MAX_COSTLY_EXACT_UNITS = 20_000
_FIRST_ROUND = 32
_LARGEST_ROUND = 1_024
_ROUND_SECONDS = 30.0  # with a checkpoint, rounds double until they take about this long


class Resampling:
    """Make it before the first pass: it refuses what cannot work while that is still cheap.

    `model` is any text that changes whenever the estimator or its options do. If the draws are
    to correct the estimate, each must make its own first pass, whatever that costs.
    """

    def __init__(
        self, options: Bootstrap, source: Source, model: str, corrects: bool = False
    ) -> None:
        self._options, self._source, self.corrects = options, source, corrects
        if isinstance(options.groups, int) and options.groups > source.panel.n_units:
            raise ModelError(
                f"groups={options.groups:,} is more than the {source.panel.n_units:,} units. "
                "Use groups=None, which resamples the units themselves."
            )
        self._checkpoint = None
        self._outcomes: list[Outcome] = []
        if options.checkpoint is not None:
            part, view = source.panel.part, source.panel.view
            model += f" {part.identity}" if part else ""
            model += f" {view!r}" if view else ""
            identity: dict[str, object] = {"data": fingerprint(source), "model": model}
            identity |= {"seed": options.seed, "groups": options.groups, "version": __version__}
            self._checkpoint = Checkpoint(options.checkpoint, identity)
            self._outcomes = self._checkpoint.load()
            self._checkpoint.save(self._outcomes)  # fails now if it cannot be written

    def groups(self, renewal: Renewal | None) -> Groups | None:
        """The groups to resample, or None for units."""
        size = self._options.groups
        if size == "auto":
            costly = renewal and renewal.is_possible and not renewal.sufficient  # a pass per draw
            limit = MAX_COSTLY_EXACT_UNITS if costly else MAX_EXACT_UNITS
            size = AUTO_GROUPS if self._source.panel.n_units > limit else None
        return None if size is None else Groups(self._options.seed, int(size))

    def by_unit(
        self,
        estimate: Estimate,
        renewal: Renewal | None,
        groups: Groups | None,
        sums: Floats | None,
    ) -> Errors:
        """`sums` are by group: of the sufficient statistic if there is one, or of the features."""
        if groups:
            return self._grouped(estimate, renewal, groups, sums)
        return self._exact(
            estimate, renewal, Counts(self._options.seed, self._source.panel.n_units)
        )

    def by_cluster(
        self, estimate: Estimate, renewal: Renewal | None, clusters: Clusters, found: ClusterSums
    ) -> Errors:
        groups, n_clusters = self.groups(renewal), found.n_clusters
        partition = ByCluster.of_fit(clusters, found, groups.size if groups else n_clusters)
        if groups:
            errors = self._grouped(estimate, renewal, partition, None, n_clusters)
        else:
            counts = GroupCounts(self._options.seed, partition)
            errors = self._exact(estimate, renewal, counts, n_clusters)
        return errors._replace(df=n_clusters - 1)

    def _exact(
        self,
        estimate: Estimate,
        renewal: Renewal | None,
        counts: Weighting,
        n_clusters: int | None = None,
        n_groups: int | None = None,
    ) -> Errors:
        renewed = estimate.renewed if renewal and renewal.is_possible else None

        def run(draws: range) -> list[Outcome]:
            label = f"Bootstrap draws {draws.start + 1:,} to {draws.stop:,}"
            return exact_draws(self._source, renewed or estimate.fixed, counts, draws, label)

        words = renewal and (renewal.if_renewed if renewal.is_possible else renewal.if_fixed)
        return _errors(estimate, self._draw(run, n_groups, n_clusters), words)

    def _grouped(
        self,
        estimate: Estimate,
        renewal: Renewal | None,
        groups: Partition,
        sums: Floats | None,
        n_clusters: int | None = None,
    ) -> Errors:
        refit, words = estimate.fixed, renewal and renewal.if_fixed
        counts = GroupCounts(self._options.seed, groups)
        if self.corrects and renewal and not renewal.sufficient:
            return self._exact(estimate, renewal, counts, n_clusters, groups.size)
        if renewal and renewal.sufficient and estimate.summed:
            refit, words = estimate.summed, renewal.if_renewed
        elif estimate.generated and (estimate.generated.is_first_order or n_clusters):
            refit, sums = _with_generated(estimate, estimate.generated.influences()), None
            words = estimate.generated.in_words
        if sums is None:
            sums = self._group_sums(groups, refit.statistic)
        run = partial(grouped_draws, sums, refit, counts)
        return _errors(estimate, self._draw(run, groups.size, n_clusters), words)

    def _group_sums(self, groups: Partition, statistic: Statistic) -> Floats:
        label = "Summing over the bootstrap's groups"
        if statistic.n_paired:
            on_blocks = partial(groups.statistic_sums, statistic)
            return self._source.reduce(on_blocks, label, whole_blocks=True)
        return self._source.reduce(partial(_feature_sums, groups, statistic.function), label)

    def _draw(
        self, run: Callable[[range], list[Outcome]], groups: int | None, n_clusters: int | None
    ) -> Draws:
        wanted, outcomes = self._options.draws, self._outcomes
        if outcomes:
            logger.info("Resuming after %d of %d draws", min(len(outcomes), wanted), wanted)
        size = _FIRST_ROUND if self._checkpoint else _LARGEST_ROUND
        while len(outcomes) < wanted:
            started = time.monotonic()
            outcomes += run(range(len(outcomes), min(len(outcomes) + size, wanted)))
            if self._checkpoint:
                self._checkpoint.save(outcomes)
            if time.monotonic() - started < _ROUND_SECONDS:
                size = min(2 * size, _LARGEST_ROUND)
        return replace(_collect(outcomes[:wanted], self._options.seed, groups), clusters=n_clusters)


def corrected(estimate: Estimate, errors: Errors) -> tuple[Estimate, Errors]:
    """The estimate less the bias that the draws repeat (De Vos and Stauskas 2024)."""
    assert errors.draws and estimate.outputs_at
    found, centre = estimate.findings, estimate.solution.params
    params = 2 * centre - errors.draws.usable.mean(axis=0)
    details = {**found.details, "Correction": "bootstrap"}
    found = replace(found, details=details, unit_outputs=estimate.outputs_at(params))
    solution = estimate.solution._replace(params=params)
    estimate = replace(estimate, solution=solution, findings=found, curvature=None)
    return estimate, errors._replace(draws=replace(errors.draws, centre=centre))


def _errors(estimate: Estimate, draws: Draws, first_pass: str | None) -> Errors:
    words = f"{draws}; {first_pass}" if first_pass else str(draws)
    return Errors(
        "bootstrap", draws.cov, words, draws.warnings(estimate.findings.unconverged), draws
    )


def _feature_sums(groups: Partition, features: Callable[[Tile], Floats], tile: Tile) -> Floats:
    return groups.sums(tile, features(tile))


def _with_generated(estimate: Estimate, influences: Callable[[Tile], Floats]) -> Refit:
    """A draw that keeps the first pass, and adds what a new one would change to first order."""
    statistic, solve = estimate.fixed
    n_params = len(estimate.solution.params)

    def corrected(sums: Floats) -> Solution:
        solution = solve(sums[:-n_params])
        assert isinstance(solution, Solution)
        return solution._replace(params=solution.params + sums[-n_params:])

    return Refit(Statistic(partial(_stacked, statistic.function, influences)), corrected)


def _stacked(
    first: Callable[[Tile], Floats], second: Callable[[Tile], Floats], tile: Tile
) -> Floats:
    return np.vstack([first(tile), second(tile)])


def _collect(outcomes: list[Outcome], seed: int, groups: int | None) -> Draws:
    estimates = [outcome for outcome in outcomes if outcome]
    if len(estimates) < 2:
        raise ModelError(
            f"{len(outcomes) - len(estimates):,} of {len(outcomes):,} bootstrap draws do not "
            "identify the model. Use analytic errors, or drop regressors that few units have."
        )
    failed = np.full_like(estimates[0].params, np.nan)
    params = np.array([outcome.params if outcome else failed for outcome in outcomes])
    return Draws(params, seed, groups, sum(not estimate.converged for estimate in estimates))
