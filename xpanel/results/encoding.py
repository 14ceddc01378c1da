"""Writing results of any kind as versioned JSON."""

import json
import math
from abc import ABC, abstractmethod
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from xpanel.arrays import Floats
from xpanel.files import PathLike, write_text

FIT_FORMAT, TEST_FORMAT, COUNT_FORMAT = "xpanel-result", "xpanel-test", "xpanel-factor-count"
GROUPS_FORMAT = "xpanel-groups"
# Version 2 of a fit and of a test adds the degrees of freedom of t and F distributions.
VERSIONS = {FIT_FORMAT: 2, TEST_FORMAT: 2, COUNT_FORMAT: 1, GROUPS_FORMAT: 1}


class Output(ABC):
    """What an estimator, a test or a diagnostic returns."""

    @abstractmethod
    def to_json(self) -> str:
        """The text that `save` writes."""

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write JSON that holds no unit's id or data. `load_result` reads it back."""
        write_text(path, self.to_json(), overwrite=overwrite)


def document(kind: str, content: Any, **more: Floats) -> str:
    """A JSON object with one key on each line."""
    content = {"format": kind, "format_version": VERSIONS[kind], **plain(content), **plain(more)}
    entries = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    return "{\n" + ",\n".join(entries) + "\n}\n"


def plain(value: Any) -> Any:
    """What JSON can hold. It has no NaN, so null stands for that."""
    if is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, pd.DataFrame):
        is_dated = isinstance(value.index, pd.DatetimeIndex)
        index = value.index.astype(str) if is_dated else value.index
        table = {"index_name": index.name, "index": index.tolist(), "dated": is_dated}
        return plain(table | {"columns": value.to_dict("list")})
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
