"""The CIPS test of a unit root in every unit (Pesaran 2007), with simulated critical values."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Floats, Ints
from xpanel.data.panel import Panel
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.engine.streams import Purpose, stream
from xpanel.errors import ModelError, counted, require_choice, require_count, warn
from xpanel.estimators.cce.averaging import Averaging
from xpanel.estimators.cce.design import Blueprint, CceDesign
from xpanel.estimators.cce.first_pass import FirstPass, take_first_pass
from xpanel.estimators.cce.schemes import Scheme
from xpanel.fitting.linear.design import Design
from xpanel.fitting.row_counts import MIN_UNITS
from xpanel.kernels.components import NEGLIGIBLE
from xpanel.kernels.moments import cross_products, least_squares, pair_index
from xpanel.model.expressions import Operation, shifted
from xpanel.model.formula import Formula, Term
from xpanel.results.inference import TestResult

DRAWS = 2_000
_LEVELS = (1, 5, 10)
_SIMULATED_UNITS = 100
_SIMULATED_DEGREES = 150  # a longer panel has the same critical values to two decimals
_CELLS_AT_ONCE = 200_000


class _Regression(NamedTuple):
    lags: int
    constant: bool
    trend: bool

    @property
    def n_coefficients(self) -> int:
        return 2 * self.lags + 3 + self.constant + self.trend


def cips(panel: Panel, term: Term, lags: int, trend: bool, constant: bool, seed: int) -> TestResult:
    require_choice("trend", trend, (False, True))
    require_choice("constant", constant, (False, True))
    if trend and not constant:
        raise ModelError("A trend needs a constant. Leave out trend=True or constant=False.")
    require_count("seed", seed)
    regression = _Regression(require_count("lags", lags), constant, trend)
    _require_length(regression, len(panel.calendar) - lags - 1)
    model = Averaging.specify(panel, _formula(term, lags), trend=trend)
    source = Source(panel, model.variables)

    scheme, first_pass = take_first_pass(source, model)
    _require_length(regression, first_pass.counts.n_periods)
    design = _design(scheme, first_pass, constant)
    total, lengths = source.reduce(partial(_sums, design), "Unit regressions")
    n_units, nobs = int(lengths.sum()), int(lengths @ np.arange(len(lengths)))
    if n_units < MIN_UNITS:
        raise ModelError(
            f"cips needs {MIN_UNITS} units, and {term.label!r} is constant, common to all units or "
            f"too short in all but {n_units}. Take fewer lags, or test another variable."
        )
    if design.labels.redundant:
        raise ModelError(
            f"The cross-sectional average of {term.label!r} is constant or a trend, as after "
            "demeaning by period, so it cannot stand in for a factor. Test the series as it was."
        )
    statistic, n_periods = float(total / n_units), round(nobs / n_units)
    null = _null_distribution(regression, n_units, n_periods, seed)
    critical = {f"critical_{level}": float(np.percentile(null, level)) for level in _LEVELS}

    notes = []
    if left_out := panel.n_units - n_units:
        notes.append(f"Of the {panel.n_units:,} units, {left_out:,} are too short or singular.")
        warn(notes[0])
    if nobs < n_units * design.active.sum():
        notes.append("The critical values are those of a balanced panel of the mean length.")
    values = zip(_LEVELS, critical.values(), strict=True)
    details = {
        "Units": f"{n_units:,}",
        "Periods per unit": f"{nobs / n_units:.3g}, after differences and {counted(lags, 'lag')}",
        "Deterministic terms": ("none", "constant", "constant, trend")[constant + trend],
        "Critical values": ", ".join(f"{value:.2f} at {level}%" for level, value in values),
        "Simulated from": f"{DRAWS:,} draws, seed {seed}",
    }
    pvalue = (1 + int((null <= statistic).sum())) / (1 + len(null))
    statistics = {"n_units": n_units, "nobs": nobs, **critical}
    hypothesis = f"{term.label} has a unit root in every unit"
    return TestResult("CIPS test", hypothesis, statistic, pvalue, None, details, notes, statistics)


def _formula(term: Term, lags: int) -> Formula:
    """The change on the lagged level, which comes first, and on its own lags."""
    level = shifted(term.expression, 1)
    change = Operation("-", (term.expression, level))
    expressions = [change, level, *(shifted(change, lag) for lag in range(1, lags + 1))]
    dependent, *regressors = (Term(str(expression), expression) for expression in expressions)
    return Formula(term.label, dependent, tuple(regressors))


def _require_length(regression: _Regression, n_periods: int) -> None:
    if n_periods <= regression.n_coefficients:
        raise ModelError(
            f"The panel is too short. With {counted(regression.lags, 'lag')} cips needs T = "
            f"{regression.n_coefficients + regression.lags + 2} consecutive periods, and the "
            f"sample has {max(n_periods, 0)} usable. Take fewer lags."
        )


def _design(scheme: Scheme, first_pass: FirstPass, constant: bool) -> CceDesign:
    sums = first_pass.sums(scheme)
    design, _ = Blueprint.of(scheme, first_pass).build(sums)
    if constant:
        return design
    averages = np.nan_to_num(scheme.averages(sums.sums, sums.present)[0, :, design.rows])
    return replace(design, basis=np.linalg.qr(averages.T)[0].T)


def _sums(design: Design, tile: Tile) -> tuple[float, Ints]:
    projection = design.project(design.sample(tile))
    t = _t_statistics(projection.products, projection.noise, projection.degrees_of_freedom)
    used = ~np.isnan(t)
    lengths = np.bincount(projection.n_periods[used].astype(int), minlength=len(design.active) + 1)
    return t[used].sum(), lengths


def _t_statistics(products: Floats, noise: Floats, degrees: Floats | float) -> Floats:
    """Of each unit's first regressor, or NaN. `degrees` is before the regressors take theirs."""
    index = pair_index(len(noise))
    slopes, redundant = least_squares(products, noise[1:])
    ssr = products[0] - np.einsum("kn,kn->n", slopes, products[index[0, 1:]])
    # What the other regressors leave of the first: their cross-products are packed the same way.
    others = least_squares(products[len(noise) :], noise[2:])[0]
    left = products[index[1, 1]] - np.einsum("kn,kn->n", others, products[index[1, 2:]])
    degrees = degrees - len(slopes)
    usable = ~redundant.any(axis=0) & (degrees > 0) & (ssr > noise[0] + NEGLIGIBLE * products[0])
    return slopes[0] * np.sqrt(np.where(usable, left * degrees, np.nan) / np.where(usable, ssr, 1))


