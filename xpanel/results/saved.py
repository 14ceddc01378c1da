"""A result's versioned JSON form."""

import json
import math
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xpanel.errors import StoreError
from xpanel.files import PathLike
from xpanel.results.draws import Draws
from xpanel.results.inference import TestResult
from xpanel.results.record import Record

FORMAT = "xpanel-result"
FORMAT_VERSION = 1


def to_json(record: Record) -> str:
    content = {"format": FORMAT, "format_version": FORMAT_VERSION, **plain(record)}
    content["std_errors"] = plain(record.std_errors)  # for other programs; not read back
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


def read_record(path: PathLike) -> Record:
    try:
        content = json.loads(Path(path).expanduser().read_bytes())
    except (OSError, ValueError) as error:
        raise StoreError(f"Cannot read a result from {path}: {error}. Check the file.") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise StoreError(f"{path} is not a fit saved by xpanel. Check the path.")
    if content.get("format_version") != FORMAT_VERSION:
        raise StoreError(
            f"{path} has result format {content.get('format_version')}, and this xpanel reads "
            f"format {FORMAT_VERSION}. Upgrade xpanel."
        )
    try:
        return _record(content)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise StoreError(f"{path} is damaged ({error!r}). Restore it, or fit again.") from error


def _record(content: dict[str, Any]) -> Record:
    values = {field.name: content[field.name] for field in fields(Record)}
    size = len(values["terms"])
    values["params"] = np.array(values["params"], dtype=float).reshape(size)
    values["cov"] = np.array(values["cov"], dtype=float).reshape(size, size)
    if draws := values["draws"]:
        params = np.array(draws["params"], dtype=float).reshape(len(draws["params"]), size)
        values["draws"] = Draws(**draws | {"params": params})
    values["statistics"] = {name: _number(value) for name, value in values["statistics"].items()}
    values["tests"] = {name: _test(test) for name, test in values["tests"].items()}
    values["tables"] = {name: _table(table) for name, table in values["tables"].items()}
    return Record(**values)


def _number(value: Any) -> Any:
    return math.nan if value is None else value


def _test(content: dict[str, Any]) -> TestResult:
    return TestResult(**content | {key: _number(content[key]) for key in ("statistic", "pvalue")})


def _table(content: dict[str, Any]) -> pd.DataFrame:
    index = (pd.DatetimeIndex if content["dated"] else pd.Index)(content["index"])
    columns = {name: list(map(_number, cells)) for name, cells in content["columns"].items()}
    return pd.DataFrame(columns, index.rename(content["index_name"]))
