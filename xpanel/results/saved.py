"""A result's versioned JSON form."""

import json
import math
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xpanel.errors import StoreError
from xpanel.files import PathLike
from xpanel.results.draws import Draws
from xpanel.results.encoding import document
from xpanel.results.inference import TestResult
from xpanel.results.record import Record

FORMAT = "xpanel-result"
FORMAT_VERSION = 1


def to_json(record: Record) -> str:
    # The standard errors are for other programs, and are not read back.
    return document(FORMAT, FORMAT_VERSION, record, std_errors=record.std_errors)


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
    values = content | {key: _number(content[key]) for key in ("statistic", "pvalue")}
    values["statistics"] = {name: _number(value) for name, value in values["statistics"].items()}
    values["tests"] = {name: _test(test) for name, test in values["tests"].items()}
    return TestResult(**values)


def _table(content: dict[str, Any]) -> pd.DataFrame:
    index = (pd.DatetimeIndex if content["dated"] else pd.Index)(content["index"])
    columns = {name: list(map(_number, cells)) for name, cells in content["columns"].items()}
    return pd.DataFrame(columns, index.rename(content["index_name"]))
