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
    clusters: int | None = None  # how many there are, if whole clusters are drawn
    centre: Floats | None = None  # the sample's estimates, if the draws have corrected them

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
        drawn = "unit" if self.clusters is None else "cluster"
        kind, groups = f"exact {drawn} bootstrap", ""
        if self.groups is not None and self.groups == self.clusters:
            kind = "cluster bootstrap"
        elif self.groups is not None:
            kind, groups = "grouped bootstrap", f" of {self.groups:,} random groups of {drawn}s"
        return f"{kind}, {len(self.params):,} draws{groups}, seed {self.seed}"
