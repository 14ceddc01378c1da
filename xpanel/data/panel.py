"""A Dataset seen as a panel: which dimension is which, its calendar and its raw arrays."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.arrays import AnyArray
from xpanel.data.calendar import Calendar, Frequency, build_calendar
from xpanel.data.labels import plain
from xpanel.data.parts import Part, View
from xpanel.errors import DataError, FormulaError, listed, nearest_names

UNIT, TIME = "unit", "time"
VALUE_LABELS = "value_labels"  # the attribute: from each code, as text, to its label
CHUNK_BYTES = 16 * 2**20  # of one variable as float64
PART_BYTES = 2**20  # of a chunk in a store, which is read a part at a time
TIME_NAMES = frozenset(
    {"time", "t", "year", "yr", "quarter", "qtr", "month", "week", "day", "date", "period", "wave"}
)
_SPELT_OTHERWISE = {  # Stata's prefixes
    "L": "Write a lag as lag(x) or lag(x, 2).",
    "F": "Write a lead as lead(x) or lead(x, 2).",
    "D": "Write a difference as diff(x).",
    "i": "Write a category as C(v). For period effects see fe().",
    "c": "Write an interaction as a:b.",
}


def units_per_chunk(n_periods: int) -> int:
    units = max(1, CHUNK_BYTES // (8 * n_periods))
    return units - units % parts_per_chunk() or units


def parts_per_chunk() -> int:
    return max(1, CHUNK_BYTES // PART_BYTES)


def stored_name(name: str, variables: Collection[Hashable]) -> Hashable:
    """`name`, or else the only one of `variables` that differs from it in letter case."""
    if name in variables:
        return name
    alike = [key for key in variables if str(key).casefold() == name.casefold()]
    if len(alike) != 1:
        hint = (
            _SPELT_OTHERWISE.get(name.partition(".")[0].rstrip("0123456789")) if "." in name else ""
        )
        if name.lower() in TIME_NAMES and TIME in variables:
            hint = "The column of periods is called 'time' in a panel."
        raise FormulaError(
            f"There is no variable {name!r}. {hint or nearest_names(name, variables)}"
        )
    return alike[0]


def labels_of(variable: xr.Variable) -> dict[float, str]:
    labels = variable.attrs.get(VALUE_LABELS, {})
    codes = {code: pd.to_numeric(code, errors="coerce") for code in labels}
    return {plain(n): str(labels[code]) for code, n in codes.items() if not np.isnan(n)}


@dataclass(frozen=True)
class Panel:
    dataset: xr.Dataset
    unit_dim: Hashable
    time_dim: Hashable
    calendar: Calendar
    origin: xr.Dataset  # the user's own, by which fits know that they can share a pass
    part: Part | None = None
    view: View | None = None

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Panel":
        unit_dim, time_dim = _infer_dims(dataset)
        if not dataset.sizes[unit_dim]:
            raise DataError("The panel has no units. Check the selection that was made from it.")
        time = dataset[time_dim]
        labels = pd.Index(time.to_numpy().tolist()) if time.dtype.kind == "T" else time.to_index()
        calendar = build_calendar(labels, time.attrs.get("freq"))
        repeated = pd.Index(calendar.positions).duplicated()
        if repeated.any():
            raise DataError(
                f"The dimension {time_dim!r} has these periods twice: {listed(labels[repeated], 3)}"
                ". Keep one of each."
            )
        # A shallow copy, so that lazy results do not see later assignments to the Dataset.
        panel = cls(dataset.copy(), unit_dim, time_dim, calendar, dataset)
        if panel.has_ids_in_memory and (ids := dataset.get_index(unit_dim)).has_duplicates:
            raise DataError(
                f"These units occur twice: {listed(ids[ids.duplicated()].unique(), 3)}. Keep one "
                f"of each, or take them as distinct with ds.drop_vars({unit_dim!r})."
            )
        return panel

    @property
    def has_ids_in_memory(self) -> bool:
        dim = self.unit_dim
        return dim in self.dataset.xindexes and self.dataset.variables[dim]._in_memory

    @property
    def n_units(self) -> int:
        return self.part.n_units if self.part else self.n_stored_units

    @property
    def n_stored_units(self) -> int:
        return self.dataset.sizes[self.unit_dim]

    @property
    def deciding_names(self) -> list[str]:
        """The variables that its part and its view depend on."""
        return [
            *(self.part.splitter.names if self.part else ()),
            *(self.view.names if self.view else ()),
        ]

    def variable(self, name: str) -> xr.Variable:
        return self.dataset.variables[stored_name(name, self.dataset.variables)]

    def require_one_spelling(self, names: Iterable[str]) -> None:
        """Terms are compared by name, so lag(Y) beside y would pass for an unrelated regressor."""
        spellings: dict[Hashable, str] = {}
        for name in names:
            first = spellings.setdefault(stored_name(name, self.dataset.variables), name)
            if first != name:
                raise FormulaError(f"{first!r} and {name!r} are one variable. Spell them alike.")

    def dims_of(self, name: str) -> set[Hashable]:
        dims = set(self.variable(name).dims)
        if other := dims - {self.unit_dim, self.time_dim}:
            raise DataError(
                f"{name!r} also varies over {listed(other)}. Select one slice of it with ds.sel()."
            )
        return dims

    def varies_by_unit(self, name: str) -> bool:
        return self.unit_dim in self.dims_of(name)

    def kind_of(self, name: str) -> Literal["numbers", "text", "dates"]:
        array = self.array(name)
        if array.dtype.kind == "O" and isinstance(array, np.ndarray):
            is_text = pd.api.types.infer_dtype(array.ravel("K")) in ("string", "bytes")
            return "text" if is_text else "numbers"
        if array.dtype.kind == "M":
            return "dates"
        return "numbers" if array.dtype.kind in "biuf" else "text"

    def value_labels(self, name: str) -> dict[float, str]:
        """What the codes of a numeric variable stand for, if its file said so."""
        return labels_of(self.variable(name))

    def array(self, name: str) -> AnyArray:
        """A variable as a (unit, time) array, of length one along a dimension that it lacks."""
        lazy = self.varies_by_unit(name)
        variable = self.variable(name).to_base_variable()
        if variable.dtype.kind in "mc":
            raise DataError(f"{name!r} holds {variable.dtype} values. Convert it to real numbers.")
        if lazy and not variable._in_memory and variable.chunks is None:
            # Opened from a file without Dask: asking for the array would load all of it.
            variable = variable.chunk({self.unit_dim: units_per_chunk(len(self.calendar))})
        data = variable.data if lazy and not variable._in_memory else variable.to_numpy()
        dims = (self.unit_dim, self.time_dim)
        if variable.dims == dims:
            return data  # the very array, by which the engine knows a store's variable
        ordered = data.transpose([variable.dims.index(d) for d in dims if d in variable.dims])
        return ordered[tuple(slice(None) if d in variable.dims else np.newaxis for d in dims)]

    def unit_name(self, position: int) -> str:
        if self.unit_dim not in self.dataset.coords:
            return f"number {position}"
        return str(self.dataset.variables[self.unit_dim][position].to_numpy()[()])

    def label(self, values: AnyArray, name: str, second_dim: Hashable) -> xr.DataArray:
        """A (unit, `second_dim`) array with the panel's coordinates, none of which is loaded."""
        dims = (self.unit_dim, second_dim)
        coords = self.dataset.coords
        unwanted = [key for key in coords if key == name or not set(coords[key].dims) <= set(dims)]
        return coords.to_dataset().drop_vars(unwanted).assign({name: (dims, values)})[name]

    @property
    def is_irregular(self) -> bool:
        """Whether the Dataset's periods are out of order, or skip some of the calendar's."""
        return not np.array_equal(self.calendar.positions, np.arange(len(self.calendar)))


