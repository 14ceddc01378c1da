"""Which combinations of the proxies a fit uses: all, their components, or the best subset."""

from dataclasses import dataclass
from itertools import combinations
from math import comb
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd

from xpanel.errors import ModelError, counted, listed, require_choice, require_count
from xpanel.estimators.gmm.estimator import fit_statistics
from xpanel.estimators.gmm.loadings import factor_conditions
from xpanel.estimators.gmm.problem import Problem, Solved
from xpanel.estimators.gmm.proxies import Criterion, Factors, Proxies
from xpanel.estimators.gmm.rank import count_by_rank, rank_level
from xpanel.estimators.pc.count import NFactors

Select: TypeAlias = Literal["regularize", "bic"] | None

_MAX_SUBSETS = 2_000
_MAX_SUBSET_CELLS = 3e7  # every subset has its own covariance matrix
_RATIOS = {"ER": "eigenvalue ratio", "GR": "growth ratio"}


class Chosen(NamedTuple):
    factors: Factors
    solved: Solved
    how: str
    tables: dict[str, pd.DataFrame]


@dataclass(frozen=True)
class Selection:
    select: Select
    n_factors: int | None  # None is "auto"
    criterion: Criterion
    seed: int
    proxy_error: bool
    n_proxies: int

    def __post_init__(self) -> None:
        require_choice("select", self.select, (None, "regularize", "bic"))
        require_choice("criterion", self.criterion, get_args(Criterion))
        require_choice("proxy_error", self.proxy_error, (False, True))
        require_count("seed", self.seed)
        if self.select and not self.n_proxies:
            raise ModelError(f"select={self.select!r} has no proxies to choose from. Name some.")
        if self.criterion != "ER" and not self.counts_factors:
            raise ModelError(
                "criterion is for select='regularize' with n_factors='auto'. Leave it out."
            )
        if self.n_factors is None:
            return
        if not self.select and self.n_factors != self.n_proxies:
            raise ModelError(
                f"n_factors={self.n_factors} does not match the {self.n_proxies} columns that "
                "proxies and weights make. Leave it out, or set select='regularize' or 'bic'."
            )
        if self.select and not 1 <= self.n_factors <= self.n_proxies:
            raise ModelError(
                f"n_factors must lie between 1 and the {self.n_proxies} columns that proxies and "
                f"weights make, not {self.n_factors}. Change it, or add proxies or weights."
            )

    @staticmethod
    def read_count(n_factors: NFactors) -> int | None:
        if isinstance(n_factors, str):
            require_choice("n_factors", n_factors, ("auto",))
            return None
        return require_count("n_factors", n_factors)

    @property
    def least_factors(self) -> int:
        if self.select == "regularize":
            return self.n_factors or 1
        return 1 if self.select else self.n_proxies

    @property
    def counts_factors(self) -> bool:
        return self.select == "regularize" and not self.n_factors

    @property
    def mock_seed(self) -> int | None:
        return self.seed if self.counts_factors and self.criterion in _RATIOS else None

    def subsets(self, spare_periods: int, n_moments: int) -> list[tuple[int, ...]]:
        """Those to fit. No instrument can spare more moments than there are periods, less one."""
        if self.select != "bic":
            return []
        sizes = range(1, min(self.n_factors or self.n_proxies, spare_periods) + 1)
        count = sum(comb(self.n_proxies, size) for size in sizes)
        if count > (most := min(_MAX_SUBSETS, max(int(_MAX_SUBSET_CELLS / n_moments**2), 1))):
            raise ModelError(
                f"There are {count:,} subsets of the proxies, and with {n_moments:,} moments at "
                f"most {most:,} can be fitted. Lower n_factors or max_lags, or use "
                "select='regularize'."
            )
        return [chosen for size in sizes for chosen in combinations(range(self.n_proxies), size)]

    def choose(self, problem: Problem, proxies: Proxies, subsets: list[tuple[int, ...]]) -> Chosen:
        if self.select == "bic":
            return self._best_subset(problem, proxies, subsets)
        how = ""
        tables: dict[str, pd.DataFrame] = {}
        if not self.select:
            factors = proxies.subset(range(self.n_proxies))
        else:
            count, rule, tables = self._count(problem, proxies)
            factors = proxies.components(count)
            how = f"{counted(count, 'principal component')} of {listed(proxies.labels)}{rule}"
        conditions = factor_conditions(problem, proxies, factors, proxy_error=self.proxy_error)
        return Chosen(factors, problem.solve(conditions), how or ", ".join(factors.labels), tables)

    def _count(
        self, problem: Problem, proxies: Proxies
    ) -> tuple[int, str, dict[str, pd.DataFrame]]:
        """The number of components, the rule that chose it, and that rule's table."""
        if self.n_factors:
            return self.n_factors, "", {}
        if self.criterion in _RATIOS:
            count, table = proxies.count_factors(self.criterion)
            rule = f", by the {_RATIOS[self.criterion]} with seed {self.seed}"
            return count, rule, {"eigenvalues": table}
        count, table = count_by_rank(problem, proxies)
        level = rank_level(problem.design.first_pass.n_units)
        return count, f", by Kleibergen-Paap tests at level {level:.2g}", {"rank_tests": table}

    def _best_subset(
        self, problem: Problem, proxies: Proxies, subsets: list[tuple[int, ...]]
    ) -> Chosen:
        """A subset that is collinear, not identified or not testable has no BIC."""
        candidates = {subset: proxies.subset(subset) for subset in subsets}
        models = {
            subset: factor_conditions(problem, proxies, factors, proxy_error=self.proxy_error)
            for subset, factors in candidates.items()
            if len(factors.labels) == len(subset)
        }
        outcomes = dict(zip(models, problem.solve_each(list(models.values())), strict=True))
        fits = {subset: fit for subset, fit in outcomes.items() if isinstance(fit, Solved)}
        rows = [
            {"n_factors": len(subset)} | (_row(problem, fits[subset]) if subset in fits else {})
            for subset in subsets
        ]
        names = [" + ".join(proxies.labels[place] for place in subset) for subset in subsets]
        table = pd.DataFrame(rows, pd.Index(names, name="proxies"))
        if "bic" not in table or table["bic"].isna().all():
            errors = (fit.second if isinstance(fit, Solved) else fit for fit in outcomes.values())
            raise next(
                (error for error in errors if isinstance(error, ModelError)),
                ModelError(
                    "No subset of the proxies has a BIC: they are zero on average, or leave no "
                    "moment to spare. Use other proxies, more instruments, or select=None."
                ),
            )
        best = subsets[int(np.nanargmin(table["bic"]))]
        how = ", ".join(candidates[best].labels)
        how += f"; the least BIC of {counted(len(rows), 'subset')}"
        return Chosen(candidates[best], fits[best], how, {"candidates": table})


def _row(problem: Problem, solved: Solved) -> dict[str, float]:
    row = fit_statistics(problem, solved)
    if problem.options.steps == 2 and isinstance(solved.second, ModelError):
        return row
    conditions = solved.conditions
    params = solved.step(problem.options.steps).theta[conditions.n_nuisance :]
    return row | {f"b[{label}]": b for label, b in zip(conditions.labels, params, strict=True)}
