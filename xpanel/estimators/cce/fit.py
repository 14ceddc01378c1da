"""Fitting a CCE model in two passes over the data."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.errors import warn
from xpanel.estimators.bootstrap.options import Vcov, read_vcov
from xpanel.estimators.bootstrap.resampling import Resampling
from xpanel.estimators.cce import report
from xpanel.estimators.cce.averages import Survey, check_survey, survey_tile
from xpanel.estimators.cce.design import Design
from xpanel.estimators.cce.method import Method
from xpanel.estimators.cce.model import CceModel
from xpanel.estimators.cce.resample import Redraw, Stack
from xpanel.estimators.cce.tally import Tally, check_identified, tally_tile
from xpanel.estimators.cce.unit_output import unit_outputs
from xpanel.estimators.sandwich import Solution, feature_gram, sandwich
from xpanel.results.draws import Draws
from xpanel.results.record import Record
from xpanel.results.result import Result

_SECOND_PASS = "Projecting the units"
_Spread = Callable[[Tile, Floats], Floats | None]  # from the features to what the errors need


class _UnitSums(NamedTuple):
    features: Floats
    spread: Floats | None
    tally: Tally


class _Estimates(NamedTuple):
    solution: Solution
    tally: Tally
    cov: Floats
    errors_in_words: str
    draws: Draws | None = None


def fit_cce(kind: type[Method], panel: Panel, model: CceModel, vcov: Vcov) -> Result:
    vcov, bootstrap = read_vcov(vcov, kind.vcovs)
    source = Source(panel, model.variables)
    kind.check_formula(model.formula)
    resampling = bootstrap and Resampling(bootstrap, source, f"{kind.name} {model}")

    survey = source.reduce(partial(survey_tile, model), "Cross-sectional averages")
    check_survey(model, survey, panel.calendar)
    model = model.with_lags_for(int((survey.sums.counts[0] > 0).sum()))
    design = Design.build(model, survey.averaged, survey.noise)
    units_by_period = survey.sums.counts[0, design.rows][design.active]
    method = kind(design, vcov, is_balanced=bool((units_by_period == survey.n_units).all()))

    solution, tally, cov, errors_in_words, draws = (
        _with_bootstrap(source, method, survey, resampling)
        if resampling
        else _with_analytic_errors(source, method)
    )
    notes = report.warnings(method, tally, panel.n_units, solution.converged)
    notes += draws.warnings("have no root") if draws else []
    for note in notes:
        warn(note)
    record = Record(
        method=method.name,
        title=method.title,
        formula=model.formula.text,
        terms=model.formula.labels,
        params=solution.params,
        cov=cov,
        nobs=tally.nobs,
        n_units=tally.n_units,
        converged=solution.converged,
        vcov=vcov,
        details=report.details(method, survey, tally, panel) | {"Standard errors": errors_in_words},
        notes=notes + report.remarks(method),
        draws=draws,
        statistics={"n_averages": len(design.labels.averages)},
    )
    return Result(record, unit_outputs(source, method, solution.params))


def _with_analytic_errors(source: Source, method: Method) -> _Estimates:
    sums = source.reduce(partial(_unit_sums, method, _gram), _SECOND_PASS, method.width)
    check_identified(method, sums.tally)
    solution = method.solve(sums.features)
    cov = sandwich(solution.influence, sums.spread, source, method.tile_features)
    return _Estimates(solution, sums.tally, cov, method.describe_vcov(sums.features))


def _with_bootstrap(
    source: Source, method: Method, survey: Survey, resampling: Resampling
) -> _Estimates:
    stack = Stack.if_possible(method, len(source.panel.calendar))
    groups = resampling.groups(costly=stack is None)
    if groups and stack:
        by_group = partial(groups.statistic_sums, stack.statistic)
        function = partial(_unit_sums, method, None)
        sums, spread = source.reduce_beside(function, by_group, _SECOND_PASS, method.width)
        sums = sums._replace(spread=spread)
    else:
        function = partial(_unit_sums, method, groups.sums if groups else None)
        sums = source.reduce(function, _SECOND_PASS, method.width)
    check_identified(method, sums.tally)

    redraw = Redraw(method, survey.noise, [part.noise[1:] for part in sums.tally.variation])
    if groups:
        refit = redraw.in_one_pass(stack) if stack else redraw.at_fixed_averages()
        draws = resampling.grouped(refit, groups, sums.spread)
    else:
        draws = resampling.exact(
            redraw.in_one_pass(stack) if stack else redraw.in_two_passes(survey)
        )
    words = (
        f"{draws}; averages {'held fixed' if groups and not stack else 'recomputed in each draw'}"
    )
    return _Estimates(method.solve(sums.features), sums.tally, draws.cov, words, draws)


def _unit_sums(method: Method, spread: _Spread | None, tile: Tile) -> _UnitSums:
    projections = method.design.projections(method.design.sample(tile))
    features, tally = method.features(projections), tally_tile(method, projections)
    return _UnitSums(features.sum(axis=1), spread(tile, features) if spread else None, tally)


def _gram(_tile: Tile, features: Floats) -> Floats | None:
    return feature_gram(features)
