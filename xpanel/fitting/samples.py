"""An estimator run on the sample that `where=`, `by=`, `sample_weights=` and `cluster=` make."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xpanel.arrays import Mask
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.rehearsal import is_rehearsing
from xpanel.engine.sharing import together
from xpanel.engine.source import Source
from xpanel.errors import DataError, FormulaError, ModelError, listed, silenced, warn
from xpanel.fitting.groupings import in_words
from xpanel.fitting.sampling import ZERO_WEIGHT, Sampling
from xpanel.fitting.subsample import UNKNOWN, Selection
from xpanel.model.expressions import Expression, variable_names
from xpanel.model.series import computed, lagged
from xpanel.results.groups import GroupResults
from xpanel.results.result import amended

_OF_ONE_GROUP = (DataError, FormulaError, ModelError)  # any other error ends them all


def fit_samples(
    fit: Callable[[Panel], Any],
    panel: Panel,
    outcome: Expression | None,
    where: str | None,
    by: Any,
    sampling: Sampling | None,
) -> Any:
    """The fit, or with `by` each group's. Rows that have the `outcome` and drop out are counted."""
    selection = None if where is None and by is None else Selection.read(panel, where, by)
    if is_rehearsing():
        return fit(replace(panel, view=sampling))
    parts: Mapping[Any, Any] = {None: None}
    if selection:
        selection, parts = selection.parts(panel)
    works: list[Callable[[], Any]] = [
        partial(_one_fit, fit, replace(panel, part=part), outcome, sampling)
        for part in parts.values()
    ]
    if selection and selection.has_unplaced and outcome:
        works.append(partial(_count_unplaced, panel, outcome, selection, selection.blocks))
    done = together(works)
    unplaced = done.pop() if len(done) > len(parts) else {}
    for problem in (*done, unplaced):
        if isinstance(problem, Exception) and not (by and isinstance(problem, _OF_ONE_GROUP)):
            raise problem
    assert isinstance(unplaced, dict)
    details = {"Where": where} if where else {}
    if selection and selection.by:
        return _by_group(
            in_words(selection.by), dict(zip(parts, done, strict=True)), details, unplaced
        )
    result, warnings = done[0]  # type: ignore[misc]
    for warning in warnings:
        warn(warning)
    return amended(result, details, _in_words(unplaced))


def _one_fit(
    fit: Callable[[Panel], Any], panel: Panel, outcome: Expression | None, sampling: Sampling | None
) -> tuple[Any, list[str]]:
    """The result, and the warnings that it would have issued."""
    with silenced() as warnings:
        if not (sampling and outcome):
            return fit(replace(panel, view=sampling)), warnings
        count = partial(_count_unplaced, panel, outcome, sampling, None)
        result, unplaced = together([partial(fit, replace(panel, view=sampling)), count])
    if isinstance(result, ModelError) and isinstance(unplaced, dict) and unplaced:
        raise type(result)(f"{result} Of the rows, {_in_words(unplaced)}.") from None
    for problem in (result, unplaced):
        if isinstance(problem, Exception):
            raise problem
    assert isinstance(unplaced, dict)
    lacking = _left_out(unplaced)
    return amended(result, {}, _in_words(unplaced), lacking), [*warnings, *lacking]


def _by_group(
    by: str, done: Mapping[Any, Any], details: Mapping[str, str], unplaced: dict[str, int]
) -> GroupResults:
    failures = {label: error for label, error in done.items() if isinstance(error, Exception)}
    if len(failures) == len(done):
        label, error = next(iter(failures.items()))
        raise type(error)(f"No group could be fitted. With {by} = {label}: {error}") from None
    fits, alike = {}, defaultdict(dict)  # type: ignore[var-annotated]
    for label, outcome in done.items():
        texts = [f"There is no fit. {outcome}"] if label in failures else outcome[1]
        if label not in failures:
            fits[label] = amended(outcome[0], {**details, "Group": f"{by} = {label}"})
        for text in texts:  # one warning for each kind, however many groups have it
            alike[label in failures, re.sub(r"[\d,.]+", "", text)[:40]].setdefault(label, text)
    notes, warnings = [], []
    for (is_failure, _), texts in alike.items():
        first, *others = texts
        more = f" Likewise with {listed(others, 5)}." if others else ""
        warnings.append(f"With {by} = {first}: {texts[first]}{more}")
        notes += [] if is_failure else warnings[-1:]
    for warning in (*warnings, *_left_out(unplaced)):
        warn(warning)
    notes += [f"In no group are the rows of which {_in_words(unplaced)}."] if unplaced else []
    return GroupResults(by, fits, {label: str(error) for label, error in failures.items()}, notes)


def _count_unplaced(
    panel: Panel, outcome: Expression, cause: Selection | Sampling, blocks: tuple[int, ...] | None
) -> dict[str, int]:
    """It shares the fit's first pass."""
    source = Source(panel, variable_names(outcome), blocks, also=cause.names)
    counts = source.reduce(partial(_unplaced_rows, outcome, cause.unplaced), "Counting rows")
    return {reason: count for reason, count in counts.items() if count}


def _unplaced_rows(
    outcome: Expression, unplaced: Callable[[Tile], Mapping[str, Mask]], tile: Tile
) -> dict[str, int]:
    reasons = unplaced(tile)
    if not any(rows.any() for rows in reasons.values()):
        return dict.fromkeys(reasons, 0)
    series, lag = computed(outcome, tile)  # a bad value in these rows is no error
    present = ~np.isnan(lagged(series.values, lag, np.nan))
    present = present if tile.kept is None else present & tile.kept
    return {reason: int(np.count_nonzero(rows & present)) for reason, rows in reasons.items()}


def _in_words(unplaced: Mapping[str, int]) -> str:
    return "; ".join(f"{count:,} {reason}" for reason, count in unplaced.items())


def _left_out(unplaced: Mapping[str, int]) -> list[str]:
    """A warning, for the rows that the user may not know to be left out."""
    lacking = {why: n for why, n in unplaced.items() if why not in (ZERO_WEIGHT, UNKNOWN)}
    return [f"Of the rows with an outcome, these are left out: {_in_words(lacking)}."] * bool(
        lacking
    )
