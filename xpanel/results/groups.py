"""The fits of `by=`, one for each group."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from xpanel.results.compare import compare
from xpanel.results.diagnosis import Diagnosis
from xpanel.results.encoding import GROUPS_FORMAT, Output, document
from xpanel.results.result import DIAGNOSIS, Result
from xpanel.results.summary import note_lines

_SIDE_BY_SIDE = 6


class GroupResults(dict[Any, Result], Output):
    """A dict from each group's label to its fit. `failures` has the reason for each that has none.

    The labels are data: where a group is one firm, its label names that firm, in a saved file too.
    """

    def __init__(
        self,
        by: str,
        fits: Mapping[Any, Result],
        failures: Mapping[Any, str],
        notes: Sequence[str] = (),
    ) -> None:
        super().__init__(fits)
        self.by, self.failures, self._notes = by, dict(failures), list(notes)

    def __missing__(self, label: Any) -> Result:
        reason = self.failures.get(label)
        raise KeyError(f"{label!r} has no fit. {reason}" if reason else label)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Every fit's `tidy`, with the group's label before the term."""
        tables = [fit.tidy(level) for fit in self.values()]
        return pd.concat(tables, keys=pd.Index(list(self), tupleize_cols=False), names=[self.by])

    def to_json(self) -> str:
        fits = [{"label": key, "fit": json.loads(fit.to_json())} for key, fit in self.items()]
        failures = [{"label": key, "reason": reason} for key, reason in self.failures.items()]
        content = {"by": self.by, "fits": fits, "failures": failures, "notes": self._notes}
        return document(GROUPS_FORMAT, content)

    def __repr__(self) -> str:
        """Side by side, a few groups at a time."""
        named = [(f"{self.by} = {label}", fit) for label, fit in self.items()]
        starts = range(0, len(named), _SIDE_BY_SIDE)
        tables = [str(compare(dict(named[first : first + _SIDE_BY_SIDE]))) for first in starts]
        failures = [f"{self.by} = {key} has no fit. {why}" for key, why in self.failures.items()]
        diagnosed = (
            (name, fit.tables[DIAGNOSIS]) for name, fit in named if DIAGNOSIS in fit.tables
        )
        tables += [f"{name}\n{Diagnosis(table)!r}" for name, table in diagnosed]
        return "\n".join(["\n\n".join(tables), *note_lines([*failures, *self._notes])])

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text(repr(self))  # or IPython shows it as any dict
