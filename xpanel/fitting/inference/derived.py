"""Estimates beside the coefficients, which get their errors in the same passes and draws."""

from dataclasses import replace

import numpy as np
import pandas as pd

from xpanel.fitting.estimator import Estimate
from xpanel.fitting.report import Errors
from xpanel.results.inference import estimate_table
from xpanel.results.long_run import draws_of


def joined(estimate: Estimate) -> Estimate:
    """With the derived estimates after the coefficients, as the draws give them."""
    if not estimate.derived:
        return estimate
    return replace(estimate, solution=estimate.solution.followed_by(estimate.derived.solution))


def parted(estimate: Estimate, errors: Errors) -> tuple[Estimate, Errors]:
    """The coefficients alone again. The others go to a table of the findings."""
    if not estimate.derived:
        return estimate, errors
    name, labels, _ = estimate.derived
    params, _, influence = estimate.solution
    assert influence is not None
    own, rest = slice(-len(labels)), slice(-len(labels), None)
    std_errors = np.sqrt(np.abs(errors.cov.diagonal()[rest]))
    tables = {
        name: estimate_table(labels, params[rest], std_errors, None, 0.95, "normal", errors.df)
    }
    if draws := errors.draws:
        tables[draws_of(name)] = pd.DataFrame(draws.params[:, rest], columns=labels)
        centre = None if draws.centre is None else draws.centre[own]
        draws = replace(draws, params=draws.params[:, own], centre=centre)
    found = replace(estimate.findings, tables={**estimate.findings.tables, **tables})
    solution = estimate.solution._replace(params=params[own], influence=influence[own])
    errors = errors._replace(cov=errors.cov[own, own], draws=draws)
    return replace(estimate, solution=solution, findings=found, derived=None), errors
