"""From the order in which a panel is stored to the one that kernels take."""

import numpy as np

from xpanel.arrays import AnyArray
from xpanel.kernels import compiled


def transposed(stored: AnyArray, dtype: type) -> AnyArray:
    """From (unit, period) to a contiguous (period, unit), in a type of eight bytes."""
    is_plain = stored.dtype == dtype and stored.flags.c_contiguous and stored.flags.aligned
    if is_plain and stored.shape[1] > 1 and (kernels := compiled.kernels(len(stored))):
        return kernels.transposed(stored)
    return np.ascontiguousarray(stored.T, dtype=dtype)
