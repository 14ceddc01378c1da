"""The factor-proxy estimator of Juodis and Sarafidis (2022)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np

from xpanel.data.panel import Panel
from xpanel.engine.source import Source
from xpanel.errors import ModelError, listed, require_choice, require_count
from xpanel.estimators.gmm.design import Design
from xpanel.estimators.gmm.estimator import GmmEstimator, Outcome, lags_in_words
from xpanel.estimators.gmm.instruments import Instrument, find_instruments, read_terms
from xpanel.estimators.gmm.layout import levels_plan
from xpanel.estimators.gmm.model import GmmModel, checked_layout
from xpanel.estimators.gmm.problem import Options, Problem, read_first_pass
from xpanel.estimators.gmm.proxies import Criterion, Proxies
from xpanel.estimators.gmm.selection import Chosen, Select, Selection
from xpanel.estimators.gmm.unit_output import Unobserved
from xpanel.estimators.pc.count import NFactors
from xpanel.fitting.estimator import Model
from xpanel.model.expressions import Number, longest_lag
from xpanel.model.formula import MAX_TERMS, Formula
from xpanel.model.unit_weights import read_weights


@dataclass(frozen=True)
class FactorGmm(Model):
    vcovs = ("cluster",)

    stated: tuple[object, ...]  # the terms, instruments and proxies
    max_lags: int | None
    unit_effects: bool
    selection: Selection
    options: Options
    moments: GmmModel = field(repr=False)  # these two follow from the others
    subsets: list[tuple[int, ...]] = field(repr=False)

    @property
    def variables(self) -> list[str]:
        return self.moments.variables

    def first_pass(self, source: Source, vcov: str) -> "_Estimator":
        moments = self.moments
        sums = read_first_pass(source, moments, self.selection.mock_seed)
        has_factors = bool(self.unit_effects or moments.common or moments.proxies)
        return _Estimator(Design(moments, sums, has_factors), self.options, self)


@dataclass(frozen=True)
class _Estimator(GmmEstimator):
    model: FactorGmm

    @property
    def n_fits(self) -> int:
        return len(self.model.subsets)

    def outcome(self, problem: Problem) -> Outcome:
        model = self.model
        columns = Proxies.of(model.moments, self.design.first_pass, unit_effects=model.unit_effects)
        chosen = model.selection.choose(problem, columns, model.subsets)
        return _outcome(problem, columns, model.selection, chosen, model.max_lags)


def specify_factor_gmm(
    panel: Panel,
    formula: Formula,
    *,
    endogenous: Sequence[str],
    predetermined: Sequence[str],
    instruments: Sequence[str],
    max_lags: int | None,
    proxies: Sequence[str],
    weights: Sequence[str],
    select: Select,
    n_factors: NFactors,
    criterion: Criterion,
    common: Sequence[str],
    effects: Literal["none", "unit"],
    steps: int,
    first_step: str,
    proxy_error: bool,
    windmeijer: bool,
    seed: int,
) -> FactorGmm:
    options = Options.of(steps, windmeijer, first_step)
    require_choice("effects", effects, ("none", "unit"))
    max_lags = None if max_lags is None else require_count("max_lags", max_lags, 1)
    averaged = tuple(read_terms(proxies, panel))
    unit_weights = tuple(read_weights(weights, panel, formula.dependent))
    observed = tuple(read_terms(common, panel))
    if not averaged and [weight.expression for weight in unit_weights] != [Number(1.0)]:
        raise ModelError("weights have no variable to weight. Name one in proxies=[...].")
    if (n_proxies := len(averaged) * len(unit_weights)) > MAX_TERMS:
        raise ModelError(f"proxies and weights make over {MAX_TERMS} columns. Use fewer.")
    count = Selection.read_count(n_factors)
    selection = Selection(select, count, criterion, seed, proxy_error, n_proxies)

    valid = find_instruments(
        formula, panel, endogenous=endogenous, predetermined=predetermined, external=instruments
    )
    plan = partial(levels_plan, valid, longest_lag(*formula.expressions), max_lags)
    n_known = len(observed) + (effects == "unit")
    layout = checked_layout(plan, formula, len(panel.calendar), n_known + selection.least_factors)
    subsets = selection.subsets(len(layout.equations) - n_known - 1, len(layout.moments))
    moments = GmmModel(formula, valid, layout, None, averaged, unit_weights, observed)
    stated = (formula, valid, averaged, unit_weights, observed)
    return FactorGmm(stated, max_lags, effects == "unit", selection, options, moments, subsets)


def _outcome(
    problem: Problem, proxies: Proxies, selection: Selection, chosen: Chosen, max_lags: int | None
) -> Outcome:
    model, options = problem.design.model, problem.options
    n_periods = len(problem.source.panel.calendar)
    columns = proxies.columns(chosen.factors)
    on_calendar = np.zeros((columns.shape[1], n_periods))
    on_calendar[:, [equation.period for equation in model.layout.equations]] = columns.T
    redundant = list(proxies.redundant)
    if not selection.select:
        redundant += [label for label in proxies.labels if label not in chosen.factors.labels]
    details = {
        "Proxies": chosen.how or "none",
        "Observed factors": ", ".join(proxies.known_labels),
        "Dropped as redundant": ", ".join(redundant),
        "First-step weight": "identity" if options.identity_first else "inverse of Z'Z",
        "Proxies' error": "" if selection.proxy_error else "left out of weight and errors",
    }
    warnings, remarks = [], []
    if model.proxies and not chosen.factors.labels:
        warnings.append(
            f"The averages of {listed(proxies.labels)} are zero or repeat the observed factors, "
            "so the fit has no proxy. Use variables that are not demeaned, or other weights."
        )
    if weak := proxies.weak_in(chosen.factors):
        warnings.append(
            f"The average of {listed(weak)} cannot be told from zero in any period, so it may "
            "carry no factor, and the estimates may be inconsistent. Use other weights or proxies."
        )
    if not columns.size:
        remarks.append("The model has no factor, no unit effect and no intercept.")
    if selection.select == "bic" or selection.counts_factors:
        remarks.append("The standard errors take the choice of proxies as given.")
    return Outcome(
        chosen.solved,
        method="factor_gmm",
        title="Factor-proxy GMM",
        cov=chosen.solved.cov(options, slice(chosen.solved.conditions.n_nuisance, None)),
        unobserved=Unobserved(on_calendar, np.zeros(n_periods)),
        instruments=", ".join(_in_words(instrument, max_lags) for instrument in model.instruments),
        details=details,
        warnings=warnings,
        remarks=remarks,
        statistics={"n_factors": len(chosen.factors.labels)},
        tables=chosen.tables,
    )


def _in_words(instrument: Instrument, max_lags: int | None) -> str:
    if instrument.first_lag is not None:
        return lags_in_words(instrument.label, instrument.first_lag, max_lags)
    reach = "all leads and lags" if max_lags is None else f"leads and lags 0 to {max_lags - 1}"
    return f"{instrument.label} ({reach})"
