"""Changing the dtype of values only where nothing is lost."""

import numpy as np
import pandas as pd
import pyarrow as pa

from xpanel.arrays import AnyArray


def cast_exactly(values: AnyArray, dtype: np.dtype) -> AnyArray | None:
    """None if `dtype` cannot hold them."""
    if values.dtype == dtype:
        return values
    is_missing = pd.isna(values)
    if dtype.kind in "fM" and is_missing.all():
        return np.full(values.shape, "NaT" if dtype.kind == "M" else np.nan, dtype)
    kinds = {values.dtype.kind, dtype.kind}
    if not (kinds == {"M"} or kinds <= set("biuf")):
        return None
    with np.errstate(invalid="ignore", over="ignore"):
        cast = values.astype(dtype)
        is_kept = cast.astype(values.dtype) == values
    if kinds != {"M"}:
        is_kept &= (cast < 0) == (values < 0)  # signed and unsigned wrap around, and back again
    if dtype.kind in "fM":
        is_kept |= is_missing
    if dtype == np.float32 and values.dtype == np.float64:
        # 0.1 is exact in neither. It is kept if it prints as it did.
        printed = pa.array(cast[~is_kept]).cast(pa.string()).cast(pa.float64())
        is_kept[~is_kept] = printed.to_numpy() == values[~is_kept]
    return cast if is_kept.all() else None
