"""An xarray index of unit ids that stay on disk until something must be matched by them.

Without an index, xarray matches arrays of one length by position, and overwrites the ids.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex


class LazyIds(xr.Index):
    def __init__(self, name: Hashable, ids: xr.Variable) -> None:
        self._name, self._ids = name, ids

    @classmethod
    def from_variables(cls, variables: Mapping[Any, xr.Variable], *, options: Any) -> Self:
        ((name, ids),) = variables.items()
        return cls(name, ids.to_base_variable())

    def create_variables(self, variables: Mapping[Any, xr.Variable] | None = None) -> Any:
        # The index keeps the very variable that it hands out, so loading that loads the index.
        self._ids = self._ids.copy(deep=False)
        if variables and self._name in variables:
            self._ids.attrs = variables[self._name].attrs
        return {self._name: self._ids}

    def to_pandas_index(self) -> pd.Index:
        values = self._ids.to_numpy()
        return pd.Index(
            values.astype(object) if values.dtype.kind == "T" else values, name=self._name
        )

    def isel(self, indexers: Mapping[Any, Any]) -> Self | None:
        ids = self._ids.isel(indexers, missing_dims="ignore")
        return type(self)(self._name, ids) if ids.dims == self._ids.dims else None

    def sel(self, labels: dict[Any, Any], **options: Any) -> Any:
        return self._loaded().sel(labels, **options)

    def equals(self, other: xr.Index, *, exclude: Any = None) -> bool:
        # Variable.equals compares the names of Dask arrays first, so one store needs no read.
        return isinstance(other, LazyIds) and bool(self._ids.equals(other._ids))

    def join(self, other: Self, how: Any = "inner") -> Self:
        return self._holding(self._loaded().join(other._loaded(), how).index)

    def reindex_like(self, other: Self, **options: Any) -> dict[Hashable, Any]:
        return self._loaded().reindex_like(other._loaded(), **options)

    @classmethod
    def concat(
        cls,
        indexes: Sequence[Self],
        dim: Hashable,
        positions: Iterable[Iterable[int]] | None = None,
    ) -> Self:
        joined = PandasIndex.concat([index._loaded() for index in indexes], dim, positions)
        return indexes[0]._holding(joined.index)

    def rename(self, name_dict: Mapping[Any, Hashable], dims_dict: Mapping[Any, Hashable]) -> Self:
        dims = [dims_dict.get(dim, dim) for dim in self._ids.dims]
        ids = xr.Variable(dims, self._ids._data, self._ids.attrs)
        return type(self)(name_dict.get(self._name, self._name), ids)

    def __repr__(self) -> str:
        """xarray shows this when it cannot align the index with one in memory."""
        cure = f"ds.drop_indexes({self._name!r}).set_xindex({self._name!r})"
        return f"LazyIds (to match ids in memory, first do ds = {cure})"

    def _repr_inline_(self, max_width: int) -> str:
        return "LazyIds"

    def _loaded(self) -> PandasIndex:
        return PandasIndex(self.to_pandas_index(), self._ids.dims[0])

    def _holding(self, ids: pd.Index) -> Self:
        return type(self)(self._name, xr.Variable(self._ids.dims, ids.to_numpy(), self._ids.attrs))


@cache
def has_sound_strings() -> bool:
    """Older xarray cannot compare NumPy's strings of any length, and older NumPy crashes on a
    deep copy of them. Then a store's text is given as objects."""
    values = np.array(["a"], np.dtypes.StringDType())
    one, other = xr.Variable("unit", values), xr.Variable("unit", values.copy())
    return np.lib.NumpyVersion(np.__version__) >= "2.3.0" and bool(one.equals(other))


def with_lazy_ids(dataset: xr.Dataset, dim: Hashable) -> xr.Dataset:
    has_plain_ids = dim in dataset.coords and dim not in dataset.xindexes
    return dataset.set_xindex([dim], LazyIds) if has_plain_ids else dataset
