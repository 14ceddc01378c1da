"""A fit, or a panel's description, laid out as text and as HTML."""

import html
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

_WIDTH = 88
_MAX_DECIMALS = 8
_MAX_FIXED = 1e9


@dataclass(frozen=True, repr=False)
class Report:
    title: str
    facts: Mapping[str, str]
    table: pd.DataFrame  # of text
    notes: Sequence[str] = field(default=())

    def to_text(self) -> str:
        facts, table, notes = fact_lines(self.facts), _aligned(self.table), note_lines(self.notes)
        rule = "-" * max(map(len, "\n".join([self.title, *facts, *table, *notes]).splitlines()))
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


def coefficient_table(tidy: pd.DataFrame, df: int | None = None) -> pd.DataFrame:
    letter = "t" if df else "z"
    number = notation(tidy["estimate"], tidy["std_error"], decimals=4, significant=2)
    columns = {
        "Estimate": tidy["estimate"].map(number),
        "Std. error": tidy["std_error"].map(number),
        letter: tidy["statistic"].map("{:.2f}".format),
        f"P>|{letter}|": tidy["pvalue"].map("{:.3f}".format),
        "2.5%": tidy["lower"].map(number),
        "97.5%": tidy["upper"].map(number),
    }
    return pd.DataFrame(columns)


def notation(
    estimates: Iterable[float], std_errors: Iterable[float], decimals: int, significant: int
) -> Callable[[float], str]:
    """One way to write all these numbers, so that a column never mixes two.

    It has more `decimals` if a standard error would have fewer `significant` digits, and an
    exponent if no reasonable number of them would do.
    """
    pairs = [(abs(b), abs(se)) for b, se in zip(estimates, std_errors, strict=True)]
    scales = [se if se > 0 else estimate for estimate, se in pairs]
    smallest = min((scale for scale in scales if 0 < scale < math.inf), default=1.0)
    largest = max((size for pair in pairs for size in pair if size < math.inf), default=0.0)
    needed = significant - 1 - math.floor(math.log10(smallest))
    if needed > max(decimals, _MAX_DECIMALS) or largest >= _MAX_FIXED:
        return "{:.3e}".format
    return f"{{:z.{max(decimals, needed)}f}}".format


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
