"""How a variable is cut into files and parts, and how zarr's metadata says so."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xpanel.data.panel import UNIT, parts_per_chunk, units_per_chunk

TEXT = np.dtypes.StringDType()
DATE_CODER = xr.coders.CFDatetimeCoder(time_unit="us")  # which reaches 9999-12-31
_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_CHECKSUM = {"name": "crc32c"}
_SHARDING = "sharding_indexed"


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, ...]
    dtype: np.dtype
    chunk: tuple[int, ...]  # the shape of a file
    n_parts: int = 1  # in a file: equal runs of its units, each compressed and checked by itself

    @classmethod
    def new(
        cls, dims: Sequence[object], shape: Sequence[int], dtype: np.dtype, n_periods: int
    ) -> "Layout":
        """All variables of a panel get the same units in a file, however many there are."""
        whole = tuple(max(size, 1) for size in shape)
        if UNIT not in dims:
            return cls(tuple(shape), dtype, whole)
        units, n_parts = units_per_chunk(n_periods), parts_per_chunk()
        n_parts = 1 if units % n_parts else n_parts
        if shape[0] < units:
            n_parts = math.ceil(shape[0] * n_parts / units)
            units = n_parts * math.ceil(shape[0] / n_parts)
        return cls(tuple(shape), dtype, (units, *whole[1:]), n_parts if len(shape) > 1 else 1)

    @classmethod
    def of(cls, metadata: Mapping[str, Any], dtype: str | None) -> "Layout":
        """`dtype` is that of the dates that the integers stand for."""
        chunk = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        name, codec = dtype or metadata["data_type"], metadata["codecs"][0]
        is_sharded = codec["name"] == _SHARDING
        n_parts = chunk[0] // codec["configuration"]["chunk_shape"][0] if is_sharded else 1
        return cls(
            tuple(metadata["shape"]), TEXT if name == "string" else np.dtype(name), chunk, n_parts
        )

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(-(-size // side) for size, side in zip(self.shape, self.chunk, strict=True))

    @property
    def part(self) -> tuple[int, ...]:
        return (self.chunk[0] // self.n_parts, *self.chunk[1:]) if self.chunk else ()

    def metadata(self, dims: Sequence[str], attrs: Mapping[str, Any]) -> dict[str, Any]:
        kind = self.dtype.kind
        # Blosc notes in each part whether it is shuffled, and readers go by that.
        blosc = {"cname": "lz4", "clevel": 5, "shuffle": "shuffle", "blocksize": 0}
        codecs: list[dict[str, Any]] = [
            {"name": "vlen-utf8", "configuration": {}} if kind == "T" else _BYTES,
            {"name": "blosc", "configuration": blosc | {"typesize": self.item_bytes}},
            _CHECKSUM,
        ]
        if self.n_parts > 1:
            index = {"index_codecs": [_BYTES, _CHECKSUM], "index_location": "start"}
            settings = {"chunk_shape": list(self.part), "codecs": codecs} | index
            codecs = [{"name": _SHARDING, "configuration": settings}]
        # Any zarr reader fills a lost chunk with the fill value. NaN would pass for missing data.
        fills = {"f": "Infinity", "c": ["Infinity", 0], "b": False, "T": ""}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": {"T": "string", "M": "int64", "m": "int64"}.get(kind, self.dtype.name),
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.chunk)}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": fills.get(kind, 0),
            "codecs": codecs,
            "attributes": dict(attrs) | self.date_attrs,
            "dimension_names": list(dims),
        }

    @property
    def item_bytes(self) -> int:
        return 1 if self.dtype.kind == "T" else self.dtype.itemsize

    @property
    def date_attrs(self) -> dict[str, str]:
        """From which other programs know what the integers mean."""
        if self.dtype.kind not in "Mm":
            return {}
        prefixes = {"s": "", "ms": "milli", "us": "micro", "ns": "nano"}
        unit = prefixes[np.datetime_data(self.dtype)[0]] + "seconds"
        if self.dtype.kind == "m":
            return {"units": unit, "dtype": self.dtype.name}
        return {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}


def chunk_key(key: str, position: Sequence[int]) -> str:
    return "/".join([key, "c", *map(str, position)])
