"""Reading results back from their versioned JSON."""

import json
import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from xpanel.errors import StoreError
from xpanel.files.locations import Location, PathLike
from xpanel.results.draws import Draws
from xpanel.results.encoding import COUNT_FORMAT, FIT_FORMAT, GROUPS_FORMAT, TEST_FORMAT, VERSIONS
from xpanel.results.factor_count import FactorCount
from xpanel.results.groups import GroupResults
from xpanel.results.inference import TestResult
from xpanel.results.record import Record
from xpanel.results.result import Result


def load_result(path: PathLike) -> Any:
    """Read back anything that was saved as a result. A fit lacks only its per-unit output."""
    readers: dict[str, Callable[[dict[str, Any]], Any]] = {
        FIT_FORMAT: _fit,
        TEST_FORMAT: _test,
        COUNT_FORMAT: _factor_count,
        GROUPS_FORMAT: _groups,
    }
    try:
        content = json.loads(Location.of(path).read())
    except (OSError, ValueError) as error:
        raise StoreError(f"Cannot read a result from {path}: {error}. Check the file.") from error
    if not isinstance(content, dict) or str(content.get("format")) not in readers:
        raise StoreError(f"{path} is not a result saved by xpanel. Check the path.")
    latest = VERSIONS[content["format"]]
    if content.get("format_version") not in range(1, latest + 1):
        raise StoreError(
            f"{path} has result format {content.get('format_version')}, and this xpanel reads "
            f"up to format {latest}. Upgrade xpanel."
        )
    try:
        return readers[content["format"]](content)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise StoreError(f"{path} is damaged ({error!r}). Restore it, or fit again.") from error


def _fit(content: dict[str, Any]) -> Result:
    content = {"df": None} | content if content["format_version"] == 1 else content
    values = {field.name: content[field.name] for field in fields(Record)}
    size = len(values["terms"])
    values["params"] = np.array(values["params"], dtype=float).reshape(size)
    values["cov"] = np.array(values["cov"], dtype=float).reshape(size, size)
    if draws := values["draws"]:
        params = np.array(draws["params"], dtype=float).reshape(len(draws["params"]), size)
        centre = draws.get("centre") and np.array(draws["centre"], dtype=float).reshape(size)
        values["draws"] = Draws(**draws | {"params": params, "centre": centre})
    values["statistics"] = {name: _number(value) for name, value in values["statistics"].items()}
    values["tests"] = {name: _test(test) for name, test in values["tests"].items()}
    values["tables"] = {name: _table(table) for name, table in values["tables"].items()}
    return Result(Record(**values))


def _groups(content: dict[str, Any]) -> GroupResults:
    def label(entry: dict[str, Any]) -> Any:
        return tuple(entry["label"]) if isinstance(entry["label"], list) else entry["label"]

    fits = {label(entry): _fit(entry["fit"]) for entry in content["fits"]}
    failures = {label(entry): entry["reason"] for entry in content["failures"]}
    return GroupResults(content["by"], fits, failures, content["notes"])


def _number(value: Any) -> Any:
    return math.nan if value is None else value


def _test(content: dict[str, Any]) -> TestResult:
    content = {"df_denominator": None} | content  # which version 1 lacks
    values = {field.name: content[field.name] for field in fields(TestResult)}
    values |= {key: _number(content[key]) for key in ("statistic", "pvalue")}
    values["statistics"] = {name: _number(value) for name, value in values["statistics"].items()}
    values["tests"] = {name: _test(test) for name, test in values["tests"].items()}
    return TestResult(**values)


def _factor_count(content: dict[str, Any]) -> FactorCount:
    eigenvalues = pd.Series(content["eigenvalues"], dtype=float)
    eigenvalues.index = pd.Index(1 + np.arange(len(eigenvalues)), name="factor")
    choices, criteria = pd.Series(content["choices"]), _table(content["criteria"])
    return FactorCount(choices, eigenvalues, criteria, content["details"], content["notes"])


def _table(content: dict[str, Any]) -> pd.DataFrame:
    index = (pd.DatetimeIndex if content["dated"] else pd.Index)(content["index"])
    columns = {name: list(map(_number, cells)) for name, cells in content["columns"].items()}
    return pd.DataFrame(columns, index.rename(content["index_name"]))
