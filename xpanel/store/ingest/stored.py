"""A store read as a long table, so that appending follows the rules of ingesting."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import xarray as xr

from xpanel.arrays import AnyArray
from xpanel.data.formats.table import Batch, Facts, Table, batch_rows, folded_name
from xpanel.data.long.checked import CheckedTables
from xpanel.data.long.options import Options
from xpanel.data.long.pivot import Pivot
from xpanel.data.panel import TIME, UNIT, VALUE_LABELS, Panel, labels_of
from xpanel.errors import StoreError, listed, warn
from xpanel.store.claims import GROUP
from xpanel.store.ingest.casting import cast_exactly
from xpanel.store.manifest import read_manifest
from xpanel.store.read import open_version
from xpanel.store.versions import METADATA, METADATA_FILES, Version

_CARRIERS = {"M": np.dtype("datetime64[us]"), **dict.fromkeys("biuf", np.dtype(float))}


class StoredTable(Table):
    """A row for each unit and period that has a value, and one for a unit that has none."""

    is_settled = True

    def __init__(self, version: Version, options: Options) -> None:
        self.name, manifest = str(version.root), read_manifest(version)
        self.dataset = ds = open_version(version, manifest, lazy=False)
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
            if not _is_text(ds[name].dtype) and ds[name].dtype.kind not in _CARRIERS:
                raise self._unsuitable(f"{name!r} holds {ds[name].dtype} values")
        self.texts_by_period = [
            n for n in self._variables if _is_text(ds[n].dtype) and ds[n].ndim > 1
        ]
        self._filled: set[str] = set()  # the variables that were seen to have a value
        keys = {record.name: record.key for record in manifest.records} if manifest else {}
        self.other_names = self._other_names(
            version, {keys.get(n, n) for n in map(str, ds.variables)}
        )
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

    def _other_names(self, version: Version, keys: set[str]) -> set[str]:
        """Of the groups and files that someone has put beside the variables. They stay."""
        entries = version.folders[-1].entries()
        names = entries.keys() - {GROUP, *METADATA_FILES, *keys}
        if names and not (version.is_in_place and METADATA in entries):
            raise self._unsuitable(f"it also holds {listed(sorted(names))}, which would be lost")
        return names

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

    def facts(self, index: int) -> Facts:
        variable = self.dataset.variables[[*self._ids, TIME, *self._variables][index]]
        return Facts(labels_of(variable) if variable.dtype.kind in "iuf" else {})

    def batches(self, wanted: Sequence[int]) -> Iterator[Batch]:
        ds, names = self.dataset, [*self._ids, TIME, *self._variables]
        n_units, periods = ds.sizes[UNIT], ds[TIME].to_numpy()
        chunk = ds[names[-1]].encoding.get("preferred_chunks", {}).get(UNIT, n_units)
        step = max(1, batch_rows(len(names)) // len(periods))
        for first in range(0, n_units, chunk):
            piece = ds.isel({UNIT: slice(first, first + chunk)})
            arrays = {name: piece[name].to_numpy() for name in names if name != TIME}
            arrays = {name: self._carried(name, values) for name, values in arrays.items()}
            has_row = self._has_row(arrays, piece)
            for start in range(0, len(has_row), step):
                units, times = np.nonzero(has_row[start : start + step])
                columns = [
                    _arrow(periods).take(times)
                    if name == TIME
                    else self._cells(name, arrays[name][start : start + step], units, times)
                    for name in (names[index] for index in wanted)
                ]
                yield Batch(first + start + units + 1, columns, (first + start) / n_units)

    def _carried(self, name: str, values: AnyArray) -> AnyArray:
        """As the rows of a table hold them."""
        carrier = _CARRIERS.get(values.dtype.kind)
        if carrier is None or (name in self._ids and values.dtype.kind != "M"):
            return values
        if (carried := cast_exactly(values, carrier)) is None:
            raise self._unsuitable(f"{name!r} has values with more digits than {carrier} holds")
        return carried

    def _has_row(self, arrays: dict[str, AnyArray], piece: xr.Dataset) -> AnyArray:
        has_row = np.zeros((piece.sizes[UNIT], piece.sizes[TIME]), dtype=bool)
        for name in self._variables:
            values = arrays[name]
            has_value = values != "" if _is_text(values.dtype) else ~np.isnan(values)
            if has_value.any():
                self._filled.add(name)
            if values.ndim == 2:
                has_row |= has_value
        has_row[~has_row.any(axis=1), 0] = True
        return has_row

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

    def require_kept(self, pivot: Pivot) -> None:
        ds = self.dataset
        if lost := ds.variables.keys() - {*pivot.names, *pivot.id_names, UNIT, TIME}:
            raise self._unsuitable(f"{listed(sorted(map(repr, lost)))} would change its name")
        periods = self.as_before(TIME, pivot.time).to_numpy()
        if not np.isin(ds[TIME].to_numpy(), periods).all():
            raise self._unsuitable("the new calendar would give its periods other labels")

    def as_before(self, name: str, variable: xr.Variable) -> xr.Variable:
        """A piece of a variable of the new store, with the dtype and attributes that it had."""
        if name not in self.dataset.variables:
            return variable
        before, values = self.dataset.variables[name], variable.to_numpy()
        attrs = variable.attrs | before.attrs
        for key, value in variable.attrs.items():
            if isinstance(value, dict) and isinstance(attrs[key], dict):  # labels of new codes
                attrs[key] = value | attrs[key]
        if _is_text(values.dtype) and not _is_text(before.dtype) and attrs.pop(VALUE_LABELS, None):
            return xr.Variable(variable.dims, values, attrs)  # the labels have replaced the codes
        # Ids are text once any is, and a column without a value has no kind yet.
        is_open = _is_text(before.dtype) or (name not in self._filled and name != TIME)
        is_undated = before.dtype.kind == "f" and values.dtype.kind == "M"
        if is_open and (_is_text(values.dtype) or is_undated):
            return xr.Variable(variable.dims, values, attrs)
        if (kept := cast_exactly(values, before.dtype)) is None:
            raise StoreError(
                f"Cannot append to {self.name}: {name!r} is stored as {before.dtype}, which cannot "
                "hold all the new values or mark the missing ones. Check the new files, or first "
                f"save the store with {name!r} converted to a wider type, such as float."
            )
        return xr.Variable(variable.dims, kept, attrs)


def _is_text(dtype: np.dtype) -> bool:
    return dtype.kind in "OTU"


def _arrow(values: AnyArray) -> pa.Array:
    if _is_text(values.dtype):
        return pa.array(values.astype(object), pa.string())
    kinds = {"M": "datetime64[us]", "f": "float64"}
    return pa.array(values.astype(kinds.get(values.dtype.kind, values.dtype), copy=False))
