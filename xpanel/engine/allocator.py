"""Keeping freed memory in the process, for the next tile's arrays.

Otherwise glibc hands it back to the system and has it zeroed again, which takes longer than the
sums. Dask even asks for that, in every worker process that it starts.
"""

import ctypes
import os
import sys
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # as malloc.h numbers them
_DASKS_THRESHOLD = "65536"


@cache
def keep_freed_memory() -> None:
    """Tasks call it, so it reaches any worker, whoever started that and whenever it joins."""
    is_users_choice = os.environ.get("MALLOC_TRIM_THRESHOLD_") not in (None, _DASKS_THRESHOLD)
    if sys.platform != "linux" or is_users_choice:
        return
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_TRIM_THRESHOLD, 2**28)
        mallopt(_MMAP_THRESHOLD, 2**25)
