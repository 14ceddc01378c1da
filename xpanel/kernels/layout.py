"""From the order in which a panel is stored to the one that kernels take."""

from typing import NamedTuple

import numpy as np

from xpanel.arrays import AnyArray, Floats
from xpanel.kernels import compiled

_GLANCE_UNITS = 32


class Scanned(NamedTuple):
    """Values, and what is certain of them."""

    values: Floats
    is_finite: bool = False
    has_no_infinity: bool = False


def scanned(stored: AnyArray) -> Scanned:
    """From (unit, period) to a contiguous (period, unit) in float64."""
    is_plain = stored.dtype == np.float64 and stored.flags.c_contiguous
    kernels = compiled.kernels(len(stored)) if is_plain else None
    if kernels and stored.shape[1] >= compiled.TURNED:
        return kernels.scanned(stored)
    values = np.ascontiguousarray(stored.T, dtype=np.float64)
    with np.errstate(all="ignore"):
        is_finite = stored.dtype.kind != "f" or bool(
            np.isfinite(stored[:_GLANCE_UNITS]).all() and np.isfinite(values.sum())
        )
    return Scanned(values, is_finite, is_finite)
