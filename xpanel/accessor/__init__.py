"""`ds.panel`: every estimator and diagnostic, as a method on an xarray Dataset."""

from xpanel.accessor.augmented import AugmentedMethods
from xpanel.accessor.cce import CceMethods
from xpanel.accessor.diagnostics import DiagnosticMethods
from xpanel.accessor.factors import FactorMethods
from xpanel.accessor.gmm import GmmMethods
from xpanel.accessor.shape import ShapeMethods


class PanelAccessor(
    ShapeMethods,
    CceMethods,
    GmmMethods,
    FactorMethods,
    AugmentedMethods,
    DiagnosticMethods,
):
    """Panel methods of a Dataset with a unit and a time dimension, in memory or lazy."""
