"""Noticing ids that are probably one unit, spelt in two ways.

Ids are kept as written, so 'Acme' and 'ACME' are two units. If they never share a period, that is
more likely a slip, or a file that a spreadsheet has stripped of its leading zeros.
"""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xpanel.data.long.cells import as_text, has_byte, normalized
from xpanel.data.long.ids import in_digits
from xpanel.data.long.pivot import Block, unit_starts
from xpanel.errors import counted, listed, warn

SORT_FIELDS = ("folded", "written")
SCHEMA = pa.schema({"folded": pa.string(), "written": pa.string(), "periods": pa.binary()})


def can_differ_in_spelling(id_types: Iterable[pa.DataType]) -> bool:
    return pa.string() in id_types


def fingerprints(block: Block) -> pa.RecordBatch:
    """Each unit's id without its accidents of spelling, the id itself, and its periods as bits."""
    parts = [as_text(column.combine_chunks()) for column in block.ids.columns]
    bits = np.packbits(block.has_row, axis=1)
    periods = pa.Array.from_buffers(pa.binary(bits.shape[1]), len(bits), [None, pa.py_buffer(bits)])
    folded = pc.binary_join_element_wise(*map(_folded, parts), "\x1f")
    written = pc.binary_join_element_wise(*parts, ", ")
    return pa.record_batch([folded, written, periods.cast(pa.binary())], schema=SCHEMA)


def _folded(ids: pa.Array) -> pa.Array:
    ids = pc.utf8_lower(normalized(in_digits(ids) if has_byte(ids, "+") else ids, "NFKC"))
    return pc.utf8_ltrim(pc.replace_substring_regex(ids, r"\s+|\.0*$|,(\d{3})", r"\1"), "'+0")


def warn_of_lookalikes(ordered: Iterable[pa.RecordBatch]) -> None:
    """Takes all units' `fingerprints`, sorted by `SORT_FIELDS`."""
    count, examples = 0, list[str]()
    last_row: list[pa.RecordBatch] = []
    for batch in filter(len, ordered):
        units = pa.Table.from_batches([*last_row, batch])
        repeats = np.flatnonzero(~unit_starts(units, ["folded"]))
        pairs = zip(
            units.take(repeats - 1).to_pylist(), units.take(repeats).to_pylist(), strict=True
        )
        for one, other in pairs:
            if not int.from_bytes(one["periods"]) & int.from_bytes(other["periods"]):
                count += 1
                examples += [f"{one['written']!r} and {other['written']!r}"] * (count <= 3)
        last_row = [batch[-1:]]
    if count:
        warn(
            f"The ids in {counted(count, 'pair')} differ only in letter case or width, spaces, "
            "leading zeros or the way a number is written, and never share a period: "
            f"{listed(examples)}. They are taken as different units. If they are the same, spell "
            "them alike."
        )
