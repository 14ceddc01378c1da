"""Sharing out a memory limit."""

import os
import re
from dataclasses import dataclass

from xpanel.data.panel import units_per_chunk
from xpanel.errors import DataError

LEAST_BYTES = 700_000_000
_FIXED_BYTES = 450_000_000  # Python, its libraries and a batch of rows on its way
_SORT_SHARE, _BLOCK_SHARE = 0.5, 0.25  # of the rest; the sorter overshoots its own limit
_BYTES_PER_SORT_THREAD = 150_000_000
_BYTES_PER_THREAD_AND_COLUMN = 2_000_000  # a thread holds a fixed number of rows, however wide
_COPIES_OF_A_BLOCK = 3  # its rows, its arrays, and the block before it, which is being written


@dataclass(frozen=True)
class Budget:
    limit: str | int  # as the user gave it
    spare_bytes: int

    @classmethod
    def of(cls, limit: str | int) -> "Budget":
        size = re.fullmatch(r"(\d+(?:\.\d+)?) ?(?:([kmgt])(i?))?b?", str(limit).strip().lower())
        n_bytes = 0.0
        if size:
            n_bytes = float(size[1]) * (1024 if size[3] else 1000) ** " kmgt".index(size[2] or " ")
        if n_bytes < LEAST_BYTES:
            raise DataError(
                f"memory_limit must be a size of at least {LEAST_BYTES // 10**6}MB, such as '4GB', "
                f"not {limit!r}."
            )
        return cls(limit, int(n_bytes) - _FIXED_BYTES)

    @property
    def sort_bytes(self) -> int:
        return int(self.spare_bytes * _SORT_SHARE)

    def sort_threads(self, n_columns: int) -> int:
        per_thread = max(_BYTES_PER_SORT_THREAD, n_columns * _BYTES_PER_THREAD_AND_COLUMN)
        return max(1, min(os.cpu_count() or 1, self.sort_bytes // per_thread))

    def block_units(self, n_periods: int, n_columns: int) -> int:
        """The units in a chunk: the usual number, unless a chunk of every column is too much."""
        per_unit = _COPIES_OF_A_BLOCK * 8 * n_periods * n_columns
        affordable = int(self.spare_bytes * _BLOCK_SHARE) // per_unit
        return max(1, min(units_per_chunk(n_periods), affordable))
