"""From a long DataFrame, one row per unit and period, to a panel Dataset."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.arrays import AnyArray, Ints
from xpanel.data.calendar import Frequency, build_calendar
from xpanel.data.panel import TIME, UNIT
from xpanel.errors import DataError, counted, listed, nearest_names, warn


def from_dataframe(
    df: pd.DataFrame, *, unit: str | Sequence[str], time: str, freq: Frequency = None
) -> xr.Dataset:
    """Make a panel from a long table with one row per unit and period, in any order.

    Parameters
    ----------
    unit, time
        Columns or index levels. Several `unit` columns identify a unit together.
    freq
        None infers the calendar. "observed" takes the observed periods as consecutive; "Y", "Q",
        "M", "W" or "D" sets the period of dates, and an integer the step of numbered periods.
    """
    id_columns = [unit] if isinstance(unit, str) else list(unit)
    table = _keys_as_columns(df, [*id_columns, time])
    units, ids = _number_units(table, id_columns)
    labels, distinct = pd.factorize(table[time])
    calendar = build_calendar(pd.Index(distinct), freq)
    periods = calendar.positions[labels]
    shape = (len(ids), len(calendar))
    _refuse_repeats(table[[*id_columns, time]], units * shape[1] + periods)

    coords = _unit_coords(ids)
    time_attrs = {"long_name": time} | ({} if freq is None else {"freq": freq})
    coords[TIME] = xr.Variable(TIME, calendar.periods, time_attrs)
    variables = {
        _free_name(column, table.columns): _pivot(table[column], units, periods, shape)
        for column in table.columns
        if column not in (*id_columns, time)
    }
    return xr.Dataset(variables, coords)


def _keys_as_columns(df: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    if not isinstance(df, pd.DataFrame):
        raise DataError(f"Expected a pandas DataFrame, not {type(df).__name__}. Convert it first.")
    if len(set(keys)) < max(len(keys), 2):
        raise DataError(f"unit and time must name different columns, not {listed(keys)}.")
    names = df.columns.map(str)
    if names.has_duplicates:
        raise DataError(f"The column {names[names.duplicated()][0]!r} occurs twice. Rename one.")
    levels = [key for key in keys if key not in df.columns and key in df.index.names]
    table = df.reset_index(levels) if levels else df
    if table.empty:
        raise DataError("The table has no rows. Check the file, or the selection made from it.")
    for key in keys:
        if key not in table.columns:
            raise DataError(f"There is no column {key!r}. {nearest_names(str(key), table.columns)}")
        absent = table[key].isna()
        if not pd.api.types.is_numeric_dtype(table[key]):
            absent |= table[key].astype(str).str.strip() == ""
        if absent.any():
            raise DataError(
                f"{key!r} is missing in {counted(absent.sum(), 'row')}, for example in row "
                f"{listed(table.index[absent], 3)}. Fill it in, or drop those rows."
            )
    return table


def _number_units(table: pd.DataFrame, id_columns: list[str]) -> tuple[Ints, pd.DataFrame]:
    """Each row's unit number, and the ids in sorted order, so that row order leaves no trace."""
    keys = pd.DataFrame({column: _plain_ids(table[column]) for column in id_columns})
    units = keys.groupby(id_columns, sort=True).ngroup().to_numpy()
    return units, keys.iloc[np.unique(units, return_index=True)[1]]


def _plain_ids(column: pd.Series) -> AnyArray:
    values = pd.Series(np.asarray(column)).infer_objects()
    if values.dtype.kind in "biufM":
        return values.to_numpy()
    return values.astype(str).to_numpy(dtype=object)


def _unit_coords(ids: pd.DataFrame) -> dict[str, xr.Variable]:
    if ids.shape[1] == 1:
        return {UNIT: xr.Variable(UNIT, _plain_ids(ids.iloc[:, 0]), {"long_name": ids.columns[0]})}
    coords = {_free_name(c, ids.columns): xr.Variable(UNIT, _plain_ids(ids[c])) for c in ids}
    return coords | {UNIT: xr.Variable(UNIT, np.arange(len(ids)), {"id_columns": list(coords)})}


def _refuse_repeats(keys: pd.DataFrame, cells: Ints) -> None:
    repeated = pd.Index(cells).duplicated()
    if repeated.any():
        examples = [f"({listed(row)})" for row in keys[repeated].head(3).itertuples(index=False)]
        raise DataError(
            f"The same unit and period occur twice in {counted(repeated.sum(), 'row')}, for "
            f"example ({listed(keys.columns)}) = {listed(examples)}. Drop or aggregate the "
            "repeats, or name more columns in unit= if one does not identify a unit."
        )


def _free_name(column: Hashable, columns: pd.Index) -> str:
    name = str(column)
    if name in (UNIT, TIME):
        while name in columns:
            name += "_"
        warn(f"The column {column!r} is called {name!r} in the panel: a dimension has its name.")
    return name


def _pivot(column: pd.Series, units: Ints, periods: Ints, shape: tuple[int, int]) -> xr.Variable:
    values, missing = _cell_values(column)
    if values.dtype == object:
        present = values != ""
        by_unit = np.full(shape[0], "", dtype=object)
        by_unit[units[present]] = values[present]
        if (by_unit[units[present]] == values[present]).all():
            return xr.Variable(UNIT, by_unit)
    wide = np.full(shape, missing, dtype=values.dtype)
    wide[units, periods] = values
    return xr.Variable((UNIT, TIME), wide)


def _cell_values(column: pd.Series) -> tuple[AnyArray, object]:
    """A column as floats, dates or text, and what stands for a missing cell among them."""
    if column.dtype.kind == "M":
        return column.dt.tz_localize(None).to_numpy(), np.datetime64("NaT")
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=np.float64, na_value=np.nan), np.nan
    cells = column.astype(object)
    text = cells.where(cells.notna(), "").astype(str).to_numpy(dtype=object)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return text, ""
    numbers = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)
    words = np.isnan(numbers) & (text != "")
    if not words.any():
        return numbers, np.nan
    if words.sum() < np.isfinite(numbers).sum():
        raise DataError(
            f"{column.name!r} is numeric, but holds text in {counted(words.sum(), 'row')}, for "
            f"example {text[words][0]!r} in row {column.index[words][0]}. Correct those cells, "
            "or make the column categorical if it holds codes."
        )
    return text, ""
