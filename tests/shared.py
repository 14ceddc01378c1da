"""Real panels and reference values, which live in a folder `shared` beside the checkout."""

import json
import os
from pathlib import Path

import pytest

import xpanel as xp

ROOT = Path(__file__).resolve().parents[2] / "shared"


def path(*parts):
    file = ROOT.joinpath(*parts)
    if not file.exists():
        reason = f"the reference file shared/{'/'.join(parts)} is not beside the checkout"
        if os.environ.get("CI", "").lower() in ("true", "1"):
            pytest.fail(reason)
        pytest.skip(reason)
    return file


def expected(name, case_id):
    """One case of a file of reference values, and the panel that it was computed on."""
    content = json.loads(path("expected", f"{name}.json").read_text())
    (case,) = (case for case in content["cases"] if case["id"] == case_id)
    table = path("data", case.get("dataset") or content["dataset"])
    unit, time = table.read_text().split(",", 2)[:2]  # unless the file names them
    return case, xp.read_table(
        table, unit=content.get("unit", unit), time=content.get("time", time)
    )
