"""Panel regressions with unobserved common factors, out of core.

Importing xpanel registers the accessor `ds.panel` on every `xarray.Dataset`.
"""

from xpanel import accessor as _accessor  # noqa: F401
from xpanel import datasets, plot, simulate
from xpanel.data.frames import from_dataframe
from xpanel.data.tables import read_table
from xpanel.errors import DataError, FormulaError, ModelError, PanelError, PanelWarning, StoreError
from xpanel.fitting.inference.bootstrap.options import Bootstrap
from xpanel.results.compare import compare
from xpanel.results.inference import TestResult
from xpanel.results.result import Result
from xpanel.results.saved import load_result
from xpanel.store.ingest import ingest
from xpanel.store.read import open_panel
from xpanel.store.write import save_panel
from xpanel.version import __version__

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
    "from_dataframe",
    "ingest",
    "load_result",
    "open_panel",
    "plot",
    "read_table",
    "save_panel",
    "simulate",
]
