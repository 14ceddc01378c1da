"""A fit, or a panel's description, laid out as text and as HTML."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

_WIDTH = 88


@dataclass(frozen=True, repr=False)
class Report:
    title: str
    facts: Mapping[str, str]
    table: pd.DataFrame  # of text
    notes: Sequence[str] = field(default=())

    def to_text(self) -> str:
        facts, table, notes = fact_lines(self.facts), _aligned(self.table), note_lines(self.notes)
        rule = "-" * max(map(len, table))
        return "\n".join([self.title, "=" * len(rule), *facts, rule, *table, rule, *notes])

    def to_html(self) -> str:
        left = 'style="text-align: left"'
        facts = "".join(
            f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
            for name, text in self.facts.items()
        )
        with pd.option_context("display.max_colwidth", None):
            table = self.table.to_html(escape=True, border=0, index_names=False)
        notes = "".join(f"<p>Note: {html.escape(note)}</p>" for note in self.notes)
        title = f"<p><strong>{html.escape(self.title)}</strong></p>"
        return f"<div>{title}<table>{facts}</table>{table}{notes}</div>"


class Summary(str):
    """Text that shows as itself at a prompt, and as a table in a notebook."""

    _html: str

    @classmethod
    def of(cls, report: Report) -> "Summary":
        summary = cls(report.to_text())
        summary._html = report.to_html()
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def coefficient_table(tidy: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "Estimate": tidy["estimate"].map(_number),
        "Std. error": tidy["std_error"].map(_number),
        "z": tidy["statistic"].map("{:.2f}".format),
        "P>|z|": tidy["pvalue"].map("{:.3f}".format),
        "2.5%": tidy["lower"].map(_number),
        "97.5%": tidy["upper"].map(_number),
    }
    return pd.DataFrame(columns)


def _number(value: float) -> str:
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.2e}"


def fact_lines(facts: Mapping[str, str]) -> list[str]:
    indent = max(map(len, facts), default=0) + 2
    return [_wrapped(f"{name:<{indent}}", text) for name, text in facts.items()]


def note_lines(notes: Sequence[str]) -> list[str]:
    return [_wrapped("Note: ", note) for note in notes]


def _wrapped(lead: str, text: str) -> str:
    indent = " " * len(lead)
    return textwrap.fill(
        text, _WIDTH, initial_indent=lead, subsequent_indent=indent, break_on_hyphens=False
    )


def _aligned(table: pd.DataFrame) -> list[str]:
    rows = [["", *table.columns], *([str(cell) for cell in row] for row in table.itertuples())]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        label.ljust(first) + "".join(c.rjust(w + 2) for c, w in zip(cells, widths, strict=True))
        for label, *cells in rows
    ]
