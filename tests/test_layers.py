"""Imports point one way, and only the engine builds Dask graphs."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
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


def test_any_module_can_be_the_first_to_be_imported():
    """The package imports on demand, and a worker begins with whatever its task needs."""
    names = {
        file: ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
        for file in PACKAGE.rglob("*.py")
    }
    modules = {name.removesuffix(".__init__"): file for file, name in names.items()}
    needs = {}
    for name, file in modules.items():
        top = [n for n in ast.parse(file.read_text("utf-8")).body if isinstance(n, ast.ImportFrom)]
        paths = {(n.module, f"{n.module}.{alias.name}") for n in top for alias in n.names}
        needs[name] = {full if full in modules else module for module, full in paths}
    TopologicalSorter(needs).prepare()  # raises if there is a cycle


def test_the_import_and_the_help_load_no_estimator():
    script = """
import sys, xarray, xpanel, xpanel.cli
xpanel.cli.main(["--help"], standalone_mode=False)
assert not {"xpanel.accessor", "xpanel.store", "scipy.special", "numba"} & set(sys.modules)
assert "formula" in xarray.Dataset.panel.ccep.__doc__
assert all(getattr(xpanel, name) for name in xpanel.__all__) and not hasattr(xpanel, "nothing")
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
