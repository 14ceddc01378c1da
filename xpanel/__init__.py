"""Panel regressions with unobserved common factors, out of core.

Importing xpanel registers the accessor `ds.panel` on every `xarray.Dataset`. All else is imported
when it is first used.
"""

from importlib import import_module as _import
from importlib.util import find_spec as _find
from typing import TYPE_CHECKING, Any

import xarray as _xr

from xpanel.data.text import allow_masking as _allow_masking
from xpanel.errors import DataError, FormulaError, ModelError, PanelError, PanelWarning, StoreError
from xpanel.version import __version__

if TYPE_CHECKING:
    from xpanel import datasets, plot, simulate
    from xpanel.data.frames import from_dataframe
    from xpanel.data.tables import read_table
    from xpanel.fitting.inference.bootstrap.options import Bootstrap
    from xpanel.fitting.several import fit_together
    from xpanel.results.compare import compare
    from xpanel.results.inference import TestResult
    from xpanel.results.result import Result
    from xpanel.results.saved import load_result
    from xpanel.store.ingest import ingest
    from xpanel.store.read import open_panel
    from xpanel.store.write import save_panel

_HOMES = {
    "Bootstrap": "fitting.inference.bootstrap.options",
    "Result": "results.result",
    "TestResult": "results.inference",
    "compare": "results.compare",
    "fit_together": "fitting.several",
    "from_dataframe": "data.frames",
    "ingest": "store.ingest",
    "load_result": "results.saved",
    "open_panel": "store.read",
    "read_table": "data.tables",
    "save_panel": "store.write",
}

__all__ = [
    "Bootstrap",
    "DataError",
    "FormulaError",
    "ModelError",
    "PanelError",
    "PanelWarning",
    "Result",
    "StoreError",
    "TestResult",
    "__version__",
    "compare",
    "datasets",
    "fit_together",
    "from_dataframe",
    "ingest",
    "load_result",
    "open_panel",
    "plot",
    "read_table",
    "save_panel",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(_import(f"xpanel.{_HOMES[name]}"), name)
    if name.isidentifier() and not name.startswith("_") and _find(f"xpanel.{name}"):
        return _import(f"xpanel.{name}")
    raise AttributeError(f"module 'xpanel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


class _Accessor:
    """Panel methods of a Dataset with a unit and a time dimension, in memory or lazy."""

    def __call__(self, dataset: _xr.Dataset) -> Any:
        return _import("xpanel.accessor").PanelAccessor(dataset)

    def __getattr__(self, name: str) -> Any:
        return getattr(_import("xpanel.accessor").PanelAccessor, name)

    def __dir__(self) -> list[str]:
        return dir(_import("xpanel.accessor").PanelAccessor)


_allow_masking()
_xr.register_dataset_accessor("panel")(_Accessor())
