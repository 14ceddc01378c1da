"""Turning a function that draws some units into a lazy Dataset of any number of them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xpanel.arrays import Floats
from xpanel.data.calendar import MAX_PERIODS
from xpanel.data.panel import TIME, UNIT, units_per_chunk
from xpanel.engine.streams import Purpose, runs, stream
from xpanel.errors import ModelError, require_count

DrawUnits: TypeAlias = Callable[[np.random.Generator, int], Floats]  # (variable, period, unit)

_RUN_UNITS = 1024  # part of what a seed means: changing it changes every simulated panel


def period_range(n_periods: int, first: int = 1) -> range:
    """Periods `first` to `n_periods`; a design with a lag starts at 0."""
    if require_count("n_periods", n_periods, 1) >= MAX_PERIODS:
        raise ModelError(f"n_periods must be below {MAX_PERIODS:,}, not {n_periods:,}.")
    return range(first, n_periods + 1)


def common_stream(seed: int) -> np.random.Generator:
    """For what all units share."""
    return stream(seed, Purpose.SIMULATED_FACTORS)


def lazy_panel(
    draw: DrawUnits,
    names: Sequence[str],
    n_units: int,
    periods: range,
    *,
    seed: int,
    chunk_units: int | None,
    formula: str,
    true_params: Sequence[float],
    constants: tuple[DrawUnits, Sequence[str]] | None = None,
) -> xr.Dataset:
    """`constants` draws, from the same streams, the variables that have one value per unit."""
    from xpanel.engine import graphs

    n_units = require_count("n_units", n_units, 1)
    if chunk_units is None:
        chunk_units = units_per_chunk(len(periods))
    chunk_units = require_count("chunk_units", chunk_units, 1)

    def generated(draw: DrawUnits, names: Sequence[str], n_periods: int) -> dict[str, Any]:
        shape = (len(names), n_units, n_periods)
        arrays = graphs.generate_blocks(partial(_draw_block, draw, seed), shape, chunk_units)
        return dict(zip(names, arrays, strict=True))

    variables: dict[str, tuple[Any, Any]] = {
        name: ((UNIT, TIME), array) for name, array in generated(draw, names, len(periods)).items()
    }
    if constants and constants[1]:
        variables |= {name: (UNIT, array[:, 0]) for name, array in generated(*constants, 1).items()}
    attrs = {"formula": formula, "true_params": [float(value) for value in true_params]}
    return xr.Dataset(variables, {TIME: np.array(periods)}, attrs)


def _draw_block(draw: DrawUnits, seed: int, start: int, stop: int) -> Floats:
    parts = [
        draw(stream(seed, Purpose.SIMULATED_UNITS, run), _RUN_UNITS)[..., wanted].swapaxes(1, 2)
        for run, wanted in runs(start, stop, _RUN_UNITS)
    ]
    n_variables, _, n_periods = parts[0].shape
    return np.concatenate(parts, axis=1, out=np.empty((n_variables, stop - start, n_periods)))
