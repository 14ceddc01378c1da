"""Imports point one way, and only the engine builds Dask graphs."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "xpanel"
LAYERS = [
    {"arrays", "errors", "version"},
    {"files", "kernels"},
    {"data"},
    {"engine", "model"},
    {"results"},
    {"fitting"},
    {"estimators"},
    {"diagnostics", "simulate", "datasets", "store"},
    {"accessor", "plot"},
    {"methods"},
    {"jobs"},
    {"cli"},
    {"__init__", "__main__"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}


def imported(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    "layer", sorted({p.relative_to(PACKAGE).parts[0] for p in PACKAGE.rglob("*.py")})
)
def test_imports_point_down(layer):
    name = layer.removesuffix(".py")
    for file in (PACKAGE / layer).rglob("*.py") if name == layer else [PACKAGE / layer]:
        for module in imported(file):
            top, target, *_ = [*module.split("."), ""]
            if top == "xpanel":
                assert target == name or RANK[target] < RANK[name], f"{file} imports {module}"
            if top in ("dask", "distributed"):
                assert name == "engine", f"{file} imports {module}"


def test_no_estimator_borrows_from_cce_or_fixed_effects():
    """What several estimators need belongs in `fitting`, below them all."""
    for file in (PACKAGE / "estimators").rglob("*.py"):
        own = file.relative_to(PACKAGE / "estimators").parts[0]
        for family in {"cce", "fe", "gmm"} - {own}:
            borrowed = [m for m in imported(file) if m.startswith(f"xpanel.estimators.{family}.")]
            assert not borrowed, f"{file} imports {borrowed}"
