"""What `ife` and `pc` report of their errors: with a short T they take structure for a factor."""

from dataclasses import dataclass, replace

import numpy as np

from xpanel.arrays import Floats, Ints, Mask
from xpanel.data.tile import Tile
from xpanel.fitting.estimator import Estimate
from xpanel.fitting.linear.design import Pieces, Projection
from xpanel.fitting.linear.within import FactorDesign
from xpanel.fitting.white_noise import NoiseSums, unit_terms
from xpanel.kernels.components import residual_weights
from xpanel.model.expressions import feeds_back
from xpanel.model.formula import Formula

_MANY_UNITS = 10  # times the periods per unit; with fewer the bias is small beside the errors
_LEVEL = 0.005  # of each test
_FAULTS = {
    "serial_correlation": "are serially correlated",
    "equal_variances": "vary more in some periods than in others",
}


@dataclass(frozen=True, kw_only=True)
class DesignWithTests(FactorDesign):
    """On a balanced panel, the second pass also sums what the tests need."""

    slopes: Floats
    starts: Ints

    def checks(self, tile: Tile, pieces: Pieces, projection: Projection, used: Mask) -> NoiseSums:
        errors = np.tensordot(residual_weights(self.slopes), projection.residuals, axes=1)
        return NoiseSums.of(unit_terms(projection, errors, self.starts), errors)


def is_dynamic(formula: Formula) -> bool:
    outcome = formula.dependent.expression
    return any(feeds_back(term.expression, outcome) for term in formula.regressors)


def with_noise_tests(estimate: Estimate, noise: NoiseSums | None) -> Estimate:
    if noise is None:
        return estimate
    found, tests = estimate.findings, noise.tests()
    faults = [_FAULTS[name] for name, test in tests.items() if test.pvalue < _LEVEL]
    warnings = []
    if faults and found.n_units**2 >= _MANY_UNITS * found.nobs:
        cure = "factor_gmm" if is_dynamic(found.formula) else "ife(loadings='projected') or ccep"
        warnings.append(
            f"The residuals {' and '.join(faults)}. With many more units than periods, "
            f"{found.method} takes part of such noise for a factor, which can bias the slopes by "
            f"more than their standard errors allow. Use {cure}, or check for a further factor."
        )
    found = replace(found, tests={**found.tests, **tests}, warnings=[*found.warnings, *warnings])
    return replace(estimate, findings=found)
