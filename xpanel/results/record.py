"""The part of a result that may leave a secure room, and its versioned JSON form."""

import json
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from xpanel.arrays import Floats
from xpanel.errors import StoreError
from xpanel.files import PathLike
from xpanel.version import __version__

FORMAT = "xpanel-result"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Record:
    """Aggregates only: no field may hold a unit's id or data."""

    method: str
    title: str
    formula: str
    terms: list[str]
    params: Floats
    cov: Floats
    nobs: int
    n_units: int
    converged: bool
    vcov: str
    details: dict[str, str]  # the summary's rows
    notes: list[str]
    xpanel_version: str = __version__

    @property
    def std_errors(self) -> Floats:
        return np.sqrt(self.cov.diagonal())

    def to_json(self) -> str:
        content = {"format": FORMAT, "format_version": FORMAT_VERSION}
        content |= {field.name: _plain(getattr(self, field.name)) for field in fields(self)}
        content["std_errors"] = _plain(self.std_errors)  # for other programs; not read back
        return json.dumps(content, indent=1, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    """JSON has no NaN, so null stands for it."""
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value.astype(object), None).tolist()  # type: ignore[call-overload]
    return value


def read_record(path: PathLike) -> Record:
    try:
        content = json.loads(Path(path).expanduser().read_bytes())
    except (OSError, ValueError) as error:
        raise StoreError(f"Cannot read a result from {path}: {error}. Check the file.") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise StoreError(f"{path} is not a result saved by xpanel. Check the path.")
    if content.get("format_version") != FORMAT_VERSION:
        raise StoreError(
            f"{path} has result format {content.get('format_version')}, and this xpanel reads "
            f"format {FORMAT_VERSION}. Upgrade xpanel."
        )
    try:
        values = {field.name: content[field.name] for field in fields(Record)}
        size = len(values["terms"])
        for name, shape in {"params": (size,), "cov": (size, size)}.items():
            values[name] = np.array(values[name], dtype=float).reshape(shape)
    except (KeyError, TypeError, ValueError) as error:
        raise StoreError(f"{path} is damaged ({error!r}). Restore it, or fit again.") from error
    return Record(**values)
