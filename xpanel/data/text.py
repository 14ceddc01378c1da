"""Making `ds.where` work on text as a store holds it."""

import numpy as np
from xarray.core import dtypes


def allow_masking() -> None:
    """xarray means masked text to become objects, but its rules omit NumPy's StringDType.

    Opening text as objects would avoid this, at the cost of a Python string per cell in every pass.
    """
    rule = (np.number, np.dtypes.StringDType())
    rules = getattr(dtypes, "PROMOTE_TO_OBJECT", ())
    vars(dtypes)["PROMOTE_TO_OBJECT"] = (*rules, rule)
