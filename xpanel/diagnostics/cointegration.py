"""A test of cointegration that allows for a common factor (Holly, Pesaran and Yamagata 2010;
Banerjee and Carrion-i-Silvestre 2017).
"""

from dataclasses import replace

from xpanel.data.panel import Panel
from xpanel.diagnostics.unit_root import cips
from xpanel.errors import ModelError, require_count
from xpanel.estimators.cce.averaging import Averaging
from xpanel.estimators.cce.model import Cce
from xpanel.fitting import driver
from xpanel.model.expressions import Number, Operation, feeds_back
from xpanel.model.formula import Formula, Term
from xpanel.results.inference import TestResult

_APPROXIMATE = (
    "The p-value is approximate: the critical values are those of CIPS, which take the slopes as "
    "known. With few units the test rejects too often."
)


def cointegration_test(
    panel: Panel, formula: Formula, lags: int, trend: bool, seed: int
) -> TestResult:
    """CIPS on y - x'b. The factors stay in that series, since CIPS allows for one itself."""
    require_count("lags", lags)
    require_count("seed", seed)
    outcome = formula.dependent
    for term in formula.regressors:
        if feeds_back(term.expression, outcome.expression):
            raise ModelError(
                f"Cointegration is a static relation, and {term.label!r} would take the unit root "
                "out of any outcome. Take it out of the formula; lags= allows for dynamics."
            )
    fit = driver.fit(panel, Cce("ccep", Averaging.specify(panel, formula, trend=trend)), None)
    expressions = {term.label: term.expression for term in formula.regressors}
    slopes, rest = {str(label): float(b) for label, b in fit.params.items()}, outcome.expression
    for label, slope in slopes.items():
        rest = Operation("-", (rest, Operation("*", (Number(slope), expressions[label]))))
    test = cips(panel, Term(f"{outcome.label} - x'b", rest), lags, trend, True, seed)
    in_words = ", ".join(f"{slope:.4g} on {label}" for label, slope in slopes.items())
    return replace(
        test,
        name="Cointegration test (CIPS after pooled CCE)",
        null=f"no cointegration in {formula.text}",
        details={"Slopes": in_words, **test.details},
        notes=[*test.notes, _APPROXIMATE],
    )
