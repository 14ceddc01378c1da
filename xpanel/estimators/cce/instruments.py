"""CCE with instruments: the options, the J test, and the strength of the first stage."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from xpanel.arrays import Floats
from xpanel.data.panel import Panel
from xpanel.engine.source import Source
from xpanel.errors import ModelError, counted, listed
from xpanel.estimators.cce.two_stage import (
    FIRST_STAGES,
    WEAK,
    FirstStages,
    PooledTwoStage,
    Roles,
    Stages,
    TwoStageMeanGroup,
)
from xpanel.estimators.cce.variant import Variant, dynamic_terms, named_regressors, with_more
from xpanel.fitting.estimator import Estimate, Findings, Totals
from xpanel.fitting.inference.analytic import GENERATED, cluster_sums
from xpanel.fitting.inference.moments import with_clusters
from xpanel.fitting.inference.sandwich import sandwich
from xpanel.fitting.linear.design import Design
from xpanel.fitting.sampling import Sampling
from xpanel.fitting.wording import endogenous_instruments
from xpanel.kernels.moments import n_pairs, residual_products, scaled_inverse
from xpanel.model.expressions import feeds_back, multiplicands
from xpanel.model.formula import Formula, parse_terms
from xpanel.results.inference import TestResult, chi_squared_test
from xpanel.results.long_run import short_panel

_STRICT = (
    "The projection mixes a unit's periods, so the instruments must be unrelated to its errors at "
    "all dates. For those that are only predetermined, see factor_gmm."
)
_OWN_FIRST_STAGES = (
    "Each unit's first stage has few rows, which biases its slopes towards least squares. With "
    "more units than periods that can dwarf the standard errors. ccep is consistent for fixed T, "
    "where slopes are common."
)
_NO_MOMENTS = (
    "With fewer than two surplus instruments a unit's own 2SLS slopes have no variance, so their "
    "mean is erratic and its standard error unreliable. Add instruments, or use ccep."
)


@dataclass(frozen=True)
class Instruments(Variant):
    is_pooled: bool
    endogenous: tuple[str, ...]
    excluded: tuple[str, ...]

    @classmethod
    def specify(
        cls,
        panel: Panel,
        formula: Formula,
        endogenous: Sequence[str],
        instruments: Sequence[str],
        is_pooled: bool,
    ) -> tuple["Instruments", Formula]:
        """Also the formula with the instruments as its last terms."""
        labels = named_regressors("endogenous", endogenous, formula, panel)
        excluded = {multiplicands(t.expression): t for t in parse_terms(instruments, panel)}
        for term in formula.terms:
            if same := excluded.get(multiplicands(term.expression)):
                raise ModelError(
                    f"The instrument {same.label!r} is in the formula. List only those that are "
                    "not: a regressor that is not endogenous is its own instrument."
                )
        if not labels:
            raise ModelError("instruments needs endogenous=[...], what they are for.")
        if len(excluded) < len(labels):
            raise ModelError(
                f"The model has {counted(len(labels), 'endogenous regressor')} and "
                f"{counted(len(excluded), 'instrument')}. List at least as many in instruments=."
            )
        longer = replace(formula, regressors=(*formula.regressors, *excluded.values()))
        return cls(is_pooled, labels, tuple(t.label for t in excluded.values())), longer

    @property
    def needs_gram(self) -> bool:
        return self.is_pooled

    @property
    def vcovs(self) -> tuple[str, ...]:
        return ("cluster" if self.is_pooled else "nonparametric", GENERATED)

    @property
    def refusals(self) -> Mapping[str, str]:
        of_pooled = {
            "nonparametric": "Nonparametric errors rest on the units' own least squares, which is "
            "biased with endogenous regressors. Use vcov='cluster'.",
            "wild_test": "wild_test does not redraw the first stage of 2SLS. With few clusters use "
            "vcov='jackknife'.",
        }
        rank = "rank_test takes the regressors as exogenous. With instruments, see ccep's J test."
        return {"rank_test": rank, **(of_pooled if self.is_pooled else {})}

    def regression(
        self, source: Source, design: Design, vcov: str
    ) -> PooledTwoStage | TwoStageMeanGroup:
        labels = design.formula.labels
        endogenous = 1 + np.flatnonzero(np.isin(labels, self.endogenous))
        roles = Roles(1 + len(labels), len(set(labels) - set(self.excluded)), endogenous)
        return (PooledTwoStage if self.is_pooled else TwoStageMeanGroup)(design, vcov, roles=roles)

    def completed(
        self,
        source: Source,
        regression: PooledTwoStage | TwoStageMeanGroup,
        totals: Totals,
        estimate: Estimate,
    ) -> Estimate:
        found, formula, roles = estimate.findings, regression.design.formula, regression.roles
        endogenous = pd.Index([formula.terms[k].label for k in roles.endogenous], name="term")
        details = {
            "Endogenous": listed(endogenous),
            "Excluded instruments": listed(formula.labels[roles.n_regressors :]),
        }
        found = replace(
            found, title=f"{found.title} with instruments", remarks=[_STRICT], short_t=[]
        )
        found = with_more(found, details=details)
        if isinstance(regression, PooledTwoStage):
            found = _of_pooled(source, regression, totals, found, endogenous)
        else:
            found = _of_mean_group(
                roles, totals.checks.of_regression[FIRST_STAGES], found, endogenous
            )
        by_role = [
            [formula.terms[k] for k in places] for places in (roles.endogenous, roles.instruments)
        ]
        found = with_more(found, warnings=endogenous_instruments(*by_role))
        if _has_predetermined(formula, roles):
            cause = "from instruments that are at best predetermined"
            bias = short_panel(cause, found.n_units, found.nobs)
            found = with_more(found, warnings=bias, short_t=bias)
        return replace(estimate, findings=found)


def _has_predetermined(formula: Formula, roles: Roles) -> bool:
    """The past of the outcome or of an endogenous regressor goes with past errors."""
    series = formula.expressions
    lags = (feeds_back(series[z], series[x]) for z in roles.instruments for x in roles.endogenous)
    return bool(dynamic_terms(formula)) or any(lags)


def _with_first_stage(found: Findings, table: pd.DataFrame, kind: str) -> Findings:
    figures = "; ".join(f"{label} {value:,.1f}" for label, value in table["F"].items())
    return with_more(
        found,
        details={"First-stage F": f"{figures} ({kind})"},
        statistics={"first_stage_f": float(table["F"].min(skipna=False))},
        tables={"first_stage": table},
    )


def _of_mean_group(roles: Roles, sums: FirstStages, found: Findings, index: pd.Index) -> Findings:
    columns = {"F": np.exp(sums.log_f / sums.n_fits), "share_weak": sums.n_weak / sums.n_fits}
    table = pd.DataFrame(columns, index)
    warnings = [_NO_MOMENTS] if roles.n_surplus < 2 else []
    warnings += [
        f"The first stage of {label!r} has an F below {WEAK:g} in {share:.0%} of the units. That "
        "biases their slopes towards least squares, and more units do not help. ccep is "
        "consistent for fixed T, where slopes are common."
        for label, share in table["share_weak"].items()
        if share > 0.5
    ]
    if not warnings and found.n_units > found.nobs / found.n_units:
        warnings.append(_OWN_FIRST_STAGES)
    if roles.n_surplus:
        found = with_more(found, remarks=["The J test needs common slopes: see ccep."])
    found = _with_first_stage(found, table, "geometric mean of the units' own")
    return with_more(found, warnings=warnings)


def _of_pooled(
    source: Source, regression: PooledTwoStage, totals: Totals, found: Findings, index: pd.Index
) -> Findings:
    roles, total = regression.roles, totals.features
    stages, z = regression.stages(total[: n_pairs(roles.n_series)]), roles.instruments
    apart = [stages.apart(place) for place in roles.endogenous]
    residuals = [stages.residual, *(own - stages.fitted(own) for own in apart)]
    moments = np.zeros((len(residuals), len(z), len(total)))
    for rows, residual in zip(moments, residuals, strict=True):
        rows[:, : n_pairs(roles.n_series)] = _products_with(residual[:, 0])[z]
    (variance, *of_first), n_clusters = _variances(source, regression, totals, moments)

    strengths = [_strength(stages, *pair) for pair in zip(apart, of_first, strict=True)]
    table = pd.DataFrame(strengths, index, ["F", "partial_r2"])
    warnings = [
        f"The instruments of {label!r} are weak: the first stage's F is {value:.1f}. The estimates "
        "lean towards least squares, and the tests are unreliable. Find stronger instruments."
        for label, value in table["F"].items()
        if value < WEAK
    ]
    found = with_more(_with_first_stage(found, table, "robust"), warnings=warnings)
    if roles.n_surplus and regression.design.correction == "jackknife":
        return with_more(found, remarks=["The half-panel jackknife has no J test."])
    tests = {"J": _j_test(stages, variance, n_clusters)} if roles.n_surplus else {}
    return with_more(found, tests=tests)


def _products_with(combination: Floats) -> Floats:
    """The map from packed cross-products to each series' product with a combination of them."""
    linear = residual_products(-combination[1:])
    return linear + (combination[0] - 1) * residual_products(np.zeros(len(combination) - 1))


