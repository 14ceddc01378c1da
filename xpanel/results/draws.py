"""The coefficients of every bootstrap draw."""

from dataclasses import dataclass

import numpy as np

from xpanel.arrays import Floats


@dataclass(frozen=True)
class Draws:
    params: Floats  # (draw, term); NaN where the draw failed
    seed: int
    groups: int | None
    n_unconverged: int  # these are among the usable draws

    @property
    def usable(self) -> Floats:
        return self.params[~np.isnan(self.params).any(axis=1)]

    @property
    def cov(self) -> Floats:
        return np.atleast_2d(np.cov(self.usable, rowvar=False))

    def warnings(self, unconverged: str = "did not converge") -> list[str]:
        n_failed, notes = len(self.params) - len(self.usable), []
        of_all = f"of the {len(self.params):,} bootstrap draws"
        if n_failed:
            notes.append(f"{n_failed:,} {of_all} do not identify the model, and are left out.")
        if self.n_unconverged:
            notes.append(
                f"{self.n_unconverged:,} {of_all} {unconverged}, and are kept as they end."
            )
        return notes

    def __str__(self) -> str:
        kind = "exact unit bootstrap" if self.groups is None else "grouped bootstrap"
        groups = "" if self.groups is None else f" of {self.groups:,} random groups of units"
        return f"{kind}, {len(self.params):,} draws{groups}, seed {self.seed}"
