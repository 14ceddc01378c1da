"""One fit's bootstrap: exact or grouped, in rounds that a checkpoint can keep."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from xpanel.arrays import Floats
from xpanel.engine.fingerprint import fingerprint
from xpanel.engine.progress import logger
from xpanel.engine.resample import Counts, Groups
from xpanel.engine.source import Source
from xpanel.errors import ModelError
from xpanel.estimators.bootstrap.checkpoint import Checkpoint
from xpanel.estimators.bootstrap.options import Bootstrap
from xpanel.estimators.bootstrap.refit import Outcome, Refit, exact_draws, grouped_draws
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

    `model` is any text that changes whenever the estimator or its options do.
    """

    def __init__(self, options: Bootstrap, source: Source, model: str) -> None:
        self._options, self._source = options, source
        if isinstance(options.groups, int) and options.groups > source.panel.n_units:
            raise ModelError(
                f"groups={options.groups:,} is more than the {source.panel.n_units:,} units. "
                "Use groups=None, which resamples the units themselves."
            )
        self._checkpoint = None
        self._outcomes: list[Outcome] = []
        if options.checkpoint is not None:
            identity: dict[str, object] = {"data": fingerprint(source), "model": model}
            identity |= {"seed": options.seed, "groups": options.groups, "version": __version__}
            self._checkpoint = Checkpoint(Path(options.checkpoint).expanduser(), identity)
            self._outcomes = self._checkpoint.load()
            self._checkpoint.save(self._outcomes)  # fails now if it cannot be written

    def groups(self, *, costly: bool) -> Groups | None:
        """The groups to resample, or None for units. A draw is `costly` if it has its own pass."""
        size = self._options.groups
        if size == "auto":
            limit = MAX_COSTLY_EXACT_UNITS if costly else MAX_EXACT_UNITS
            size = AUTO_GROUPS if self._source.panel.n_units > limit else None
        return None if size is None else Groups(self._options.seed, int(size))

    def exact(self, refit: Refit) -> Draws:
        counts = Counts(self._options.seed, self._source.panel.n_units)

        def run(draws: range) -> list[Outcome]:
            label = f"Bootstrap draws {draws.start + 1:,} to {draws.stop:,}"
            return exact_draws(self._source, refit, counts, draws, label)

        return self._draw(run, groups=None)

    def grouped(self, refit: Refit, groups: Groups, sums: Floats | None = None) -> Draws:
        """`refit` must finish in one step. Pass its `sums` by group if a pass has made them."""
        if sums is None:
            by_group = partial(groups.statistic_sums, refit.statistic)
            sums = self._source.reduce(by_group, "Sums by group", whole_blocks=True)
        counts = Counts(self._options.seed, groups.size)
        return self._draw(partial(grouped_draws, sums, refit, counts), groups.size)

    def _draw(self, run: Callable[[range], list[Outcome]], groups: int | None) -> Draws:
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
        return _collect(outcomes[:wanted], self._options.seed, groups)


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