def with_dims(
    dataset: xr.Dataset, unit: Hashable | None, time: Hashable | None, freq: Frequency
) -> xr.Dataset:
    if unit is None or time is None:
        unit, time = _complete_dims(dataset, unit, time)
    for dim in (unit, time):
        if dim not in dataset.dims:
            raise DataError(
                f"There is no dimension {dim!r}. {nearest_names(str(dim), dataset.dims)}"
            )
    if unit == time:
        raise DataError(f"{unit!r} cannot be both the unit and the time. Name two dimensions.")
    if taken := {UNIT, TIME} & {*dataset.variables, *dataset.dims} - {unit, time}:
        raise DataError(f"The name {listed(map(repr, taken))} is in use. Rename that first.")
    renamed = dataset.rename({old: new for old, new in ((unit, UNIT), (time, TIME)) if old != new})
    if freq is not None:
        renamed = renamed.assign_coords({TIME: renamed[TIME].assign_attrs(freq=freq)})
    Panel.of(renamed)  # a bad calendar is reported now, not at the first fit
    return renamed


def _complete_dims(
    dataset: xr.Dataset, unit: Hashable | None, time: Hashable | None
) -> tuple[Hashable, Hashable]:
    others = [dim for dim in dataset.dims if dim not in (unit, time)]
    if len(others) == 1 and (unit is not None or time is not None):
        return (others[0], time) if unit is None else (unit, others[0])
    inferred_unit, inferred_time = _infer_dims(dataset)
    return unit or inferred_unit, time or inferred_time


def _infer_dims(dataset: xr.Dataset) -> tuple[Hashable, Hashable]:
    dims = list(dataset.dims)
    if UNIT in dims and TIME in dims:
        return UNIT, TIME
    if len(dims) == 2:
        is_time = [_is_plainly_time(dataset, dim) for dim in dims]
        if is_time[0] != is_time[1]:
            return (dims[1], dims[0]) if is_time[0] else (dims[0], dims[1])
    if len(dims) == 1:
        raise DataError(
            f"A panel has units and periods, and only the dimension {dims[0]!r} is there. A "
            "selection of one label drops its dimension, so select a slice or a list."
        )
    raise DataError(
        f"Cannot tell unit from time among the dimensions ({listed(dims)}). Say which is which "
        "with ds.panel.with_dims(unit=..., time=...)."
    )


def _is_plainly_time(dataset: xr.Dataset, dim: Hashable) -> bool:
    return (
        str(dim).lower() in TIME_NAMES
        or dataset[dim].dtype.kind == "M"
        or isinstance(dataset[dim].dtype, pd.PeriodDtype)
    )