def _null_distribution(regression: _Regression, n_units: int, n_periods: int, seed: int) -> Floats:
    """For many units, the draws for fewer with the units' own share of the variance scaled down.

    The share that comes from the common averages stays however many units there are.
    """
    simulated = min(n_units, _SIMULATED_UNITS)
    least = regression.n_coefficients
    length = int(np.clip(n_periods, least + 1, least + _SIMULATED_DEGREES))
    means, own_variance = _simulate(regression, simulated, length, DRAWS, seed)
    gone = own_variance * (1 / simulated - 1 / n_units)
    return means.mean() + (means - means.mean()) * np.sqrt(max(1 - gone / means.var(), 0))


@lru_cache(maxsize=64)
def _simulate(
    regression: _Regression, n_units: int, n_periods: int, draws: int, seed: int
) -> tuple[Floats, float]:
    """CIPS on panels of random walks, and the variance of t across the units of one panel."""
    rng, lags, batches = stream(seed, Purpose.CRITICAL_VALUES), regression.lags, []
    fixed = np.vander(np.arange(n_periods), regression.constant + regression.trend).astype(float)
    size = max(_CELLS_AT_ONCE // (n_units * n_periods), 1)
    for first in range(0, draws, size):
        changes = rng.standard_normal((min(size, draws - first), n_periods + lags + 1, n_units))
        now, *earlier = (changes[:, lags + 1 - lag :][:, :n_periods] for lag in range(lags + 1))
        series = np.array([now, changes.cumsum(axis=1)[:, lags:-1], *earlier])
        averages = np.moveaxis(series.mean(axis=3), 0, 2)
        columns = np.concatenate([np.tile(fixed, (len(changes), 1, 1)), averages], axis=2)
        basis = np.linalg.qr(columns)[0]
        series -= basis @ (basis.mT @ series)
        products = cross_products(series.swapaxes(1, 2).reshape(len(series), n_periods, -1))
        noise = np.zeros((len(series), products.shape[1]))
        t = _t_statistics(products, noise, n_periods - basis.shape[2])
        batches.append(t.reshape(-1, n_units))
    t = np.vstack(batches)
    return np.nanmean(t, axis=1), float(np.nanvar(t, axis=1, ddof=1).mean())
