"""Finding the levels of a formula's categories, and dropping columns that carry nothing."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xpanel.arrays import Floats, Ints, Mask
from xpanel.data.labels import factorize, plain
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.rehearsal import is_rehearsing
from xpanel.engine.source import Source
from xpanel.errors import ModelError, listed
from xpanel.fitting.linear.identification import Unidentified
from xpanel.fitting.row_counts import usable_rows
from xpanel.kernels.moments import least_squares, pair_index
from xpanel.model.categories import Category, Cell, Coding, Crossing, columns_of, too_many
from xpanel.model.expressions import is_category, variable_names
from xpanel.model.formula import MAX_TERMS, Formula, Term, require_distinct
from xpanel.model.sample import Evaluator
from xpanel.model.series import labels_of

_EMPTY = "zero in every row that the fit can use"
_ABSORBED = "constant over time within every unit, and so absorbed by the unit intercepts"
_REMOVED = "absorbed by the estimator's effects or averages, in the units that it can use"
_COLLINEAR = "collinear with the other levels and with what the estimator takes out"


@dataclass(frozen=True)
class _Cells:
    """The combinations of levels that one term has in the sample."""

    label: str
    occurring: frozenset[Cell]
    nonzero: frozenset[Cell]  # whose column is not all zeros
    varying: frozenset[Cell]  # whose column changes within some unit

    def __post_init__(self) -> None:
        _require_few(self.label, len(self.occurring))

    def __add__(self, other: "_Cells") -> "_Cells":
        nonzero, varying = self.nonzero | other.nonzero, self.varying | other.varying
        return _Cells(self.label, self.occurring | other.occurring, nonzero, varying)


def _require_few(label: str, n_cells: int) -> None:
    """Raised in the first tile that shows it, which ends the pass."""
    if n_cells > MAX_TERMS + 1:
        raise too_many(f"{label} has more levels than that")


class _NotText(Exception):
    """What a lazy array of Python objects holds shows only when it is read."""


def expanded(panel: Panel, formula: Formula, *, keeps_fixed: bool = False) -> Formula:
    """The formula with a column for each level. If it has categories, this reads the data once.

    `keeps_fixed` is for an estimator that identifies regressors which are constant over time.
    """
    numbers: list[Term] = []
    while True:
        crossings = [Crossing.of(term, panel, numbers) for term in formula.regressors]
        try:
            return _expanded(panel, formula, crossings, keeps_fixed)
        except _NotText as found:
            numbers += found.args


def _expanded(
    panel: Panel, formula: Formula, crossings: list[Crossing], keeps_fixed: bool
) -> Formula:
    if not any(crossing.categories for crossing in crossings):
        return formula
    outline = replace(formula, regressors=tuple(c.without_levels for c in crossings))
    rows = usable_rows(panel, outline.terms)
    source = Source(panel, variable_names(*outline.expressions))
    if is_rehearsing():  # so that the estimator's own options are checked too
        return outline
    with_levels = [crossing for crossing in crossings if crossing.categories]
    found = source.reduce(partial(_cells, outline, with_levels, rows), "Finding the levels")
    if not found[0].occurring:
        raise ModelError(
            f"No row has every term of {formula.text!r}. See ds.panel.describe() for what is "
            "missing, and for the calendar that lags follow."
        )
    codings = {
        category: Coding.of(category, {cell[place] for cell in cells.occurring}, panel)
        for crossing, cells in zip(with_levels, found, strict=True)
        for place, category in enumerate(crossing.categories)
    }
    columns = columns_of(crossings, codings)
    empty, absorbed = [], []
    for (term, *_), cells in zip(with_levels, found, strict=True):
        if not columns[term]:
            raise ModelError(
                f"A category of {term.label!r} has only one level in the rows that the fit can "
                "use. Take the term out of the formula."
            )
        empty += [column for cell, column in columns[term] if cell not in cells.nonzero]
        if not keeps_fixed:
            fixed = cells.nonzero - cells.varying
            absorbed += [column for cell, column in columns[term] if cell in fixed]
    regressors = tuple(column.term for term in formula.regressors for column in columns[term])
    formula = _with_bases(replace(formula, regressors=regressors), codings.values())
    formula = _without(_without(formula, empty, _EMPTY), absorbed, _ABSORBED)
    if len(formula.regressors) > MAX_TERMS:
        raise too_many(f"its categories make {len(formula.regressors):,}")
    require_distinct(formula)
    return formula


def without_redundant(error: Unidentified, formula: Formula) -> Formula:
    """The formula less the generated columns that the estimator's projection has made redundant.

    Of a collinear set the base goes, or else the first level. Raises `error` if that is no cure.
    """
    origins = {k: term.origin for k, term in enumerate(formula.terms) if term.origin}
    if not origins:
        raise error
    slopes = {origin.numeric.expression for origin in origins.values() if origin.numeric}
    order = [k for k, expression in enumerate(formula.expressions) if k and expression in slopes]
    order += sorted(origins, key=lambda k: (len(origins[k].term.factors), origins[k].is_base, -k))
    all_products = error.variation.products[pair_index(len(formula.terms))]
    products = all_products[np.ix_([0, *order], [0, *order])]
    packed = products[np.triu_indices(len(products))][:, np.newaxis]
    is_redundant = least_squares(packed, error.variation.noise[order, np.newaxis])[1][:, 0]
    redundant = sorted(np.compress(is_redundant, order))
    if not redundant or not origins.keys() >= set(redundant):
        raise error
    terms, left = formula.terms, all_products.diagonal()
    collinear = [k for k in redundant if left[k] > error.variation.noise[k]]
    kept = {origin.term for k, origin in origins.items() if k not in redundant}
    bases = [terms[k] for k in collinear if origins[k].is_base and origins[k].term in kept]
    formula = replace(
        formula,
        regressors=tuple(term for term in formula.regressors if term not in bases),
        bases=(*formula.bases, *(term.label for term in bases)),
    )
    formula = _without(formula, [terms[k] for k in redundant if k not in collinear], _REMOVED)
    return _without(formula, [terms[k] for k in collinear if terms[k] not in bases], _COLLINEAR)


def _without(formula: Formula, columns: Sequence[Term], reason: str) -> Formula:
    if not columns:
        return formula
    dropped = set(columns)
    kept = tuple(term for term in formula.regressors if term not in dropped)
    left = {term.origin.term for term in kept if term.origin}
    for term in dict.fromkeys(column.origin.term for column in columns if column.origin):
        # C(v)*x is written for its slopes, so it may lose the whole of C(v).
        if not any(set(term.factors) <= set(other.factors) for other in left):
            raise ModelError(
                f"Nothing is left of {term.label!r}: its columns are {reason}. Take it out of the "
                "formula."
            )
    note = f"Dropped as {reason}: {listed(column.label for column in columns)}."
    if reason == _COLLINEAR:
        note += " That takes their coefficients to be zero, and the other levels rest on it."
    return replace(formula, regressors=kept, warnings=(*formula.warnings, note))


def _with_bases(formula: Formula, codings: Collection[Coding]) -> Formula:
    """The summary names the base of a category wherever a term is measured against it."""
    origins = [column.origin for column in formula.regressors if column.origin]
    contrasted = {o.term for o in origins} - {o.term for o in origins if o.is_base}
    bases = [
        category.dummy(base, names[base]).label
        for category, names, base in codings
        if any(category.factor in term.factors for term in contrasted)
    ]
    return replace(formula, bases=tuple(dict.fromkeys(bases)))


def _cells(outline: Formula, crossings: list[Crossing], rows: slice, tile: Tile) -> list[_Cells]:
    evaluator = Evaluator(tile)
    observed = evaluator.sample(outline.expressions, rows).observed
    found = []
    for term, categories, numeric in crossings:
        codes, cells = _crossed(term, categories, observed, rows, tile)
        values = evaluator.values(numeric.expression, rows) if numeric else np.ones(observed.shape)
        is_nonzero = observed & (values != 0)
        changes = _changes(codes, observed) | _changes(values, observed)
        among = (np.unique(codes[mask]) for mask in (is_nonzero, is_nonzero & changes))
        subsets = (frozenset(cells[code] for code in some) for some in among)
        found.append(_Cells(term.label, frozenset(cells), *subsets))
    return found


def _crossed(
    term: Term, categories: Sequence[Category], observed: Mask, rows: slice, tile: Tile
) -> tuple[Ints, list[Cell]]:
    """For each observed row, its place among the combinations of levels that such rows have."""
    places = np.zeros(np.count_nonzero(observed), dtype=np.int64)
    cells: list[Cell] = [()]
    for category in categories:
        labels = labels_of(category.series, tile)[0]
        own = np.broadcast_to(labels.codes, (tile.n_periods, tile.n_units))[rows][observed]
        size = max(len(labels.distinct), 1)
        places, pairs = factorize(places * size + own) if len(own) else (places, own)
        levels = labels.distinct[pairs % size]
        is_text = all(isinstance(level, str | bytes) for level in levels)
        if not (is_text or is_category(category.factor.expression)):
            raise _NotText(category.factor)
        _require_few(term.label, len(pairs))
        cells = [(*cells[k], plain(level)) for k, level in zip(pairs // size, levels, strict=True)]
    codes = np.zeros(observed.shape, dtype=np.int64)
    codes[observed] = places
    return codes, cells


def _changes(values: Floats | Ints, observed: Mask) -> Mask:
    first = np.take_along_axis(values, observed.argmax(axis=0)[np.newaxis], axis=0)
    return np.asarray(((values != first) & observed).any(axis=0))
