"""A business register, with the features that lead common-factor estimators astray."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from xpanel.arrays import Floats, Ints, Mask
from xpanel.errors import ModelError, require_choice, require_count
from xpanel.simulate.lazy import common_stream, lazy_panel, period_range

_FIRST_YEAR = 2001
_SLOPE, _REFORM_EFFECT = 0.5, 0.05
_FACTOR_SD, _REGION_SD, _NOISE_SD = 0.05, 0.02, 0.07
# (y or x, factor). Both load the second factor positively, or its bias would offset that of exit.
_MEAN_LOADINGS = np.array([[-0.5, 1.0], [1.0, 0.5]])
_INCUMBENTS, _TREATED = 0.35, 0.4
_HEAVY_WEIGHT = 9.0
_LOWEST_TENTH = -1.2816
_MAX_SHOCKS = 1_000_000


def register(
    n_units: int,
    n_periods: int = 15,
    *,
    rho: float = 0.0,
    entry: bool = True,
    exit: bool = True,
    exit_after_bad_error: float = 0.0,
    missing: float = 0.0,
    n_industries: int = 10,
    movers: float = 0.1,
    n_regions: int = 100,
    reform: bool = True,
    weights: bool = True,
    slope_gap: float = 0.0,
    seed: int = 0,
    chunk_units: int | None = None,
) -> xr.Dataset:
    """A register of firms: y = rho lag(y) + 0.5 x + 0.05 policy + size + two factors + noise.

    By default the model is static, and entry, exit, industries with movers, regions, the reform
    and weights are all on. One factor is common to all firms and the other belongs to the firm's
    industry, so the averages of y and x within an industry span them. Years run from 2001.

    Parameters
    ----------
    rho
        The coefficient of lag(y). Unless it is 0, the formula has that term.
    entry
        65% of firms enter after the first year, and are smaller than the rest.
    exit
        Firms leave, sooner if they are small or have a low loading, and more in bad years; never
        for their errors.
    exit_after_bad_error
        The chance that a firm also leaves after an error in the lowest tenth.
    missing
        The share of y that is missing at random.
    n_industries
        The codes in `industry` run from 1 to this. With 0, both factors are common to all firms.
    movers
        The share of firms that change industry, once, in a year drawn from the whole calendar.
    n_regions
        The codes in `region` run from 1 to this. Each region has shocks to y, and unrelated ones
        to x, that call for clustered errors. 0 turns them off.
    reform
        From the middle year on, `policy` is 1 in 40% of the regions, or of the firms if there are
        no regions. `control` is 1 for the firms that are never treated.
    weights
        `weight` is 1 for a random half of the firms, and 9 for the rest.
    slope_gap
        How much larger the slope on x is where the weight is 1. The weighted mean stays 0.5.
    """
    switches = {"entry": entry, "exit": exit, "reform": reform, "weights": weights}
    for name, switch in switches.items():
        require_choice(name, switch, (True, False))
    shares = (exit_after_bad_error, movers)
    if not (abs(rho) < 1 and 0 <= missing < 1 and all(0 <= share <= 1 for share in shares)):
        raise ModelError(
            "rho must lie in (-1, 1), missing in [0, 1), and movers and exit_after_bad_error in "
            "[0, 1]."
        )
    if not np.isfinite(slope_gap) or (slope_gap and not weights):
        raise ModelError("slope_gap must be finite, and needs weights=True: it lies between them.")
    n_periods = len(period_range(require_count("n_periods", n_periods, 2)))
    for name, count in {"n_industries": n_industries, "n_regions": n_regions}.items():
        if require_count(name, count) == 1 or count * n_periods > _MAX_SHOCKS:
            raise ModelError(f"{name} must be 0, or from 2 to {_MAX_SHOCKS // n_periods:,}.")

    shocks = _Shocks.draw(common_stream(seed), n_periods, n_industries, n_regions)
    moving = movers if n_industries else 0.0
    design = _Register(shocks, rho, exit_after_bad_error, missing, moving, slope_gap, **switches)
    truth = {"lag(y)": rho, "x": _SLOPE, "policy": _REFORM_EFFECT * reform}
    truth = {term: value for term, value in truth.items() if value}
    ds = lazy_panel(
        design.draw,
        design.yearly_names,
        n_units,
        range(_FIRST_YEAR, _FIRST_YEAR + n_periods),
        seed=seed,
        chunk_units=chunk_units,
        formula="y ~ " + " + ".join(truth),
        true_params=list(truth.values()),
        constants=(design.draw_constants, design.constant_names),
    )
    return ds.assign_attrs(reform_year=_FIRST_YEAR + design.reform_period) if reform else ds


class _Shocks(NamedTuple):
    common: Floats  # (period, 1)
    by_industry: Floats  # (period, industry), with one column if there are no industries
    by_region: Floats  # (y or x, period, region)

    @classmethod
    def draw(
        cls, rng: np.random.Generator, n_periods: int, n_industries: int, n_regions: int
    ) -> "_Shocks":
        for_factors, for_regions = rng.spawn(2)
        factors = _FACTOR_SD * for_factors.standard_normal((1 + max(n_industries, 1), n_periods)).T
        regional = _REGION_SD * for_regions.standard_normal((2, n_periods, n_regions))
        return cls(factors[:, :1].copy(), factors[:, 1:].copy(), regional)


class _Firms(NamedTuple):
    """What a firm is given at the start. The field names are those of the variables."""

    industry: Ints
    region: Ints
    control: Mask
    weight: Floats


@dataclass(frozen=True)
class _Register:
    """Every feature takes its draws even when it is off, so that the others stay as they are."""

    shocks: _Shocks
    rho: float
    exit_after_bad_error: float
    missing: float
    movers: float
    slope_gap: float
    entry: bool
    exit: bool
    reform: bool
    weights: bool

    @property
    def n_periods(self) -> int:
        return len(self.shocks.common)

    @property
    def n_industries(self) -> int:
        return self.shocks.by_industry.shape[-1]

    @property
    def n_regions(self) -> int:
        return self.shocks.by_region.shape[-1]

    @property
    def reform_period(self) -> int:
        return (self.n_periods + 1) // 2

    @property
    def yearly_names(self) -> list[str]:
        return ["y", "x", *["policy"] * self.reform, *["industry"] * (self.movers > 0)]

    @property
    def constant_names(self) -> list[str]:
        stays = self.n_industries > 1 and not self.movers
        is_there = (stays, self.n_regions, self.reform, self.weights)
        return [name for name, wanted in zip(_Firms._fields, is_there, strict=True) if wanted]

    def draw_constants(self, rng: np.random.Generator, n_units: int) -> Floats:
        firms = self._firms(rng, n_units)
        coded = firms._replace(industry=firms.industry + 1, region=firms.region + 1)._asdict()
        return np.array([coded[name] for name in self.constant_names], dtype=float)[:, np.newaxis]

    def draw(self, rng: np.random.Generator, n_units: int) -> Floats:
        firms = self._firms(rng, n_units)
        size, start, *loadings = rng.standard_normal((4, n_units))
        first, end = self._spells(rng, size, loadings[0])
        size -= 0.5 * (first > 0)
        industry = self._industries(rng, firms.industry)
        periods = np.arange(self.n_periods)[:, np.newaxis]

        values = np.empty((len(self.yearly_names), self.n_periods, n_units))
        y, x = rng.standard_normal(out=values[:2])
        absent = (periods < first) | (periods >= end)
        for_exit, for_missing = rng.integers(2**63, size=2)
        if self.exit_after_bad_error:
            leaves = np.random.default_rng(for_exit).random(y.shape) < self.exit_after_bad_error
            absent[1:] |= np.logical_or.accumulate(leaves & (y < _LOWEST_TENTH) & ~absent)[:-1]

        values[:2] *= _NOISE_SD
        own_factor = self.shocks.by_industry.take(periods * self.n_industries + industry)
        for series, means, weight in zip((y, x), _MEAN_LOADINGS, (0.4, 1.3), strict=True):
            series += self.shocks.common * (means[0] + 0.5 * loadings[0])
            series += own_factor * (means[1] + 0.5 * loadings[1])
            series += weight * size
        if self.n_regions:
            values[:2] += self.shocks.by_region.take(firms.region, axis=2)
        slope = _SLOPE + self.slope_gap * ((firms.weight == 1) - 1 / (1 + _HEAVY_WEIGHT))
        y += slope * x
        if self.reform:
            values[2] = (periods >= self.reform_period) & ~firms.control
            y[self.reform_period :] += _REFORM_EFFECT * ~firms.control
        if self.rho:
            level = (0.4 + 1.3 * slope) * size / (1 - self.rho)
            before = level + _NOISE_SD * start / np.sqrt(1 - self.rho**2)
            for row in y:
                row += self.rho * before
                before = row

        if self.movers:
            values[-1] = industry + 1
        values += np.array([0.0, np.nan]).take(absent.view(np.uint8))  # faster than a mask
        if self.missing:
            y[np.random.default_rng(for_missing).random(y.shape) < self.missing] = np.nan
        return values

    def _firms(self, rng: np.random.Generator, n_units: int) -> _Firms:
        industry, place, stratum = rng.random((3, n_units))
        region = (place * self.n_regions).astype(np.int64)
        control = region >= round(_TREATED * self.n_regions) if self.n_regions else place > _TREATED
        weight = np.where(stratum < 0.5, 1.0, _HEAVY_WEIGHT)
        return _Firms((industry * self.n_industries).astype(np.int64), region, control, weight)

    def _spells(self, rng: np.random.Generator, size: Floats, loading: Floats) -> tuple[Ints, Ints]:
        """Each firm's first period, and the one after its last."""
        enters = self.entry & (rng.random(len(size)) >= _INCUMBENTS)
        first = enters * rng.integers(1, self.n_periods, len(size))
        # The hazard is the firm's part times the year's, so one draw settles the whole life.
        life = rng.standard_exponential(len(size))
        life *= np.exp(2.3 + 0.9 * (size - 0.5 * enters) + 0.3 * loading)
        exposure = np.cumsum(np.exp(-6 * self.shocks.common))
        end = np.searchsorted(exposure, exposure[first] + life, side="right")
        return first, end if self.exit else np.full_like(end, self.n_periods)

    def _industries(self, rng: np.random.Generator, initial: Ints) -> Ints:
        """(period, unit), or one row for all periods if no firm moves."""
        moves, when, where = rng.random((3, len(initial)))
        if not self.movers:
            return initial
        step = (moves < self.movers) * (1 + where * (self.n_industries - 1)).astype(np.int64)
        has_moved = np.arange(self.n_periods)[:, np.newaxis] > when * (self.n_periods - 1)
        return np.where(has_moved, (initial + step) % self.n_industries, initial)
