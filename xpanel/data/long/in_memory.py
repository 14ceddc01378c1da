"""A panel from tables that fit in memory."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from xpanel.data.formats.table import Table
from xpanel.data.long import lookalikes
from xpanel.data.long.checked import CheckedTables
from xpanel.data.long.options import Options
from xpanel.data.long.pivot import Pivot
from xpanel.data.panel import TIME


def build_panel(tables: Sequence[Table], options: Options) -> xr.Dataset:
    checked = CheckedTables(tables, options)
    pivot = Pivot(checked)
    block = pivot.block(_sorted(pa.Table.from_batches(checked.rows()), checked.id_fields))
    if lookalikes.can_differ_in_spelling(column.type for column in checked.ids):
        units = pa.Table.from_batches([lookalikes.fingerprints(block)])
        lookalikes.warn_of_lookalikes(_sorted(units, lookalikes.SORT_FIELDS).to_batches())
    variables = block.values | {n: text.variable(text.varies) for n, text in block.texts.items()}
    return xr.Dataset({n: variables[n] for n in pivot.names}, block.coords | {TIME: pivot.time})


def _sorted(rows: pa.Table, fields: Sequence[str]) -> pa.Table:
    ranks = []
    for field in reversed(fields):  # ranking the distinct ids is much quicker than all of them
        coded = rows[field].dictionary_encode().combine_chunks()
        ranks.append(pc.rank(coded.dictionary).to_numpy()[coded.indices.to_numpy()])
    return rows.take(np.lexsort(ranks))
