"""How many factors: the criteria of Bai and Ng (2002) and of Ahn and Horenstein (2013)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from xpanel.data.panel import Panel
from xpanel.engine.source import Source
from xpanel.errors import ModelError, listed, require_choice, require_count, warn
from xpanel.estimators.pc.count import all_criteria, equal_weights, require_room, usual_most
from xpanel.estimators.pc.model import EFFECTS_IN_WORDS, STALLED
from xpanel.estimators.pc.series import EFFECTS, Effects, Series, net_moments, read_balanced
from xpanel.fitting.row_counts import usable_rows
from xpanel.kernels.components import RATIOS
from xpanel.model.expressions import variable_names
from xpanel.model.formula import Term
from xpanel.results.factor_count import FactorCount


def n_factors(
    panel: Panel, terms: Sequence[Term], max_factors: int | None, effects: Effects
) -> FactorCount:
    require_choice("effects", effects, EFFECTS)
    source = Source(panel, variable_names(*(term.expression for term in terms)))
    series = Series(tuple(terms), usable_rows(panel, terms))
    asked = 1 if max_factors is None else require_count("max_factors", max_factors, 1)
    require_room(asked + 1, panel.n_units, series.rows.stop - series.rows.start)

    first_pass = read_balanced("n_factors", source, series, effects)
    counts = first_pass.counts
    require_room(asked + 1, counts.n_units, counts.n_periods)
    left = first_pass.two_way if effects == "twoway" else first_pass.totals
    for term, is_gone in zip(
        terms, left.diagonal() <= first_pass.variation(left).noise, strict=True
    ):
        if is_gone:
            raise ModelError(
                f"{term.label!r} is constant over time or common to all units, so it has no "
                "factors to count. Leave it out."
            )
    moments = net_moments(source, series, first_pass, effects)[1]
    most = max_factors or usual_most(moments)
    shares, values = all_criteria(moments, equal_weights(moments), most)

    criteria = pd.DataFrame(values).rename_axis(index="n_factors")
    choices = {name: int((-v if name in RATIOS else v).argmin()) for name, v in values.items()}
    notes = counts.absent_units(panel) + ([] if moments.converged else [STALLED])
    at_limit = [name for name, count in choices.items() if count == most]
    limit = f"The choice of {listed(at_limit)} is the largest allowed. Try a larger max_factors."
    notes += [limit] if at_limit else []
    for note in notes:
        warn(note)
    details = {"Variables": ", ".join(term.label for term in terms), "Units": f"{counts.n_units:,}"}
    details |= {"Periods": counts.span(panel, series.rows), "Effects": EFFECTS_IN_WORDS[effects]}
    eigenvalues = pd.Series(shares, pd.Index(1 + np.arange(most + 1), name="factor"))
    return FactorCount(pd.Series(choices), eigenvalues, criteria, details, notes)