def _variances(
    source: Source, regression: PooledTwoStage, totals: Totals, moments: Floats
) -> tuple[list[Floats], int | None]:
    """Of each set of moments (set, moment, feature), and the number of clusters if any."""
    stacked = np.vstack(list(moments))
    sets = np.split(np.arange(len(stacked)), len(moments))
    if clusters := Sampling.of(source.panel).clusters:
        sums = partial(cluster_sums, clusters, regression.contributions, stacked, None)
        found = source.reduce(sums, "Testing the instruments", regression.width)
        clusters.check(found)
        count = found.n_clusters
        return [found.cov(np.eye(len(stacked))[own], count)[0] for own in sets], count
    cov = sandwich(stacked, totals.gram, source, regression.features)
    return [cov[np.ix_(own, own)] for own in sets], None


def _strength(stages: Stages, apart: Floats, variance: Floats) -> tuple[float, float]:
    """The conditional F and partial R-squared of one regressor's first stage."""
    roles, fitted = stages.roles, stages.fitted(apart)
    z, is_excluded = roles.instruments, roles.instruments > roles.n_regressors
    inverse = scaled_inverse(stages.products[..., 0][np.ix_(z, z)])[is_excluded]
    wald = chi_squared_test("", "", fitted[z[is_excluded], 0], inverse @ variance @ inverse.T)
    share = stages.square(fitted) / stages.square(apart)
    return wald.statistic / (roles.n_surplus + 1), float(share[0])


def _j_test(stages: Stages, variance: Floats, n_clusters: int | None) -> TestResult:
    """Hansen's, from the combinations of the moments that no coefficient can move."""
    roles, products = stages.roles, stages.products[stages.roles.instruments, :, 0]
    scale = products[np.arange(len(products)), roles.instruments] ** -0.5
    jacobian = scale[:, np.newaxis] * products[:, roles.regressors]
    free = np.linalg.qr(jacobian, mode="complete")[0][:, roles.n_regressors :].T * scale
    moments = free @ products @ stages.residual[:, 0]
    null = "the instruments are unrelated to the errors"
    test = chi_squared_test("Hansen's J test", null, moments, free @ variance @ free.T)
    if n_clusters is None:
        return test
    # The statistic is below the number of clusters. Its p-value is that of the centred one.
    centred = test.statistic / max(1 - test.statistic / (n_clusters - 1), np.finfo(float).eps)
    small = with_clusters(replace(test, statistic=centred), n_clusters, len(moments))
    return replace(test, pvalue=small.pvalue, notes=small.notes)
