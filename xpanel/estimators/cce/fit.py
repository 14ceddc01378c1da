"""Fitting a CCE model in two passes over the data."""

from functools import partial
from typing import NamedTuple

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.errors import require_choice, warn
from xpanel.estimators.cce import report
from xpanel.estimators.cce.averages import check_survey, survey_tile
from xpanel.estimators.cce.design import Design
from xpanel.estimators.cce.method import Method
from xpanel.estimators.cce.model import CceModel
from xpanel.estimators.cce.tally import Tally, check_identified, tally_tile
from xpanel.estimators.cce.unit_output import unit_outputs
from xpanel.estimators.sandwich import feature_gram, sandwich
from xpanel.results.record import Record
from xpanel.results.result import Result


class _UnitSums(NamedTuple):
    features: Floats
    gram: Floats | None
    tally: Tally


def fit_cce(kind: type[Method], panel: Panel, model: CceModel, vcov: str) -> Result:
    require_choice("vcov", vcov, kind.vcovs)
    source = Source(panel, model.variables)
    kind.check_formula(model.formula)

    survey = source.reduce(partial(survey_tile, model), "Cross-sectional averages")
    check_survey(model, survey, panel.calendar)
    design = Design.build(model, survey.averaged, survey.noise)
    units_by_period = survey.sums.counts[0, design.rows][design.active]
    method = kind(design, vcov, is_balanced=bool((units_by_period == survey.n_units).all()))

    width = len(model.formula.terms) ** 2
    sums = source.reduce(partial(_unit_sums, method), "Projecting the units", width)
    check_identified(method, sums.tally)
    solution = method.solve(sums.features)
    cov = sandwich(solution.influence, sums.gram, source, method.tile_features)

    notes = report.warnings(method, sums.tally, panel.n_units, solution.converged)
    for note in notes:
        warn(note)
    details = report.details(method, survey, sums.tally, panel)
    record = Record(
        method=method.name,
        title=method.title,
        formula=model.formula.text,
        terms=model.formula.labels,
        params=solution.params,
        cov=cov,
        nobs=sums.tally.nobs,
        n_units=sums.tally.n_units,
        converged=solution.converged,
        vcov=vcov,
        details=details | {"Standard errors": method.describe_vcov(sums.features)},
        notes=notes,
    )
    return Result(record, unit_outputs(source, method, solution.params, width))


def _unit_sums(method: Method, tile: Tile) -> _UnitSums:
    projections = method.design.projections(method.design.sample(tile))
    features = method.features(projections)
    return _UnitSums(features.sum(axis=1), feature_gram(features), tally_tile(method, projections))
