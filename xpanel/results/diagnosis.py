"""The table that `fit.diagnose()` gives."""

import html
from collections.abc import Iterable
from typing import Literal, NamedTuple

import pandas as pd

from xpanel.results.inference import TestResult
from xpanel.results.summary import fact_lines

LEVEL = 0.01  # several assumptions are tried at once
TOO_FEW_CLUSTERS = "There are too few clusters for this test. Try it without cluster=."


class Check(NamedTuple):
    assumption: str
    evidence: str
    verdict: Literal["fine", "suspect", "note", "not tested"]
    what_to_do: str = ""

    @classmethod
    def of_test(cls, assumption: str, test: TestResult, advice: str, more: str = "") -> "Check":
        if TOO_FEW_CLUSTERS in test.notes:
            return cls(assumption, TOO_FEW_CLUSTERS, "not tested")
        if pd.isna(test.pvalue):
            return cls(assumption, "The units have too few periods to tell.", "not tested")
        evidence = f"{test.name}: {test.outcome}. {more}".strip()
        if test.pvalue < LEVEL:
            return cls(assumption, evidence, "suspect", advice)
        return cls(assumption, evidence, "fine")


class Diagnosis(pd.DataFrame):
    """A DataFrame with a row for each assumption, which prints its sentences in full."""

    @classmethod
    def of(cls, checks: Iterable[Check]) -> "Diagnosis":
        return cls(list(checks), columns=list(Check._fields))

    def __repr__(self) -> str:
        blocks = []
        for assumption, evidence, verdict, advice in self[list(Check._fields)].to_numpy():
            facts = {"  Evidence": evidence, **({"  To do   ": advice} if advice else {})}
            blocks.append("\n".join([f"{assumption}: {verdict.upper()}", *fact_lines(facts)]))
        return "\n".join(blocks)

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = [[cell("th", name.replace("_", " ")) for name in self.columns]]
        rows += [[cell("td", html.escape(str(text))) for text in row] for row in self.to_numpy()]
        return f"<table>{''.join('<tr>' + ''.join(row) + '</tr>' for row in rows)}</table>"
