"""A store read as a long table, so that appending follows the rules of ingesting."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import xarray as xr

from xpanel.arrays import AnyArray
from xpanel.data.formats.table import Batch, Table, batch_rows, folded_name
from xpanel.data.long.checked import CheckedTables
from xpanel.data.long.options import Options
from xpanel.data.panel import TIME, UNIT, Panel
from xpanel.errors import StoreError, listed, warn
from xpanel.files import PathLike
from xpanel.store.read import open_store, store_fingerprint


class StoredTable(Table):
    """A row for each unit and period that has a value, and one for a unit that has none."""

    is_settled = True

    def __init__(self, path: PathLike, options: Options) -> None:
        self.name, self._path = str(path), path
        self._fingerprint = store_fingerprint(path)
        self.dataset = ds = open_store(path, lazy=False)
        if UNIT not in ds.coords or TIME not in ds.coords:
            raise self._unsuitable("it lacks the coordinates 'unit' and 'time'")
        self._ids = list(ds[UNIT].attrs.get("id_columns", [UNIT]))
        self._require_keys(options)
        self._variables = [
            str(name) for name in ds.variables if name not in (*self._ids, UNIT, TIME)
        ]
        for name in self._variables:
            is_label = ds[name].dims == (UNIT,) and _is_text(ds[name].dtype)
            if name in ds.coords or not (is_label or ds[name].dims == (UNIT, TIME)):
                raise self._unsuitable(f"{name!r} is not a variable by unit and period")
        # Columns that were renamed since a dimension has their name go back to their own.
        names = [n[:-1] if n in (f"{UNIT}_", f"{TIME}_") else n for n in self._variables]
        self.header = [*options.keys, *names]
        self.periods = _arrow(ds[TIME].to_numpy()).to_pylist()
        freq = ds[TIME].attrs.get("freq")
        if options.freq is not None and freq is not None and options.freq != freq:
            raise self._unsuitable(f"it has freq={freq!r}, not {options.freq!r}")
        known = set(map(folded_name, names))
        added = [name for name in options.columns or () if folded_name(name) not in known]
        self.options = replace(options, columns=[*names, *added], freq=options.freq or freq)

    def _require_keys(self, options: Options) -> None:
        ds, given = self.dataset, [folded_name(name).rstrip("_") for name in options.ids]
        ids = self._ids if len(self._ids) > 1 else [ds[UNIT].attrs.get("long_name", options.ids[0])]
        if given == [folded_name(name).rstrip("_") for name in ids]:
            return
        if len(ids) > 1 or len(given) > 1:  # in another order they would be mixed up
            raise self._unsuitable(f"its units are known by {listed(ids)}")
        warn(
            f"The units of {self.name} are known by {ids[0]!r}, and the new ones by "
            f"{options.ids[0]!r}. They are taken to be the same kind of id."
        )

    def _unsuitable(self, reason: str) -> StoreError:
        return StoreError(
            f"Cannot append to {self.name}: {reason}. Change the call, or ingest all files anew."
        )

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        ds, names = self.dataset, [*self._ids, TIME, *self._variables]
        n_units, periods = ds.sizes[UNIT], ds[TIME].to_numpy()
        chunk = ds[names[-1]].encoding.get("preferred_chunks", {}).get(UNIT, n_units)
        step = max(1, batch_rows(len(names)) // len(periods))
        for first in range(0, n_units, chunk):
            piece = ds.isel({UNIT: slice(first, first + chunk)})
            arrays = {name: piece[name].to_numpy() for name in names if name != TIME}
            has_row = _has_row([arrays[name] for name in self._variables], piece)
            for start in range(0, len(has_row), step):
                units, times = np.nonzero(has_row[start : start + step])
                columns = [
                    _arrow(periods).take(times)
                    if name == TIME
                    else self._cells(name, arrays[name][start : start + step], units, times)
                    for name in (names[index] for index in wanted)
                ]
                yield Batch(first + start + units + 1, columns, (first + start) / n_units)

    def _cells(self, name: str, values: AnyArray, units: AnyArray, times: AnyArray) -> pa.Array:
        cells = _arrow(values).take(units) if values.ndim == 1 else _arrow(values[units, times])
        is_text = name in self._variables and _is_text(values.dtype)
        return cells.dictionary_encode() if is_text else cells  # as categories, it stays text

    def warn_of_a_finer_grid(self, checked: CheckedTables) -> None:
        before, after = Panel.of(self.dataset).calendar, checked.calendar
        if len(before) > 1 and before.frequency != after.frequency:
            warn(
                f"The new periods change the calendar of {self.name} from {before.frequency} to "
                f"{after.frequency}, and with it what a lag means. Check that they are right."
            )

    def refuse_change(self) -> None:
        if store_fingerprint(self._path) != self._fingerprint:
            raise StoreError(f"{self.name} was replaced during the append. Append again.")


def _has_row(variables: Sequence[AnyArray], piece: xr.Dataset) -> AnyArray:
    has_row = np.zeros((piece.sizes[UNIT], piece.sizes[TIME]), dtype=bool)
    for values in variables:
        if values.ndim == 2:
            has_row |= values != "" if _is_text(values.dtype) else ~np.isnan(values)
    has_row[~has_row.any(axis=1), 0] = True
    return has_row


def _is_text(dtype: np.dtype) -> bool:
    return dtype.kind in "OTU"


def _arrow(values: AnyArray) -> pa.Array:
    if _is_text(values.dtype):
        return pa.array(values.astype(object), pa.string())
    kinds = {"M": "datetime64[us]", "f": "float64"}
    return pa.array(values.astype(kinds.get(values.dtype.kind, values.dtype), copy=False))
