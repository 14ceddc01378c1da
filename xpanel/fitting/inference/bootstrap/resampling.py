"""One fit's bootstrap: exact or grouped, in rounds that a checkpoint can keep."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from xpanel.arrays import Floats
from xpanel.engine.fingerprint import fingerprint
from xpanel.engine.progress import logger
from xpanel.engine.resample import Counts, Groups
from xpanel.engine.source import Source
from xpanel.errors import ModelError
from xpanel.fitting.estimator import Estimate, Refit, Renewal
from xpanel.fitting.inference.bootstrap.checkpoint import Checkpoint
from xpanel.fitting.inference.bootstrap.options import Bootstrap
from xpanel.fitting.inference.bootstrap.refit import Outcome, exact_draws, grouped_draws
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

    def errors(
        self,
        estimate: Estimate,
        renewal: Renewal | None,
        groups: Groups | None,
        sums: Floats | None,
    ) -> Errors:
        """`sums` are by group: of the sufficient statistic if there is one, or of the features."""
        can_renew = renewal and (renewal.sufficient if groups else renewal.is_possible)
        refit = estimate.renewed if can_renew and estimate.renewed else estimate.fixed
        draws = self._exact(refit) if sums is None else self._grouped(refit, sums)
        words = str(draws)
        if renewal:
            words += f"; {renewal.if_renewed if can_renew else renewal.if_fixed}"
        warnings = draws.warnings(estimate.findings.unconverged)
        return Errors("bootstrap", draws.cov, words, warnings, draws)

    def _exact(self, refit: Refit) -> Draws:
        counts = Counts(self._options.seed, self._source.panel.n_units)

        def run(draws: range) -> list[Outcome]:
            label = f"Bootstrap draws {draws.start + 1:,} to {draws.stop:,}"
            return exact_draws(self._source, refit, counts, draws, label)

        return self._draw(run, groups=None)

    def _grouped(self, refit: Refit, sums: Floats) -> Draws:
        counts = Counts(self._options.seed, len(sums))
        return self._draw(partial(grouped_draws, sums, refit, counts), len(sums))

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
