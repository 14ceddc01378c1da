"""The table as Markdown, and its place in the manual."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from benchmarks.sizes.study import Rates, Row

PAGE = Path(__file__).parents[2] / "docs" / "sizes.md"
HEADER = (
    "| Estimator | Design | N | Default | Warned | Recommended | Its size | Warned |\n"
    "|---|---|--:|--:|--:|---|--:|--:|"
)


def lead(row: Row, n_units: int) -> str:
    """The cells by which a line is known."""
    return f"| `{row.estimator}` | {row.setting} | {n_units:,} |"


def line(row: Row, n_units: int, rates: Sequence[Rates]) -> str:
    default, *others = map(_cells, rates)
    recommended = f"{row.recommended[0]} | {others[0]}" if row.recommended else "The default | |"
    return f"{lead(row, n_units)} {default} | {recommended} |"


def _cells(rates: Rates) -> str:
    untested = f" (no test in {rates.untested:.0%})" if rates.untested >= 0.01 else ""
    return f"{100 * rates.size:.1f} ± {100 * rates.error:.1f}{untested} | {100 * rates.warned:.0f}"


def write(leads: Sequence[str], lines: Mapping[str, str]) -> None:
    """Put `lines` into the page, and keep what it has for the other `leads`."""
    before, _, rest = PAGE.read_text("utf-8").partition(HEADER)
    old, gap, after = rest.partition("\n\n")
    known = {"|".join(text.split("|")[:4]) + "|": text for text in old.splitlines()} | dict(lines)
    table = "\n".join([HEADER, *(known[lead] for lead in leads if lead in known)])
    PAGE.write_text(before + table + (gap or "\n") + after, "utf-8")
