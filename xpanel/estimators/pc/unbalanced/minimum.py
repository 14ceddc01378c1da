"""From the minima that a search found on a few units to the lowest minimum of all units."""

from functools import partial
from typing import NamedTuple

from xpanel.arrays import Floats
from xpanel.data.tile import Tile
from xpanel.engine.source import Source
from xpanel.estimators.pc.bai import searched
from xpanel.estimators.pc.series import Series
from xpanel.estimators.pc.unbalanced.newton import Descent, Point, Sums, Units, descend
from xpanel.estimators.pc.unbalanced.search import Ends
from xpanel.model.sample import Evaluator

# A last step that gains so small a share of the sum of squares leaves about that share of error.
TOLERANCE = 1e-10
_RIVAL = 0.05  # a minimum so near the lowest in a few units may be the lowest in all
_MOST_RIVALS = 3
_CATCHING_UP = 10  # times what its next step promises, the most that a rival is expected to gain


class Minimum(NamedTuple):
    point: Point
    sums: Sums  # at it, or a negligible step away
    converged: bool
    details: dict[str, str]

    @property
    def loading_moments(self) -> Floats:
        """The sums of products of loadings, a unit counting by its degrees of freedom."""
        n_slopes, n_periods = len(self.point.params), len(self.point.active)
        common = self.sums.approximate[n_slopes:, n_slopes:]
        return common.reshape((len(common) // n_periods, n_periods) * 2).trace(axis1=1, axis2=3)


def in_memory(ends: Ends, units: Units) -> Minimum:
    end = descend(Descent(ends.descents[0].point, TOLERANCE), units)
    return Minimum(end.trial, Sums.of(end.trial, units), end.converged, _details(ends))


def by_passes(ends: Ends, source: Source, series: Series) -> Minimum:
    """Rivals descend side by side, for as long as they may end lowest."""
    near = [end for end in ends.descents if end.ssr <= (1 + _RIVAL) * ends.descents[0].ssr]
    descents = [Descent(end.point, TOLERANCE) for end in near[:_MOST_RIVALS]]
    ended: list[tuple[Descent, Sums]] = []
    n_passes = 0
    while descents:
        n_passes += 1
        function = partial(_sums, series, [descent.trial for descent in descents])
        found = source.reduce(function, f"Factors, step {n_passes}")
        pairs = [(descent.after(sums), sums) for descent, sums in zip(descents, found, strict=True)]
        ended += [pair for pair in pairs if pair[0].has_ended]
        lowest = min(descent.ssr for descent, _ in pairs + ended)
        going = [descent for descent, _ in pairs if not descent.has_ended]
        descents = [each for each in going if each.ssr - _CATCHING_UP * each.gain <= lowest]
    end, sums = min(ended, key=lambda pair: pair[0].ssr)
    steps = {"Steps": f"{n_passes} on all units, after a search on {ends.n_units:,}"}
    return Minimum(end.trial, sums, end.converged, _details(ends) | steps)


def _details(ends: Ends) -> dict[str, str]:
    return {"Minimum": searched(ends.n_starts)}


def _sums(series: Series, points: list[Point], tile: Tile) -> list[Sums]:
    values, _, observed = series.centred(Evaluator(tile))
    units = Units.of(values, observed).longer_than(len(points[0].basis))
    return [Sums.of(point, units) for point in points]
