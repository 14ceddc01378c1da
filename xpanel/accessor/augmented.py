"""The `ds.panel` estimators that find the common shocks in a step of their own."""

from xpanel.accessor.base import Methods
from xpanel.accessor.shared import estimator
from xpanel.estimators.amg import Amg
from xpanel.fitting.inference.bootstrap.options import Vcov
from xpanel.fitting.row_counts import usable_rows
from xpanel.results.result import Result


class AugmentedMethods(Methods):
    @estimator()
    def amg(
        self,
        formula: str | None = None,
        *,
        trend: bool = False,
        impose: bool = False,
        vcov: Vcov | None = None,
    ) -> Result:
        """Augmented mean group (Eberhardt and Teal 2010): the mean of the units' slopes, given a
        common process that is estimated from first differences.

        The process is the result's `tables["process"]`, and the slopes are its `unit_params`.

        Parameters
        ----------
        trend
            Whether each unit also has a linear trend in calendar time.
        impose
            Take the process from the outcome, in place of giving each unit a loading on it.
        vcov
            "nonparametric", the default, which takes the process as given; "jackknife";
            "bootstrap" or a `Bootstrap`.
        """
        model = self._formula(formula)
        return self._fit(Amg(model, usable_rows(self._panel(), model.terms), trend, impose), vcov)
