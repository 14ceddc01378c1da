"""What `ds.panel.n_factors` returns."""

from dataclasses import dataclass

import pandas as pd

from xpanel.results.encoding import COUNT_FORMAT, Output, document
from xpanel.results.summary import Report


@dataclass(frozen=True, repr=False, eq=False)
class FactorCount(Output):
    """Each criterion's choice of the number of factors, and what it rests on."""

    choices: pd.Series  # by criterion
    eigenvalues: pd.Series  # as shares of their sum, by factor
    criteria: pd.DataFrame  # by number of factors
    details: dict[str, str]
    notes: list[str]

    def to_json(self) -> str:
        series = {"choices": self.choices.to_dict(), "eigenvalues": self.eigenvalues.tolist()}
        return document(COUNT_FORMAT, vars(self) | series)

    def __repr__(self) -> str:
        return self._report().to_text()

    def _repr_html_(self) -> str:
        return self._report().to_html()

    def _report(self) -> Report:
        choices = ", ".join(f"{name} {count}" for name, count in self.choices.items())
        table = self.criteria.map("{:.3f}".format)
        table.insert(0, "Eigenvalue", ["", *self.eigenvalues.map("{:.2%}".format)[:-1]])
        return Report("Number of factors", self.details | {"Choices": choices}, table, self.notes)
