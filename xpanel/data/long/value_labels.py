"""The labels that Stata and SPSS give a column's codes, which each file may assign anew."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import pyarrow as pa
import pyarrow.compute as pc

from xpanel.data.formats.table import Facts, Labels, Table, folded_name
from xpanel.data.labels import plain
from xpanel.data.long.cells import as_text
from xpanel.data.panel import VALUE_LABELS


def as_labels(cells: pa.Array, labels: Labels) -> pa.Array:
    """Text, in which a code without a label stands for itself."""
    if not labels:
        return as_text(cells)
    places = pc.index_in(cells.cast(pa.float64()), pa.array(labels.keys(), pa.float64()))
    return pc.coalesce(pa.array(labels.values(), pa.string()).take(places), as_text(cells))


def merged(each: Iterable[Labels]) -> Labels:
    """The labels of those codes on which all agree."""
    labels: dict[float, str] = {}
    disputed = set()
    for one in each:
        for code, label in one.items():
            if folded_name(labels.setdefault(code, label)) != folded_name(label):
                disputed.add(code)
    return {code: labels[code] for code in sorted(labels.keys() - disputed)}


def clash(by_source: Mapping[str, Labels]) -> str | None:
    """In words, how two of the sources differ in what their codes mean."""
    return moved_label(by_source) or _reused_code(by_source)


def moved_label(by_source: Mapping[str, Labels]) -> str | None:
    """A label with another code proves that they were coded apart, and not merely reworded."""
    first: dict[str, tuple[set[float], str]] = {}
    for source, labels in by_source.items():
        for label, codes in _codes_by_label(labels).items():
            earlier, where = first.setdefault(label, (codes, source))
            if earlier.isdisjoint(codes):
                code = min(codes)
                return (
                    f"{labels[code]!r} is {plain(min(earlier))} in {where} and {plain(code)} in "
                    f"{source}"
                )
    return None


def _reused_code(by_source: Mapping[str, Labels]) -> str | None:
    first: dict[float, tuple[str, str]] = {}
    for source, labels in by_source.items():
        for code, label in labels.items():
            earlier, where = first.setdefault(code, (label, source))
            if folded_name(earlier) != folded_name(label):
                return f"{plain(code)} is {earlier!r} in {where} and {label!r} in {source}"
    return None


def _codes_by_label(labels: Labels) -> dict[str, set[float]]:
    codes = defaultdict(set)
    for code, label in labels.items():
        codes[folded_name(label)].add(code)
    return codes


class Coding:
    """How the tables label one column, and which of their codes occur."""

    def __init__(self, facts: Mapping[Table, Facts]) -> None:
        self.labels = {table: known.labels for table, known in facts.items() if known.labels}
        self.used: dict[Table, dict[float, str]] = {table: {} for table in self.labels}
        # Examples of a code that has no label: in any table, and in one that labels others.
        self.bare_code = self.bare_code_among_labels = ""

    def look_at(self, cells: pa.Array, table: Table) -> None:
        if not self.labels or not _are_codes(cells):
            return
        labels = self.labels.get(table, {})
        codes = cells.cast(pa.float64(), safe=False).unique()
        codes = codes.filter(pc.invert(codes.is_null(nan_is_null=True)))
        is_labelled = pc.is_in(codes, pa.array(labels.keys(), pa.float64()))
        for code in codes.filter(is_labelled).to_pylist():
            self.used[table][code] = labels[code]
        if is_labelled.false_count:
            code = codes.filter(pc.invert(is_labelled))[0].as_py()
            self.bare_code = f"{plain(code)}{table.within} has no label"
            if labels:
                self.bare_code_among_labels = self.bare_code

    @property
    def clash(self) -> str | None:
        return clash({table.name: labels for table, labels in self.used.items()})

    @property
    def is_coded_apart(self) -> bool:
        """Labels of codes that do not occur count as evidence, too."""
        named = {table.name: labels for table, labels in self.labels.items()}
        return bool(self.clash and moved_label(named))

    @property
    def shared_label(self) -> str:
        """An example of a label that cannot stand for its code, since another has it too."""
        for table, labels in self.used.items():
            for codes in _codes_by_label(labels).values():
                if len(codes) > 1:
                    return f"{labels[min(codes)]!r}{table.within} has {len(codes)} codes"
        return ""

    def as_labels(self, cells: pa.Array, table: Table) -> pa.Array:
        return as_labels(cells, self.labels.get(table, {}))

    @property
    def attrs(self) -> dict[str, dict[str, str]]:
        # Where tables differ on a code that only one of them uses, that one is right.
        labels = {**merged(self.labels.values()), **merged(self.used.values())}
        written = {str(plain(code)): labels[code] for code in sorted(labels)}
        return {VALUE_LABELS: written} if written else {}


def _are_codes(cells: pa.Array) -> bool:
    return bool(pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type))


def choice(name: str) -> str:
    return (
        f"Pass by_label=[{name!r}] (--by-label) to go by the labels, or by_code=[{name!r}] "
        "(--by-code) to go by the codes."
    )
