"""Fits side by side, as a paper prints them."""

import html
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import TypeAlias

import pandas as pd
from tabulate import tabulate

from xpanel.errors import ModelError, nearest_names, require_count
from xpanel.model.expressions import Expression
from xpanel.model.formula import parse_formula
from xpanel.results.long_run import IN_WORDS, SHORT_RUN, Of, read_of
from xpanel.results.result import Result, available_of, reported
from xpanel.results.summary import notation

Fits: TypeAlias = Result | Sequence[Result] | Mapping[str, Result]

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*`"},  # each has a meaning after a line break or a sign
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_STATISTICS = {
    "n_averages": "Averages",
    "n_factors": "Factors",
    "n_moments": "Moments",
    "bic": "BIC",
    "first_stage_f": "First-stage F",
}
# The summary's rows that tell variants apart.
_DETAILS = (
    *("Effects", "Correction", "Base levels", "Where", "Weights"),
    *("Averaged over", "Averaged within", "Averaged where"),
    *("Long run", "Pooled", "Endogenous", "Excluded instruments"),
)
_AVERAGE_UNITS = {
    "span": "spanning units",
    "chained": "chained units",
    "complete": "complete units",
}
_DIFFERENT_SAMPLES = "The fits have different samples."
_LEADING = ("Dependent variable", "Method", *_DETAILS)
_NUMBER = re.compile(r"(\(?)(-?[\d.]+)(?:e([-+]\d+))?(\)?)(\**)")


@dataclass(frozen=True, repr=False)
class Table:
    """What `compare` returns. It prints as text, and shows as HTML in a notebook."""

    _header: list[str]
    _estimates: list[list[str]]  # two rows per term; a row starts with its label
    _facts: list[list[str]]
    _note: str

    def to_text(self) -> str:
        lines = self._layout("simple", str)
        rule = "-" * max(map(len, [*lines, self._note]))
        lines.insert(2 + len(self._estimates), rule)
        return "\n".join([rule, lines[0], rule, *lines[2:], rule, self._note])

    def to_markdown(self) -> str:
        return "\n".join([*self._layout("pipe", _markdown), "", _markdown(self._note)])

    def to_html(self) -> str:
        lines = self._layout("unsafehtml", html.escape)
        span = len(self._header)
        lines.insert(
            -1, f'<tfoot><tr><td colspan="{span}">{html.escape(self._note)}</td></tr></tfoot>'
        )
        return "\n".join(lines)

    def to_latex(self) -> str:
        """A tabular that needs the booktabs package."""
        rows = self._layout("latex_raw", _latex, _latex_number)[2:-2]
        header, _, *body = rows
        body.insert(len(self._estimates), r"\midrule")
        span = len(self._header)
        note = rf"\multicolumn{{{span}}}{{l}}{{\footnotesize {_latex(self._note)}}} \\"
        opening = rf"\begin{{tabular}}{{l{'c' * (span - 1)}}}"
        parts = [opening, r"\toprule", header, r"\midrule", *body, r"\bottomrule", note]
        return "\n".join([*parts, r"\end{tabular}"])

    def to_frame(self) -> pd.DataFrame:
        """The cells as they are printed. For the numbers themselves, see each fit's `tidy`."""
        rows = [*self._estimates, *self._facts]
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], self._header[1:])

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    def _layout(
        self, style: str, text: Callable[[str], str], number: Callable[[str], str] | None = None
    ) -> list[str]:
        def one_line(label: str) -> str:
            return text(" ".join(label.split()))

        rows = [[one_line(label), *map(number or text, cells)] for label, *cells in self._estimates]
        rows += [list(map(one_line, row)) for row in self._facts]
        alignment = ("left", *["center"] * (len(self._header) - 1))
        header = list(map(one_line, self._header))
        return tabulate(rows, header, style, disable_numparse=True, colalign=alignment).split("\n")


def compare(
    fits: Fits,
    *,
    terms: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    stars: Sequence[float] = (0.1, 0.05, 0.01),
    digits: int = 3,
    long_run: bool | Of = False,
) -> Table:
    """Lay fits side by side, with standard errors in parentheses and summary rows below.

    Parameters
    ----------
    fits
        A list, or a dict from column heading to fit.
    terms
        The terms to show, in this order. The default is all.
    labels
        New names for terms and dependent variables. Terms with one label share a row.
    stars
        The p-values below which an estimate gains a star; `[]` for none.
    digits
        The number of decimals. A column has more if a standard error would round to zero.
    long_run
        Show long-run effects in place of the coefficients. With "units", a fit that holds the
        mean of its units' own shows that.
    """
    columns, labels, digits = named_fits(fits), labels or {}, require_count("digits", digits)
    stars = stars or ()
    if not isinstance(stars, Sequence) or not all(0 < level < 1 for level in stars):
        raise ModelError(f"stars lists p-values between 0 and 1, such as 0.05, not {stars!r}.")
    of = read_of(long_run)
    tables = spelt_alike(
        list(columns.values()),
        lambda fit: fit.long_run(of=available_of(fit, of)) if of else reported(fit),
    )
    outcomes = [parse_formula(fit.formula).dependent.label for fit in columns.values()]
    shown = chosen_terms(tables, terms)
    chosen_terms(tables, [name for name in labels if name not in outcomes])

    visible = [table[table.index.isin(shown)] for table in tables]
    notations = [notation(t["estimate"], t["std_error"], digits, significant=1) for t in visible]
    rows: dict[str, list[tuple[str, str]]] = {}
    for term in shown:
        cells = rows.setdefault(labels.get(term, term), [("", "")] * len(tables))
        for index, table in enumerate(tables):
            if term not in table.index:
                continue
            if any(cells[index]):
                raise ModelError(f"Two terms of one fit are labelled {labels.get(term, term)!r}.")
            estimate, error, pvalue = table.loc[term, ["estimate", "std_error", "pvalue"]]
            marks = "*" * sum(pvalue < level for level in stars)
            number = notations[index]
            cells[index] = (_written(estimate, number) + marks, f"({_written(error, number)})")
    estimates = [
        [start, *part]
        for label, cells in rows.items()
        for start, part in zip((label, ""), zip(*cells, strict=True), strict=True)
    ]
    facts = [
        {"Dependent variable": labels.get(outcome, outcome), **_facts(fit, digits, of)}
        for outcome, fit in zip(outcomes, columns.values(), strict=True)
    ]
    names = sorted(
        dict.fromkeys(name for column in facts for name in column),
        key=lambda name: name not in _LEADING,
    )
    levels = enumerate(sorted(stars, reverse=True), start=1)
    note = ", ".join(f"{'*' * count} p < {level:g}" for count, level in levels)
    differ = _DIFFERENT_SAMPLES if _have_different_samples(list(columns.values())) else ""
    return Table(
        ["", *columns],
        estimates,
        [[name, *(column.get(name, "") for column in facts)] for name in names],
        " ".join(filter(None, ["Standard errors in parentheses.", differ, note])),
    )


def named_fits(fits: Fits) -> dict[str, Result]:
    if isinstance(fits, Mapping):
        named = {str(name): fit for name, fit in fits.items()}
    else:
        listed = [fits] if isinstance(fits, Result) else fits
        named = {f"({number})": fit for number, fit in enumerate(listed, start=1)}
    named = dict(chain.from_iterable(_each_fit(name, fit) for name, fit in named.items()))
    if not named or not all(isinstance(fit, Result) for fit in named.values()):
        raise ModelError("Give a list or a dict of fits, as the estimators return them.")
    return named


def _each_fit(name: str, fits: Result | Mapping[object, Result]) -> list[tuple[str, Result]]:
    """The fits of by= may stand among others."""
    if isinstance(fits, Mapping):
        return [(f"{name}: {label}", fit) for label, fit in fits.items()]
    return [(name, fits)]


def spelt_alike(
    fits: Sequence[Result], table: Callable[[Result], pd.DataFrame]
) -> list[pd.DataFrame]:
    """Each fit's table by term, with lag(x, 1) called lag(x) if an earlier fit calls it so."""
    first: dict[Expression, str] = {}
    tables = []
    for fit in fits:
        terms = parse_formula(fit.formula).regressors
        tables.append(
            table(fit).rename({t.label: first.setdefault(t.expression, t.label) for t in terms})
        )
    return tables


def chosen_terms(tables: Sequence[pd.DataFrame], terms: Sequence[str] | None) -> list[str]:
    known = list(dict.fromkeys(term for table in tables for term in table.index))
    chosen = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
    for term in chosen:
        if term not in known:
            raise ModelError(f"There is no term {term!r}. {nearest_names(term, known)}")
    return chosen


def _have_different_samples(fits: Sequence[Result]) -> bool:
    """A condition that keeps as many rows as none has kept them all."""
    details = [fit._record.details for fit in fits]
    sizes = {(fit.nobs, fit.n_units) for fit in fits}
    periods = {own["Periods"] for own in details if "Periods" in own}
    selections = {(own.get("Where"), own.get("Group")) for own in details} - {(None, None)}
    return max(len(sizes), len(periods), len(selections)) > 1


def _facts(fit: Result, digits: int, of: Of | None) -> dict[str, str]:
    facts = {"Method": fit._record.title}
    facts |= {key: text for key, text in fit._record.details.items() if key in _DETAILS}
    if of and SHORT_RUN not in fit._record.tables:
        facts["Long run"] = IN_WORDS[available_of(fit, of)]
    facts |= {"Standard errors": fit.vcov}
    facts |= {k: facts[k].rpartition(" (")[0] for k in ("Weights", "Averaged within") if k in facts}
    whose = facts.pop("Averaged over", "")
    if kinds := [name for word, name in _AVERAGE_UNITS.items() if word in whose]:
        facts["Averaged over"] = kinds[0]
    if clusters := fit._record.details.get("Clusters"):
        facts["Clusters"] = clusters.partition("; ")[0]
    facts |= {"Observations": f"{fit.nobs:,}", "Units": f"{fit.n_units:,}"}
    for name, value in fit.statistics.items():
        label = _STATISTICS.get(name)
        if label:
            facts[label] = f"{value:,.0f}" if value % 1 == 0 else f"{value:.{digits}f}"
    facts |= {f"{test.name}, p-value": f"{test.pvalue:.3f}" for test in fit.tests.values()}
    return facts if fit.converged else facts | {"Converged": "no"}


def _written(value: float, number: Callable[[float], str]) -> str:
    return number(value) if math.isfinite(value) else "n/a"


def _markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|~$])", r"\\\1", text)
    return html.escape(escaped, quote=False)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in text).replace("--", "-{}-")


def _latex_number(cell: str) -> str:
    if not (match := _NUMBER.fullmatch(cell)):
        return _latex(cell)
    opening, digits, exponent, closing, stars = match.groups()
    power = rf" \times 10^{{{int(exponent)}}}" if exponent else ""
    return f"${opening}{digits}{power}{closing}{f'{{}}^{{{stars}}}' if stars else ''}$"
